import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from tests.helpers import noisy_ricker, python

SHORT = dict(transient=50, steps=150)
OVER = {"r": np.linspace(20, 40, 23), "v": np.linspace(0.01, 0.3, 9)}


def test_the_layout_of_a_result():
    result = jp.sweep(jp.models.two_age(), OVER, **SHORT)
    assert result.regime.dims == result.period.dims == result.kaplan_yorke.dims == ("r", "v")
    assert result.lyapunov.dims == result.lyapunov_error.dims == ("r", "v", "exponent")
    assert result["mean"].dims == result.minimum.dims == ("r", "v", "state")
    assert result.state.values.tolist() == ["juveniles", "adults"]
    assert result.regime.flag_meanings.split()[result.regime.flag_values[0]] == "not_computed"
    assert result.lyapunov.dtype == np.float64


@given(tile=st.integers(1, 300), threads=st.integers(1, 4))
def test_results_do_not_depend_on_tiles_or_threads(tile, threads):
    model = jp.models.two_age()
    cut = jp.sweep(model, OVER, tile=tile, threads=threads, **SHORT)
    assert cut.identical(jp.sweep(model, OVER, **SHORT))


def test_nor_do_they_for_a_large_dense_state():
    mixing = np.random.default_rng(0).dirichlet(np.full(70, 0.05), 70)
    model = jp.model(lambda x, r=3.9: mixing @ (r * x * (1 - x)), x0=np.linspace(0.1, 0.9, 70))
    options = dict(over={"r": np.linspace(3.8, 4, 21)}, measures=["lyapunov"], exponents=2, **SHORT)
    assert jp.sweep(model, tile=5, threads=1, **options).identical(jp.sweep(model, **options))


def test_a_cell_keeps_its_noise_however_the_grid_is_cut():
    over = {"r": np.linspace(0.5, 3, 12), "sigma": [0.1, 0.1, 0.2]}
    options = dict(measures=["mean"], **SHORT)
    whole = jp.sweep(noisy_ricker, over, **options)
    assert whole.identical(jp.sweep(noisy_ricker, over, tile=5, **options))
    part = jp.sweep(noisy_ricker, {**over, "r": over["r"][7:]}, **options)
    assert part.equals(whole.isel(r=slice(7, None)))
    assert (whole["mean"][:, 0].values != whole["mean"][:, 1].values).all()  # replicates differ
    assert (whole["mean"] != jp.sweep(noisy_ricker, over, seed=1, **options)["mean"]).all()


def test_noise_is_fresh_at_each_step_and_shared_with_simulate():
    model = jp.model(lambda x, key: jax.random.normal(key), x0=0.0)
    draws = jp.simulate(model, 5000, transient=1, seed=3).values.ravel()
    assert abs(draws.std() - 1) < 0.05 and abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.05
    result = jp.sweep(model, measures=["mean"], transient=1, steps=5001, seed=3)
    assert_allclose(result["mean"], draws.mean())


def test_axes_of_every_kind():
    model = jp.model(
        lambda x, p=(1.0, 2.0), a=0: (p[0] * p[1] + a, x[1]), x0=(0, 0), state=("y", "z")
    )
    over = {"p[1]": [1, 2], "z": [5, 6, 7], "a": [0.5]}
    mean = jp.sweep(model, over, params={"p[0]": 3}, measures=["mean"], **SHORT)["mean"]
    assert mean.dims == ("p[1]", "z", "a", "state")
    assert_array_equal(mean[..., 0, 0], [[3.5] * 3, [6.5] * 3])
    assert_array_equal(mean[..., 0, 1], [[5, 6, 7]] * 2)


def test_time_counts_from_the_start_of_the_transient():
    model = jp.model(lambda x, t: x + jnp.sin(t), x0=0.0)
    expected = np.concatenate([[0], np.cumsum(np.sin(np.arange(3000)))])
    orbit = jp.simulate(model, 2500, transient=500)
    assert orbit.dims == ("time", "state") and orbit.time[0] == 500
    assert_allclose(orbit[:, 0], expected[500:], atol=1e-11)
    assert_allclose(jp.sweep(model, measures=["mean"], **SHORT)["mean"], expected[50:200].mean())


def test_a_measure_of_your_own():
    squares = jp.Measure(
        "squares",
        lambda step: 0,
        lambda total, step: total + step.params["r"] * step.x**2,
        lambda total, step: total / step.count,
        dims=("state",),
    )
    model = jp.models.two_age()
    result = jp.sweep(model, {"r": [12.0]}, measures=[squares], transient=300, steps=37)
    orbit = jp.simulate(model, 36, transient=300, params={"r": 12})
    assert list(result) == ["squares"]
    assert_allclose(result.squares[0], 12 * (orbit**2).mean("time"))


def test_new_values_and_grids_compile_nothing(no_compiling):
    jp.sweep(jp.models.two_age(), OVER, transient=300, steps=150)  # long enough for every stage
    no_compiling()
    jp.sweep(
        jp.models.two_age(), {"r": [3], "v": [0.2]}, params={"b": 1}, x0=(2, 1), steps=9, seed=4
    )


def test_a_changed_constant_is_seen():
    constant = [1.0]
    model = jp.model(lambda x: 0.5 * x + constant[0], x0=0.0)
    for constant[0] in (1.0, 2.0):
        assert_allclose(jp.sweep(model, measures=["mean"], **SHORT)["mean"], 2 * constant[0])
        assert_allclose(jp.simulate(model, 1)[1], constant[0])


def test_a_model_stays_callable_under_transformations():
    model = jp.models.logistic()
    assert_allclose(
        jax.jit(jax.vmap(lambda r: model(jnp.array([0.5]), r=r)))(jnp.arange(3.0))[:, 0],
        [0, 0.25, 0.5],
    )
    assert_allclose(jax.grad(lambda x: model(x, r=2.0))(0.25), 1.0)


def test_no_global_setting_changes():
    script = (
        "import jax; before = dict(jax.config.values); import jaxpop as jp;"
        "jp.sweep(jp.models.logistic(), measures=['mean']); assert before == jax.config.values"
    )
    assert python("-c", script).returncode == 0


def test_models_that_differ_only_in_an_array_constant_get_their_own_kernels():
    def decay(rates):
        return jp.model(lambda x: rates * x, x0=np.ones(len(rates)))

    for rates in (np.linspace(0.1, 0.9, 40), np.linspace(0.2, 0.8, 40)):
        np.testing.assert_allclose(jp.simulate(decay(rates), 1).values[1], rates)


@pytest.mark.parametrize("values, meant", [((2.5, 4), "2.5, 4, 100"), ((2.5, 4, 50), "2.5, 4, 50")])
def test_a_tuple_that_looks_like_a_range_is_taken_as_values_with_a_warning(values, meant):
    with pytest.warns(UserWarning, match=rf"np.linspace\({meant}\)") as caught:
        found = jp.sweep(jp.models.logistic(), {"r": values})
    assert found.r.values.tolist() == list(values) and caught[0].filename == __file__
