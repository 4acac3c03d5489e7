"""Steps with kinks and jumps, against the closed forms of piecewise-linear maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxpop as jp
from tests.helpers import labels

slow = pytest.mark.slow
EDGE = "reached the edge of the window"
slopes = st.floats(-3, 3).filter(lambda s: min(abs(s), abs(abs(s) - 1)) > 0.05)
on_the_kink = jp.model(lambda x, a=-1.2, b=-0.45: 1 + jnp.where(x < 1, a, b) * (x - 1), x0=0.9)
tent = jp.model(lambda x, mu=-0.5, a=0.5, b=-2.0: jnp.where(x < 0, a, b) * x + mu, x0=-0.1)


def factor_from_the_left(a, b):
    """A positive slope keeps a disturbance on its side, and a negative one sends it across."""
    return a if a > 0 else b if b > 0 else np.sqrt(a * b)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"early_exit": False, "measures": ["lyapunov"]},
        pytest.param({"backend": "vmap"}, marks=[slow, pytest.mark.few_steps]),
        pytest.param({"dtype": "float32"}, marks=slow),
    ],
)
def test_an_orbit_that_alternates_sides_meets_both_slopes(options):
    found = jp.sweep(on_the_kink, **options)
    assert_allclose(found.lyapunov, np.log(0.54) / 2, rtol=1e-5)


@given(a=slopes, b=slopes)
def test_the_exponent_on_a_kink(a, b):
    assume((factor := factor_from_the_left(a, b)) < 0.97)
    found = jp.sweep(on_the_kink, params={"a": a, "b": b})
    assert labels(found) == "equilibrium"
    assert_allclose(found.lyapunov, np.log(factor), atol=1e-7)


@given(a=slopes, b=slopes)
def test_an_equilibrium_on_a_kink_is_as_stable_as_its_worse_side(a, b):
    factor = max(factor_from_the_left(a, b), factor_from_the_left(b, a))
    found = jp.equilibria(on_the_kink, params={"a": a, "b": b}, x0=1.0)
    assert_allclose(found.spectral_radius, [factor], rtol=1e-7)


def test_an_equilibrium_with_one_stable_slope_can_be_unstable():
    found = jp.equilibria(on_the_kink, params={"a": -3})
    assert not found.stable.any()
    assert_allclose(found.multipliers, [[-np.sqrt(1.35)]])


@slow
def test_the_spectrum_on_a_kink_in_the_plane():
    """The map is homogeneous, so a NumPy orbit can be rescaled as it closes in on the point."""

    def matrix(x):
        return np.array([[-0.9 if x <= 0 else 0.6, 1], [-0.3 if x <= 0 else -0.7, 0]])

    def step(z):
        x, y = z - 2
        return 2 + jnp.where(x <= 0, -0.9, 0.6) * x + y, 2 - jnp.where(x <= 0, 0.3, 0.7) * x

    v, logs = np.array([0.1, 0.2]), []
    for _ in range(100_000):
        v, determinant = matrix(v[0]) @ v, np.linalg.det(matrix(v[0]))
        logs.append(np.log([size := np.hypot(*v), determinant / size]))
        v = v / size
    found = jp.sweep(jp.model(step, x0=(2.1, 2.2)))
    assert_allclose(found.lyapunov, np.mean(logs, 0), atol=2e-4)


@slow
def test_a_clip_at_zero_has_the_slope_of_the_living_side():
    model = jp.model(lambda x, r=1.5: jnp.maximum(0, r * x * (1 - x)), x0=0.3, nonnegative=True)
    assert_allclose(jp.equilibria(model).spectral_radius, [0.5, 1.5], rtol=1e-7)
    events = jp.branch(model, "r", (0.2, 3.3), params={"r": 0.5})
    assert events.event_kind.values.tolist() == ["branch_point", "flip"]
    assert_allclose(events.event_parameter, [1, 3])


@given(a=slopes, b=slopes)
def test_a_branch_goes_on_or_turns_back_at_a_border(a, b):
    assume(abs(a) < 1 and abs(a - b) > 0.05)
    found = jp.branch(tent, "mu", (-1, 1), params={"a": a, "b": b}, switch=False)
    assert found.event_kind.values.tolist() == ["border_collision"]
    assert abs(found.event_parameter) < 1e-10 and (found.stop_reason == EDGE).all()
    assert np.isclose(found.mu.max(), 1 if b < 1 else 0, atol=1e-10)
    x, mu = found.point.values[:, 0], found.mu.values
    slope = np.where(x < 0, a, b)
    assert_allclose(x, mu / (1 - slope), atol=1e-9)
    assert (found.stable == (abs(slope) < 1))[abs(x) > 1e-9].all()


SPELLINGS = {  # of a slope 0.5 below zero and -1.5 above
    "where": lambda x: jnp.where(x < 0, 0.5, -1.5) * x,
    "minimum": lambda x: jnp.minimum(0.5 * x, -1.5 * x),
    "abs": lambda x: -0.5 * x - jnp.abs(x),
    "clip": lambda x: 0.5 * x - 2 * jnp.clip(x, 0, 9),
    "interp": lambda x: jnp.interp(x, jnp.array([-8, -4, 0, 8.0]), jnp.array([-4, -2, 0, -12.0])),
    "relu": lambda x: 0.5 * x - 2 * jax.nn.relu(x),
    "cond": lambda x: jax.lax.cond(x[0] < 0, lambda: 0.5 * x, lambda: -1.5 * x),
    "a loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y - jnp.maximum(x, 0), 0.5 * x),
    "an unused switch": lambda x: jnp.where(x < 0, 0.5, jnp.where(x < -0.5, 7, -1.5)) * x,
}


@pytest.mark.parametrize(
    "name", [n if n == "interp" else pytest.param(n, marks=slow) for n in SPELLINGS]
)
def test_every_kind_of_switch_is_seen_and_its_two_cycle_is_born(name):
    model = jp.model(lambda x, mu=-0.5: SPELLINGS[name](x) + mu, x0=-0.1)
    found = jp.branch(model, "mu", (-1, 1))
    assert found.event_kind.values.tolist() == ["border_collision"]
    born = found.isel(vertex=found.period.values == 2)
    assert np.isclose(born.mu.max(), 1) and born.stable.all()
    assert_allclose(born.cycle.max(("phase", "state")), born.mu * 1.5 / 1.75, atol=1e-9)


@slow
def test_a_branch_ends_at_a_jump():
    model = jp.model(lambda x, mu=-0.5: 0.5 * x + mu - (x >= 0), x0=-0.1)
    found = jp.branch(model, "mu", (-1, 1))
    assert found.event_kind.values.tolist() == ["border_collision"] and abs(found.mu.max()) < 1e-10
    assert "jumps" in found.stop_reason.values[0, 1]


@slow
def test_a_branch_that_runs_along_a_kink():
    found = jp.branch(on_the_kink, "a", (-3, -1), switch=False)
    assert_allclose(found.event_parameter, [-1 / 0.45], rtol=1e-7)
    assert_allclose(found.spectral_radius, np.sqrt(-0.45 * found.a), rtol=1e-7)


@slow
def test_the_border_collision_edge_of_the_normal_form():
    def step(z, mu=0.0, trace=-1.0):
        x, y = z
        return jnp.where(x <= 0, 0.5, trace) * x + y + mu, -jnp.where(x <= 0, 0.2, 0.5) * x

    window = {"mu": (-1, 1), "trace": (-2.5, -0.5)}
    found = jp.bifurcation_curves(jp.model(step, x0=(0.1, 0.1)), window, max_period=1)
    edge, flip = (found.isel(vertex=found.kind.values == k) for k in ("border_collision", "flip"))
    assert found.sizes["curve_id"] == 2 and found.bounds_stability.all()
    assert_allclose(edge.mu, 0, atol=1e-9)
    assert_allclose([edge.trace.min(), edge.trace.max()], [-2.5, -1.5], atol=1e-7)
    assert_allclose(flip.trace, -1.5)
    assert_allclose([flip.mu.min(), flip.mu.max()], [0, 1], atol=1e-9)


@slow
def test_the_borders_of_the_threshold_harvest():
    """The equilibrium 1 has the slope -2 unharvested and -2 (1 - q) harvested. The unharvested
    two-cycle meets the threshold with its upper point."""
    window = {"T": (0.2, 2.6), "q": (0.02, 0.98)}
    found = jp.bifurcation_curves(jp.models.threshold_harvest(), window, max_period=2)
    borders = found.isel(vertex=found.kind.values == "border_collision")
    first = borders.isel(vertex=borders.period.values == 1)
    assert_allclose(first["T"], 1)
    assert_allclose([first.q.min(), first.q.max()], [0.5, 0.98], atol=1e-7)
    upper = brentq(lambda x: x * np.exp(3 * (1 - x)) + x - 2, 1.1, 2)
    assert np.isclose(borders["T"][borders.period == 2], upper, atol=1e-8).sum() > 10
