import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import labels, linear_sweep, linearisation

ALONE = dict(measures=("lyapunov",), early_exit=False)
SIZES = [3, pytest.param(7, marks=pytest.mark.slow)]  # by minors, and by a frame


@pytest.mark.slow
def test_henon():
    result = jp.sweep(jp.models.henon(), steps=1_000_000)
    assert_allclose(result.lyapunov, [0.419, -1.623], atol=0.002)
    assert_allclose(result.kaplan_yorke, 1.258, atol=0.002)
    assert_allclose(result.lyapunov.sum(), np.log(0.3), atol=1e-12)


@pytest.mark.slow
def test_error_estimate_matches_the_scatter_between_orbits():
    result = jp.sweep(jp.models.henon(), {"x": np.linspace(0, 0.3, 256)})
    top = result.isel(exponent=0)
    assert 0.7 < top.lyapunov_error.mean() / top.lyapunov.std() < 1.5


@pytest.mark.parametrize("diagonal", [(0.5, 1.1), (1.1, 0.5)])
def test_the_top_exponent_is_found_along_any_axis(diagonal):
    for count in (1, 2):
        result = linear_sweep(np.diag(diagonal), exponents=count, **ALONE)
        assert_allclose(result.lyapunov, np.log([1.1, 0.5])[:count], atol=1e-12)


@pytest.mark.parametrize("size", SIZES)
@given(seed=st.integers(0, 2**31))
def test_linear_maps_have_the_logs_of_their_eigenvalues(size, seed):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    result = linear_sweep(matrix, **ALONE)
    expected = np.sort(np.log(np.abs(np.linalg.eigvals(matrix))))[::-1]
    assert_allclose(result.lyapunov, expected, atol=2e-3)
    assert_allclose(result.lyapunov.sum(), np.linalg.slogdet(matrix)[1], atol=1e-9)


@pytest.mark.parametrize(
    ("size", "breeding"),
    [(3, 2), (3, 1), *(pytest.param(7, n, marks=pytest.mark.slow) for n in (6, 3))],
)
def test_post_reproductive_classes_give_minus_infinity(size, breeding):
    matrix = np.diag(np.full(size - 1, 0.7), -1)
    matrix[0, :breeding] = np.linspace(0.4, 1.0, breeding)
    result = linear_sweep(matrix, **ALONE)
    exponents = result.lyapunov.values
    assert (result.lyapunov_error[breeding:] == 0).all()
    moduli = np.abs(np.linalg.eigvals(matrix[:breeding, :breeding]))
    assert_allclose(exponents[:breeding], np.log(np.sort(moduli)[::-1]), atol=1e-3)
    assert (exponents[breeding:] == -np.inf).all()


@pytest.mark.parametrize("size", SIZES)
def test_proportional_rows_give_minus_infinity(size):
    matrix = np.random.default_rng(3).uniform(size=(size, size))
    matrix[0] = 1.7 * matrix[-1]
    exponents = linear_sweep(matrix, **ALONE).lyapunov.values
    moduli = np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]
    assert_allclose(exponents[:-1], np.log(moduli[:-1]), atol=2e-3)
    assert exponents[-1] == -np.inf


@pytest.mark.parametrize("size", SIZES)
def test_an_exponent_below_the_rounding_level(size):
    diagonal = np.array([*np.linspace(0.9, 0.3, size - 1), 1e-40])
    matrix = np.diag(diagonal) + np.diag(np.ones(size - 1), -1)
    assert_allclose(linear_sweep(matrix, **ALONE).lyapunov, np.log(diagonal), atol=1e-6)


def test_a_determinant_lost_in_rounding_at_one_step_has_an_infinite_error():
    def step(x, t, gap=0.25, when=5000.0):
        return x.sum() / 2, x.sum() / 2 + jnp.where(t == when, gap, 0.25) * x[1]

    over = {"gap": [0.25, 1e-20], "when": [5000, 8000]}  # in the run, and just after its end
    result = jp.sweep(jp.model(step, x0=(0.0, 0.0)), over, **ALONE).isel(exponent=1)
    assert np.isinf(result.lyapunov_error).values.tolist() == [[False, False], [True, True]]
    smaller = np.log(np.linalg.eigvalsh([[0.5, 0.5], [0.5, 0.75]])[0])
    assert_allclose(result.lyapunov.sel(when=8000), smaller)


def test_an_edited_derivative_rule_is_not_served_from_the_cache():
    for slope in (0.5, 0.25):
        same = jax.custom_jvp(lambda x: x / 2)
        same.defjvps(lambda change, value, x, slope=slope: slope * change)
        result = jp.sweep(jp.model(lambda x, same=same: same(x), x0=1.0), **ALONE)
        assert_allclose(result.lyapunov, np.log(slope))


def test_a_superstable_cycle_loses_one_direction_only():
    model = jp.model(lambda x, r=2.0: (r * x[0] * (1 - x[0]), 0.5 * x[1] + x[0]), x0=(0.3, 1.0))
    result = jp.sweep(model)
    assert_allclose(result.lyapunov, [np.log(0.5), -np.inf])
    assert (labels(result), result.kaplan_yorke) == ("equilibrium", 0)


def test_superstable_cycles_of_the_logistic_map():
    result = jp.sweep(jp.models.logistic(), {"r": [2, 1 + np.sqrt(5), 2 + 1e-9]})
    assert_allclose(result.lyapunov[:, 0], [-np.inf, -np.inf, np.log(1e-9)], rtol=1e-6)


def lpa_log_determinant(states, c_pa):
    larvae, _, adults = states.T
    births = 6.598 * (1 - 0.01155 * adults)
    return np.log(np.abs(births) * (1 - 0.2055)) - 0.01209 * larvae - (0.01155 + c_pa) * adults


def test_exponents_far_apart_sum_to_the_mean_log_determinant():
    model = jp.models.lpa()
    for c_pa in (0.1, 0.35, 1.0):  # at 1, single steps shrink volumes by e^-100
        options = dict(params={"c_pa": c_pa}, transient=20, steps=100)
        exponents = jp.sweep(model, **ALONE, **options).lyapunov
        states = jp.simulate(model, **options).values[:-1]
        assert_allclose(exponents.sum(), lpa_log_determinant(states, c_pa).mean(), rtol=1e-8)


@pytest.mark.slow  # without fused multiply-adds, the minors at c_pa = 0.5 can cancel to zero
def test_the_second_iterate_has_twice_the_exponents():
    once = jp.models.lpa()
    twice = jp.model(lambda x, c_pa=0.35: once(once(x, c_pa=c_pa), c_pa=c_pa), x0=once.x0)
    over = {"c_pa": [0.0, 0.05, 0.35, 0.5, 1.0]}
    single, double = (jp.sweep(m, over, steps=4_000_000, **ALONE) for m in (once, twice))
    # At c_pa = 1 the product of two Jacobians has lost its determinant, which the error must say.
    known = np.isfinite(double.lyapunov_error.values)
    assert known.ravel().tolist() == [True] * 14 + [False]
    assert_allclose(double.lyapunov.values[known], 2 * single.lyapunov.values[known], 0.005, 0.01)


@given(steps=st.integers(1, 70), transient=st.integers(0, 20))
def test_short_runs_are_averaged_over_exactly_their_steps(steps, transient):
    orbit = [0.3]
    for _ in range(transient + steps):
        orbit.append(3.55 * orbit[-1] * (1 - orbit[-1]))
    kept = np.array(orbit[transient:-1])
    result = jp.sweep(jp.models.logistic(), params={"r": 3.55}, transient=transient, steps=steps)
    assert_allclose(result.lyapunov, np.log(np.abs(3.55 * (1 - 2 * kept))).mean(), atol=1e-9)
    summary = [result[name].item() for name in ("mean", "minimum", "maximum")]
    assert_allclose(summary, [kept.mean(), kept.min(), kept.max()], rtol=1e-10)


@pytest.mark.slow
def test_a_partial_spectrum_gives_no_dimension_it_cannot_fix():
    result = jp.sweep(jp.models.two_age(), {"r": [10, 12, 33]}, exponents=1)
    assert labels(result) == ["equilibrium", "quasiperiodic", "chaotic"]
    assert_allclose(result.kaplan_yorke, [0, np.nan, np.nan])


@pytest.mark.slow
def test_a_state_of_three_hundred_entries():
    rates = np.concatenate([[0.9, 0.8, 0.7], np.full(297, 0.3)])
    model = jp.model(lambda x: 1 + rates * x + 0.1 * jnp.pad(x[:-1], (1, 0)), x0=np.ones(300))
    result = jp.sweep(model, exponents=3, transient=2000, steps=300)
    assert_allclose(result.lyapunov, np.log(rates[:3]), atol=1e-6)
    assert labels(result) == "equilibrium"


@pytest.mark.slow
def test_a_bust_of_two_hundred_orders_of_magnitude():
    """Births fail once a year and boom once. No other exponent may notice how deep the bust is."""

    def step(x, t, depth=1.0):
        births = jnp.where(t % 7 == 0, 10**-depth, jnp.where(t % 7 == 3, 2.0, 1.0)) * x[-1:]
        return jnp.concatenate([births, 0.9 * x[:-1]])

    model, depth = jp.model(step, x0=np.zeros(7)), np.array([1.0, 200.0])
    result = jp.sweep(model, {"depth": depth}, transient=70, steps=2100, **ALONE)
    # Over seven steps each cohort returns to its own class, having bred once.
    for row, lost in zip(result.lyapunov.values, depth, strict=True):
        yearly = 0.9**6 * np.array([2, 1, 1, 1, 1, 1, 10**-lost])
        assert_allclose(row, np.log(yearly) / 7, atol=2e-3)


@pytest.mark.slow
@given(seed=st.integers(0, 2**31))
def test_random_stage_matrices_against_a_qr_at_every_step(seed):
    random, size = np.random.default_rng(seed), 7
    matrix = np.diag(random.uniform(0.2, 0.9, size - 1), -1) + np.diag(random.uniform(0, 0.1, size))
    matrix[0, 2:] = random.uniform(0, 10 ** random.uniform(0.5, 2.5), size - 2)
    # A chaotic orbit is followed too briefly for rounding to part the two computations.
    params, run = {"A": matrix.ravel()}, dict(transient=64, steps=96)
    result = jp.sweep(STAGES, params=params, **ALONE, **run)
    frame, sums, volume = np.linalg.qr(random.normal(size=(size, size)))[0], 0, 0
    for t, x in enumerate(jp.simulate(STAGES, 159, params=params).values):
        jacobian = linearise_stages(x, **params)[1]
        frame, triangle = np.linalg.qr(jacobian @ frame)
        sums += (t >= 64) * np.log(np.abs(np.diag(triangle))) / 96
        volume += (t >= 64) * np.linalg.slogdet(jacobian)[1] / 96
    assert (np.abs(result.lyapunov - np.sort(sums)[::-1]) <= result.lyapunov_error).all()
    assert_allclose(result.lyapunov.sum(), volume, atol=1e-6)


def crowded_births(x, A):
    return A.reshape(7, 7) @ x * jnp.ones(7).at[0].set(jnp.exp(-x.sum()))


STAGES = jp.model(crowded_births, x0=np.full(7, 0.1), params={"A": np.ones(49)})
linearise_stages = linearisation(STAGES)


@pytest.mark.slow
def test_a_dimension_takes_as_many_exponents_as_it_needs():
    # Three chaotic maps side by side, each with exponent log 2, and four contracting entries.
    rates = np.exp([-1.0, -1.5, -2, -3])
    model = jp.model(
        lambda x: jnp.concatenate([jnp.cos(2 * jnp.arccos(x[:3] * 0.99999999)), rates * x[3:] + 1]),
        x0=np.linspace(0.1, 0.7, 7),
    )
    result = jp.sweep(model, measures=["regime", "kaplan_yorke"])
    assert labels(result) == "hyperchaotic"
    assert_allclose(result.kaplan_yorke, 4 + (3 * np.log(2) - 1) / 1.5, atol=0.02)
