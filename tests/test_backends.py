"""Any step that JAX can run gets the right answer, or a clear error."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.engine.backend import kernels
from tests.helpers import labels

A = np.array([[0.2, 0.0], [0.5, 0.3]])
EXPONENTS = dict(measures=["lyapunov"], early_exit=False, transient=100, steps=100)


def first_step(step, x0=(1.0, 1.0), **options):
    return jp.simulate(jp.model(step, x0=x0), 1, **options)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, f=30.0: jnp.array([[0.2, f * jnp.exp(-x.sum())], [0.5, 0.3]]) @ x,
        pytest.param(
            lambda x, f=30.0: jnp.asarray(A).at[0, 1].set(f * jnp.exp(-x.sum())) @ x,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_density_dependent_matrix_gets_an_atlas_on_the_tuned_path(step):
    atlas = jp.sweep(jp.model(step, x0=(1, 1)), {"f": [0.5, 5.0, 30.0]})
    assert (atlas.backend, atlas.compiler) == ("tuned", "llvm")
    assert labels(atlas)[:2] == ["extinct", "equilibrium"]
    assert "unresolved" not in labels(atlas)
    assert_allclose(atlas["mean"][1].sum(), np.log(5 * 0.5 / (0.8 * 0.7)))


@pytest.mark.parametrize("backend", ["tuned", "vmap"])
def test_a_step_that_prints(backend, capfd):
    def step(x):
        jax.debug.print("x is {}", x[0], ordered=True)
        return 2 * x

    options = dict(measures=["mean"], transient=0, steps=3, backend=backend)
    assert_allclose(jp.sweep(jp.model(step, x0=(1, 1)), **options)["mean"], 7 / 3)
    assert capfd.readouterr().out.splitlines() == ["x is 1.0", "x is 2.0", "x is 4.0"]


def test_a_function_applied_at_an_index():
    assert_allclose(first_step(lambda x: (2 * x).at[0].apply(jnp.tanh))[1], [np.tanh(2), 2])


def test_zero_times_nan_is_nan():
    found = first_step(lambda x: x * 0.5 + np.array([0.0, 1.0]) * jnp.log(x - np.array([5.0, 0.0])))
    assert_allclose(found[1], [np.nan, 0.5])


def test_a_callback_runs_and_says_that_it_has_no_derivative():
    model = jp.model(lambda x, a=1.0: a * jax.pure_callback(np.cos, x, x), x0=0.5)
    found = jp.sweep(model, {"a": [1.0, 0.0]}, measures=["mean"], transient=100, steps=1)
    assert_allclose(found["mean"][:, 0], [0.7390851332151607, 0], rtol=1e-12)
    with pytest.raises(
        ValueError, match=r"no derivative \(test_backends.py, line \d+\).*custom_jvp"
    ):
        jp.sweep(model)


def test_a_reverse_rule_gives_exponents():
    for slope in (0.5, 0.25):
        half = jax.custom_vjp(lambda x: x / 2)
        half.defvjp(lambda x: (x / 2, None), lambda _, change, slope=slope: (slope * change,))
        found = jp.sweep(
            jp.model(lambda x, half=half: half(x), x0=1.0), backend="vmap", **EXPONENTS
        )
        assert_allclose(found.lyapunov, np.log(slope))


def test_auto_falls_back_with_one_warning_and_tuned_raises(monkeypatch):
    def fail(*_):
        raise AssertionError("no rule")

    monkeypatch.setattr(kernels, "translate", fail)
    monkeypatch.setenv("JAXPOP_CACHE", "0")
    model = jp.model(lambda x, a=0.3125: a * x + 0.6875, x0=2.0)
    with pytest.warns(UserWarning, match="no rule.*vmap") as warned:
        found = jp.orbit_diagram(model, {"a": [0.3125]}, transient=50, steps=4)
    assert len(warned) == 1 and found.backend == "vmap"
    assert_allclose(found.samples, 1)
    with pytest.raises(ValueError, match="cannot run.*no rule.*backend='auto'") as caught:
        jp.simulate(model, 1, backend="tuned")
    assert caught.value.__context__ is None
    with pytest.raises(ValueError, match="did you mean 'vmap'"):
        jp.simulate(model, 1, backend="vamp")


def test_a_compiler_that_does_not_load_is_a_reason_to_fall_back(monkeypatch):
    for name in [
        name
        for name in sys.modules
        if name.endswith((".tuned", ".backend.kernels", ".backend.gpu", ".native", ".trust"))
    ]:
        monkeypatch.delitem(sys.modules, name)
        monkeypatch.delattr(name, raising=False)
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    with pytest.warns(UserWarning, match="llvmlite"):
        assert first_step(lambda x: 3 * x).backend == "vmap"


@pytest.mark.parametrize(
    ("step", "size"),
    [
        (lambda x: jnp.fft.irfft(2 * jnp.fft.rfft(x)), 8),
        (lambda x: jax.pure_callback(lambda y: 2 * y, x, x, vmap_method="expand_dims"), 2),
        (lambda x: np.full((200, 200), 0.01) @ x, 200),
    ],
    ids=["an FFT", "a callback", "a large product"],
)
def test_what_suits_xla_stays_there_without_a_warning(step, size):
    found = first_step(step, np.ones(size), backend="tuned")
    assert (found.backend, found.compiler) == ("tuned", "xla")
    assert_allclose(found[1], 2)


def test_a_bad_index_or_divisor_behaves_as_in_jax():
    def step(x):
        far, zero = x[0].astype(int) * 10**15, x[1].astype(int)
        lowest, table = np.iinfo(int).min + zero, jnp.arange(100.0) + x[1]
        numbers = table[far], table[-far], table.at[far].add(1).sum(), 7 // zero, 7 % zero
        return jnp.array(
            [*numbers, jax.lax.div(lowest, zero - 1), (x[1] / x[1]).astype(int)], float
        )

    x0 = np.eye(7)[0]
    found = first_step(step, x0)
    with jax.enable_x64():
        assert found.compiler == "llvm" and found[1].values.tolist() == step(jnp.array(x0)).tolist()


def test_a_fault_in_the_step_is_reported_at_its_line():
    def step(x):
        return np.ones((3, 3)) @ x

    with pytest.raises(TypeError) as caught:
        first_step(step)
    line = step.__code__.co_firstlineno + 1
    assert f"The step of step failed (test_backends.py, line {line})" in caught.value.__notes__
    assert caught.traceback[-1].name == "step"


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        lambda m, **o: jp.sweep(m, {"r": [0.5, 10, 12, 27, 35]}, **o).drop_vars("lyapunov_error"),
        lambda m, **o: jp.equilibria(m, {"r": [0.5, 10, 30]}, **o),
        lambda m, **o: (
            jp.orbit_diagram(m, {"r": [10, 11, 27]}, inherit="up", limits=(0, 20), **o).density
        ),
        lambda m, **o: jp.oscillation(m, {"r": [12, 22]}, **o),
    ],
)
def test_analyses_agree_between_the_back_ends(analysis):
    import xarray as xr

    tuned, plain = (analysis(jp.models.two_age(), backend=name) for name in ("tuned", "vmap"))
    xr.testing.assert_allclose(tuned, plain, rtol=1e-6, atol=1e-7)


def host_and_parasitoid(x, r=1.0, a=2.0):
    escape = jnp.exp(-a * x["P"])
    return {"P": x["H"].sum() * (1 - escape), "H": x["H"] * jnp.exp(r * (1 - x["H"])) * escape}


def test_a_dict_of_populations():
    model = jp.model(host_and_parasitoid, x0={"H": [0.5, 0.2], "P": 0.1})
    assert model.state == ("H[0]", "H[1]", "P")
    assert set(model({"H": np.ones(2), "P": 0.0})) == {"H", "P"}
    orbit = jp.simulate(model, 1, x0={"P": 0, "H": [1, 2]})
    assert_allclose(orbit[1], [1, 2 / np.e, 0])
    hosts = jp.Measure("hosts", lambda s: 0.0, lambda _, s: s.state["H"].sum(), lambda h, s: h)
    found = jp.sweep(model, {"H[1]": [3.0]}, measures=[hosts], transient=0, steps=1)
    assert found.hosts == 3.5
    with pytest.raises(ValueError, match=r"dict with the keys \['H', 'P'\]"):
        jp.simulate(jp.model(lambda x: {"H": x["H"]}, x0={"H": 1, "P": 1}), 1)


@pytest.mark.slow
def test_structured_states_in_the_other_analyses():
    model = jp.model(
        lambda x, r=1.0: {"N": x["N"] * jnp.exp(r * (1 - x["N"])), "M": x["M"] / 2 + 1},
        x0={"N": 0.5, "M": 1},
    )
    assert_allclose(jp.equilibria(model).point[0], [1, 2])
    assert_allclose(jp.branch(model, "r", (1, 2.2), switch=False).event_parameter, [2])
    diagram = jp.orbit_diagram(model, {"r": [1.0]}, observe=lambda x: x["N"] + x["M"])
    assert_allclose(diagram.samples, 3)


def test_an_array_of_patches_and_stages():
    leslie, mixing = (
        np.array([[0, 2.0, 1], [0.5, 0, 0], [0, 0.5, 0]]),
        np.array([[0.9, 0.1], [0.1, 0.9]]),
    )
    x0 = np.arange(6.0).reshape(2, 3)
    model = jp.model(lambda x: mixing @ x @ leslie.T, x0=x0)
    assert model.state[1] == "x[0,1]"
    orbit = jp.simulate(model, 1, params={"x[0, 1]": 7})
    x0[0, 1] = 7
    assert_allclose(orbit[1], (mixing @ x0 @ leslie.T).ravel())
    with pytest.raises(ValueError, match=r"shape \(3, 2\); it must have \(2, 3\)"):
        jp.simulate(jp.model(lambda x: x.T, x0=x0), 1)


def test_a_complex_state_is_shown_how_to_split():
    for attempt in (
        lambda: jp.model(lambda z: z * z, x0=0.5j),
        lambda: first_step(lambda x: 1j * x),
    ):
        with pytest.raises(ValueError, match=r"x\[0\] \+ 1j \* x\[1\]"):
            attempt()


def test_counts_drawn_by_jax_get_no_float32_warning():
    def step(x, key):
        return jax.random.binomial(key, jax.random.poisson(key, 3 * x), 0.3)

    assert jp.simulate(jp.model(step, x0=0.0), 1)[1] == 0
