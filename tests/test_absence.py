"""Rounding neither keeps a species alive nor kills it unnoticed."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxpop as jp
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import take
from tests.helpers import labels, reasons

slow = pytest.mark.slow
under_xla = [slow, pytest.mark.few_steps]
MEASURES = ["default", "persists"]
# The share of hosts that P parasitoids find. Each is P to first order.
SPELLINGS = {
    "plain": lambda P: 1 - jnp.exp(-P),
    "expm1": lambda P: -jnp.expm1(-P),
    "hidden": lambda P: 1 - jnp.stack([jnp.exp(-P), P])[0],
    "sine": lambda P: (1 + jnp.sin(P / (1 + P))) - jnp.cos(0 * P),
}


def parasitoid(spelling, **options):
    def step(x, r=1.0, c=0.6):
        N, P = x
        return N * jnp.exp(r * (1 - N) - P) * N / (N + 0.02), c * N * SPELLINGS[spelling](
            P
        ) + P / 10

    return jp.model(step, x0=(0.6, 0.3), **options)


def hosts_alone(r, steps=20_000):
    N, orbit = 0.6, []
    for _ in range(steps):
        orbit.append(N := N * np.exp(r * (1 - N)) * N / (N + 0.02))
    return np.array(orbit[1000:])


@pytest.mark.parametrize(
    "spelling, backend",
    [("plain", "tuned"), ("hidden", "tuned"), pytest.param("hidden", "vmap", marks=under_xla)],
)
def test_a_parasitoid_that_cannot_invade_dies_out(spelling, backend):
    found = jp.sweep(parasitoid(spelling), measures=MEASURES, backend=backend)
    hosts = brentq(lambda N: np.exp(1 - N) * N / (N + 0.02) - 1, 0.5, 1)
    assert labels(found) == "equilibrium" and found.persists.values.tolist() == [True, False]
    assert_allclose(found.lyapunov[0], np.log(0.6 * hosts + 0.1))
    assert found.maximum[1] < 1e-30


@pytest.mark.parametrize("backend", ["tuned", pytest.param("vmap", marks=under_xla)])
def test_one_that_can_invade_outlives_its_crashes(backend):
    found = jp.sweep(parasitoid("plain"), params={"r": 3.48, "c": 4.5}, backend=backend)
    assert labels(found) == "chaotic" and 4.4 < found.maximum[1] < 4.7


def test_a_state_rounded_to_a_zero_that_it_would_leave_is_unresolved():
    assert np.log(4.5 * hosts_alone(3.48) + 0.1).mean() > 0.05
    found = jp.sweep(parasitoid("hidden"), params={"r": 3.48, "c": 4.5}, measures=MEASURES)
    assert (labels(found), reasons(found)) == ("unresolved", "rounding")
    assert found.lyapunov.isnull().all() and found.kaplan_yorke.isnull()


def test_one_state_that_underflows_beside_another_is_unresolved():
    model = jp.model(
        lambda x: (x[0] * jnp.exp(12 * (1 - x[0])), 3.9 * x[1] * (1 - x[1])), x0=(0.1, 0.3)
    )
    assert reasons(jp.sweep(model)) == "underflow"


@pytest.mark.parametrize("spelling", ["plain", "hidden"])
def test_the_dimension_is_that_of_the_states_that_persist(spelling):
    found = jp.sweep(parasitoid(spelling), params={"r": 3.2, "c": 1.4}, measures=MEASURES)
    assert labels(found) == "chaotic" and found.persists.sum() == 1 and found.kaplan_yorke == 1


def test_a_lost_state_does_not_lend_its_exponent_to_the_dimension():
    """Hénon's attractor has 1.258, and the third state's exponent of -0.1 would make that 2.2."""
    model = jp.model(
        lambda z: (1 - 1.4 * z[0] ** 2 + z[1], 0.3 * z[0], 0.9 * z[2]), x0=(0.1, 0.1, 1)
    )
    assert_allclose(jp.sweep(model).kaplan_yorke, 1.258, atol=0.01)


def test_a_lone_population_that_rounding_holds_up_is_extinct():
    model = jp.model(lambda x, c=0.7: c * SPELLINGS["hidden"](x[0]), x0=0.5)
    assert labels(jp.sweep(model, {"c": [0.7, 0.95, 1.5]})) == ["extinct", "extinct", "equilibrium"]


@slow
def test_in_float32_rounding_holds_up_far_more():
    over = {"c": [0.6, 0.8, 0.9]}
    found = jp.sweep(parasitoid("hidden"), over, measures=MEASURES, dtype="float32")
    assert not found.persists[:, 1].any() and set(labels(found)) == {"equilibrium"}


def test_a_small_unit_is_no_absence():
    """The second state has an Allee effect, so it could not invade, but it holds at 0.9e-9."""

    def step(x):
        y = x[1] * 1e9
        return 3.2 * x[0] * (1 - x[0]), 1e-9 * y**2 / (0.09 + y**2)

    found = jp.sweep(jp.model(step, x0=(0.3, 1e-9)), measures=MEASURES)
    assert found.persists.all() and np.isclose(found.maximum[1], 0.9e-9, atol=0)


@slow
def test_a_seasonal_cell_that_stopped_early_goes_on_in_its_season():
    def step(x, t):
        return 1 + 0.5 * x[0] * (t % 3 == 0), 0.7 * SPELLINGS["hidden"](x[1])

    found = jp.sweep(jp.model(step, x0=(1, 0.3), forcing_period=3), measures=MEASURES)
    assert found.period == 3 and found.persists.values.tolist() == [True, False]
    assert_allclose(found.maximum, [1.5, 0])


@pytest.mark.parametrize(
    "spelling", ["hidden", *(pytest.param(s, marks=slow) for s in ("plain", "sine"))]
)
@given(r=st.floats(0.5, 3.3), share=st.floats(0.1, 0.9))
def test_no_species_that_cannot_invade_persists_near_zero(spelling, r, share):
    hosts = hosts_alone(r)
    c = share * brentq(lambda c: np.log(c * hosts + 0.1).mean(), 0.01, 50)
    found = jp.sweep(parasitoid(spelling), params={"r": r, "c": c}, measures=MEASURES)
    assert found.maximum[1] > 1e-3 or not found.persists[1]
    assert not found.kaplan_yorke > found.persists.sum()


def in_a_loop(x, f):
    return jax.lax.fori_loop(0, 1, lambda _, x: f(x), x)


CANCELLING = {
    "exp": lambda x, m: 1 - m.exp(-x),
    "exp first": lambda x, m: m.exp(2 * x) - 1,
    "negated": lambda x, m: -m.exp(-x) + 1,
    "times a factor": lambda x, m: (3 + x) - (3 + x) * m.exp(-x),
    "two exponentials": lambda x, m: 1 - m.exp(-x) * m.exp(-2 * x),
    "a reciprocal": lambda x, m: 1 - 1 / m.exp(x),
    "negative binomial": lambda x, m: 1 - (1 + x / 0.75) ** -0.75,
    "as a share": lambda x, m: 1 - (0.75 / (0.75 + x)) ** 0.75,
    "saturating": lambda x, m: 1 - 1 / (1 + x),
    "a whole power": lambda x, m: 1 - (1 - x) ** 3,
    "escapes each": lambda x, m: 1 - 0.75**x,
    "a root": lambda x, m: m.sqrt(1 + x) - 1,
    "a log": lambda x, m: m.log(1 + x),
    "a cosine": lambda x, m: 1 - m.cos(x),
}
WRAPPED = {
    "directly": lambda x, f: f(x),
    "in a loop": in_a_loop,
    "in a branch": lambda x, f: jax.lax.cond(x[0] > 0, jax.jit(f), lambda x: x, x),
}


@pytest.mark.parametrize(
    "name, wrapping",
    [*((name, "directly") for name in CANCELLING), ("exp", "in a loop"), ("a log", "in a branch")],
)
def test_the_stable_forms_keep_their_digits_and_their_slopes(name, wrapping):
    formula, points = CANCELLING[name], np.array([1e-30, 1e-12, 1e-4, 0.3, 0.9, 40])
    model = jp.model(lambda x: WRAPPED[wrapping](x, lambda x: formula(x, jnp)), x0=points)
    problem = Problem(model)
    with jax.enable_x64():
        system = problem.system(problem.fixed, take(problem.cells(), 0))
        values, slopes = system.linearised(jnp.asarray(points), 0)
    with mpmath.workdps(120):
        exact = [formula(mpmath.mpf(x), mpmath) for x in points]
        steep = [mpmath.diff(lambda x: formula(x, mpmath), mpmath.mpf(x)) for x in points]
    assert_allclose(values, np.array(exact, float), rtol=1e-14)
    assert_allclose(np.diagonal(slopes), np.array(steep, float), rtol=1e-13)


def test_a_rewritten_step_keeps_the_fingerprint_of_what_was_written(monkeypatch):
    """Or the stores of earlier releases could not be finished."""
    rewritten = Problem(parasitoid("plain")).fingerprint
    monkeypatch.setattr("jaxpop.engine.tracing.stabilised", lambda *_: None)
    assert Problem(parasitoid("plain")).fingerprint == rewritten
