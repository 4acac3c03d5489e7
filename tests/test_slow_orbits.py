"""An exponent too small to tell from zero does not make an orbit quasiperiodic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.measures.lyapunov import Tally
from tests.helpers import labels, reasons


@jp.model(x0=(-1, -3.5))
def bursting(z, a=5.0, g=-0.23):
    x, y = z
    fast = jnp.where(x <= 0, a / (1 - x) + y, jnp.where(x < a + y, a + y, -1.0))
    return fast, y - 0.001 * (x + 1 - g)


@jp.model(x0=(-1, -3.0))
def smooth_bursting(z, a=4.1, g=-1.0):
    return a / (1 + z[0] ** 2) + z[1], z[1] - 0.001 * (z[0] - g)


def test_a_slow_burst_is_a_long_cycle_or_weak_chaos():
    cycle, chaos = (jp.sweep(bursting, params=p) for p in ({}, {"a": 4.9, "g": -0.2}))
    assert (labels(cycle), cycle.period, cycle.kaplan_yorke) == ("periodic", 1732, 0)
    assert labels(chaos) == "chaotic"
    assert abs(chaos.lyapunov[0] - 0.0022) < 3 * chaos.lyapunov_error[0] < 0.003


@pytest.mark.slow
def test_a_cell_that_may_not_run_on_is_unresolved():
    assert labels(jp.sweep(bursting, early_exit=False)) == "unresolved"
    assert reasons(jp.sweep(bursting, max_period=100)) == "long_cycle"


@pytest.mark.slow
def test_a_slow_circle_is_still_quasiperiodic():
    """The radius settles at 1, and the angle takes 700 steps a turn."""

    def step(z):
        w = (z[0] + 1j * z[1]) * jnp.exp(2j * np.pi / (500 * 2**0.5)) * (1.1 - 0.1 * z @ z)
        return w.real, w.imag

    found = jp.sweep(jp.model(step, x0=(0.5, 0.0)))
    assert labels(found) == "quasiperiodic" and found.kaplan_yorke == 1
    assert_allclose(found.lyapunov, [0, np.log(0.8)], atol=1e-5)


def long_exponents(model, a, g, steps=400_000):
    """By a plain loop that renormalises one tangent."""

    def one(a, g):
        def step(carry, _):
            x, v = jax.jvp(lambda x: model(x, a=a, g=g), (carry[0],), (carry[1],))
            size = jnp.linalg.norm(v)
            return (x, v / size, carry[2] + jnp.log(size)), None

        start = jnp.asarray(model.x0), jnp.array([0.6, 0.8]), 0.0
        x, v, _ = jax.lax.scan(step, start, length=steps // 8)[0]
        return jax.lax.scan(step, (x, v, 0.0), length=steps)[0][2] / steps

    with jax.enable_x64():
        return np.asarray(jax.jit(jax.vmap(one))(a, g))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, a, g",
    [(bursting, (4.2, 5.5), (-0.35, 0.1)), (smooth_bursting, (1.5, 4.5), (-1.7, -0.3))],
)
def test_no_burst_with_a_clear_exponent_is_quasiperiodic(model, a, g):
    atlas = jp.sweep(model, {"a": np.linspace(*a, 30), "g": np.linspace(*g, 30)})
    assert (atlas.regime == jp.Regime.UNRESOLVED).mean() < 0.1
    rows, columns = np.nonzero(atlas.regime.values == jp.Regime.QUASIPERIODIC)
    # The first cell is chaotic, which shows that the loop can tell.
    chaos = np.argwhere(atlas.lyapunov.values[..., 0] > 0.002)[0]
    cells = atlas.a.values[np.r_[chaos[0], rows]], atlas.g.values[np.r_[chaos[1], columns]]
    first, *others = abs(long_exponents(model, *cells))
    assert first > 5e-5 > max(others, default=0)


@pytest.mark.parametrize("correlation, least, most", [(0, 0.9, 1.35), (0.6, 0.7, 1.3)])
def test_the_error_sees_correlation_between_segments(correlation, least, most):
    """Against the scatter of many autoregressive series. Independent errors would give 0.47."""
    random, tally = np.random.default_rng(0), Tally.empty(jnp.zeros(4000))
    rate = random.normal(size=4000)
    for number in range(1, 17):
        rate = correlation * rate + np.sqrt(1 - correlation**2) * random.normal(size=4000)
        tally = tally.including(250 * rate, jnp.asarray(250.0 * number))
    assert least < np.sqrt(np.mean(tally.error**2)) / np.std(tally.growth / tally.steps) < most


@pytest.mark.slow
def test_the_error_of_a_sticky_orbit():
    model = jp.models.standard_map()
    nearby = {
        name: at + np.linspace(0, 1e-6, 30) for name, at in zip(model.state, (0, 6), strict=True)
    }
    found = jp.sweep(model, nearby, params={"k": 1}).isel(exponent=0)
    assert 0.65 < np.sqrt((found.lyapunov_error**2).mean()) / found.lyapunov.std() < 1.3
