"""Seasonal, noisy, angular and slow orbits get a label, and any other cell a reason."""

import itertools
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import labels, noisy_ricker, reasons, rotation, tail


def seasonal_ricker(period):
    def step(x, t, r=0.05, swing=0.5):
        return x * jnp.exp(r * (1 + swing * jnp.cos(2 * jnp.pi * t / period) - x))

    return jp.model(step, x0=0.5, forcing_period=period)


@pytest.mark.slow
def test_a_year_of_days_stops_early_on_its_cycle():
    model = seasonal_ricker(365)
    result = jp.sweep(model, measures=["default", "steps_run"])
    assert (labels(result), result.period) == ("periodic", 365)
    assert result.steps_run < result.attrs["transient"] / 10
    # Over a cycle the log growth sums to zero, and so does the cosine.
    assert_allclose(result["mean"], 1)
    assert_allclose(result.lyapunov, np.log(1 - 0.05 * tail(model, 3650, 365)).mean())


@pytest.mark.slow
def test_a_seasonal_cycle_doubles_where_its_branch_flips():
    model, r = seasonal_ricker(12), np.linspace(2.3, 2.47, 86)
    flip = jp.branch(model, "r", (2.3, 2.47), params={"r": 2.3}, switch=False).event_parameter[0]
    period = jp.sweep(model, {"r": r}).period.values
    assert (period[r < flip.item()] == 12).all() and period[r > flip.item()][0] == 24


def yearly_states(r, swing, years=6):
    """Of the daily Ricker map, in enough digits that rounding cannot grow to matter."""
    capacities = [Decimal(1 + swing * np.cos(2 * np.pi * t / 365)) for t in range(365)]
    x, states, growth = Decimal(0.5), [], 0
    with localcontext(prec=100):
        for _ in range(years):
            for capacity in capacities:
                growth += np.log(abs(1 - r * float(x)))
                x *= (Decimal(r) * (capacity - x)).exp()
            states.append(float(x))
    return states, growth


@pytest.mark.slow
@pytest.mark.parametrize("early_exit", [True, False])
def test_rounding_that_a_season_magnifies_makes_no_long_cycle(early_exit):
    over = {"r": [1.99, 2.23, 3.04], "swing": [0.1, 0.45]}
    run = dict(transient=36_500, steps=36_500, early_exit=early_exit)
    result = jp.sweep(seasonal_ricker(365), over, **run)
    for r, swing in itertools.product(*over.values()):
        (states, growth), cell = yearly_states(r, swing), result.sel(r=r, swing=swing)
        years = [lag for lag in (1, 2) if abs(states[-1] - states[-1 - lag]) < 1e-9]
        expected = ("chaotic", 0) if growth > 0 else ("periodic", 365 * years[0])
        assert (labels(cell), cell.period) == expected


def test_a_step_that_breaks_its_forcing_period_runs_as_written():
    model = jp.model(lambda x, t, trend=0.0: t % 4 + trend * t, x0=0.0, forcing_period=4)
    with pytest.warns(UserWarning, match="does not repeat after 4 steps"):
        result = jp.sweep(model, {"trend": [0, 1]}, measures=["maximum"], transient=0, steps=101)
    assert result.maximum.values.ravel().tolist() == [3, 3 + 99]


@pytest.mark.slow
def test_a_circle_just_past_its_birth_is_told_from_a_slow_spiral():
    def step(x, push=0.0):  # for a positive push, the circle's radius is its root
        return (1 + push - x @ x) * (rotation(1.0) @ x)

    model, radius = jp.model(step, x0=(0.0, 0.0)), np.sqrt(3e-5)
    result = jp.sweep(model, {"push": [3e-5, -3e-5], "x[0]": [radius, radius / 4, 4 * radius]})
    assert labels(result) == [["quasiperiodic", "unresolved", "unresolved"], ["equilibrium"] * 3]
    assert reasons(result)[0][1:] == ["slow_approach"] * 2 and result.kaplan_yorke[0, 0] == 1


@pytest.mark.slow
def test_a_population_under_noise_is_driven_only_if_it_persists():
    result = jp.sweep(noisy_ricker, {"r": [1.5, 0.3, -0.03, 3.0]}, params={"sigma": 0.1}, x0=1e-3)
    assert labels(result) == ["driven", "driven", "extinct", "chaotic"]
    assert (result.kaplan_yorke[:2] == 0).all()


def test_long_cycles_are_found_unless_max_period_forbids():
    model = jp.models.logistic()
    assert jp.sweep(model, params={"r": 3.5699}).period == 128
    short = jp.sweep(model, params={"r": 3.5699}, max_period=64)
    assert (labels(short), reasons(short)) == ("unresolved", "long_cycle")


def test_the_reasons_of_the_logistic_map():
    model = jp.models.logistic()
    assert reasons(jp.sweep(model, {"r": [3.0, 3.2]})) == ["slow_approach", "none"]
    assert reasons(jp.sweep(model, {"x": [0.5, 0.75]}, params={"r": 4})) == ["unstable_point"] * 2
    assert reasons(jp.sweep(model, params={"r": 3.9}, steps=30)) == "short_run"
    # At the end of the doublings the exponent is zero; just beyond it, too small to tell.
    weak = jp.sweep(model, params={"r": 3.5702}, transient=0, steps=256, early_exit=False)
    assert reasons(weak) in ("weak_exponent", "slow_approach")


def test_a_population_that_underflows_has_no_exponents():
    result = jp.sweep(jp.models.ricker(), {"r": [8.0, 3.0]}, x0=0.5)
    assert (labels(result), reasons(result)) == (["unresolved", "chaotic"], ["underflow", "none"])
    assert np.isnan(result.lyapunov[:, 0]).values.tolist() == [True, False]


def test_slow_growth_and_slow_decline():
    def step(x, add=0.0, b=1.0, crowding=0.0):
        return b * x / (1 + crowding * x) + add

    model = jp.model(step, x0=1.0, nonnegative=True)
    assert labels(jp.sweep(model, params={"add": 1.0})) == "diverged"
    assert labels(jp.sweep(model, params={"crowding": 1.0})) == "extinct"
    # Each looks the same for as long as it is run, but ends at an equilibrium.
    for params in ({"add": 1.0, "b": 1 - 1e-11}, {"crowding": 1.0, "b": 1 + 1e-10}):
        assert reasons(jp.sweep(model, params=params)) == "slow_approach"


@pytest.mark.slow
def test_an_infinite_slope_on_the_boundary():
    def step(x, r=0.5):
        return x[0] * jnp.exp(r * (1 - x[0]) - 0.1 * x[1] ** 0.4), 0.5 * x[1]

    result = jp.sweep(jp.model(step, x0=(0.5, 0.5)), {"r": [0.5, 0.2, 3.0]})
    assert labels(result) == ["equilibrium", "equilibrium", "chaotic"]
    assert_allclose(result["mean"][:2], [[1, 0]] * 2, atol=1e-12)
    assert_allclose(result.lyapunov[:2], np.log([[0.5, 0.5], [0.8, 0.5]]), atol=1e-3)


@pytest.mark.slow
def test_a_heteroclinic_cycle_is_named_and_never_called_chaotic():
    def step(x, a=0.8, b=1.3):
        return x * jnp.exp(0.5 * (1 - x - a * jnp.roll(x, -1) - b * jnp.roll(x, -2)))

    # May and Leonard's condition for an attracting cycle is a < 1 < b and a + b > 2.
    over = {"a": [0.8, 0.9], "b": [1.3, 1.5, 2.0]}
    result = jp.sweep(jp.model(step, x0=(0.5, 0.3, 0.2), nonnegative=True), over)
    assert np.unique(reasons(result)).tolist() == ["heteroclinic"]


@pytest.mark.slow
def test_the_circle_maps_tongue_and_angles():
    model, w = jp.models.circle_map(), np.linspace(-0.2, 0.2, 81)
    result = jp.sweep(model, {"w": w, "K": [0.5, 0.9]}, x0=0.9)
    edge = model.closed_forms["tongue_edge"](K=result.K.values)
    assert ((result.period == 1) == (np.abs(w)[:, None] < edge)).all()
    assert not np.isin(labels(result), ["extinct", "chaotic", "diverged"]).any()
    locked = result.sel(K=0.9).isel(w=slice(20, 61), state=0)
    expected = np.arcsin(2 * np.pi * locked.w / 0.9) / (2 * np.pi) % 1
    assert_allclose(locked["mean"], np.where(abs(locked.w) < 1e-9, 0, expected), atol=1e-9)


@pytest.mark.slow
def test_the_standard_map():
    model = jp.models.standard_map()
    result = jp.sweep(model, {"k": [0.5, 5.0]})
    assert labels(result) == ["quasiperiodic", "chaotic"]
    # The orbit swings about p = 0, which a range cut at zero would hide.
    low, high = (result[end].sel(k=0.5, state="p") for end in ("minimum", "maximum"))
    orbit = (jp.simulate(model, 20_000).sel(state="p") + np.pi) % (2 * np.pi) - np.pi
    assert_allclose([low, high], [orbit.min(), orbit.max()], atol=1e-3)


@pytest.mark.slow
def test_analyses_respect_an_angle():
    model = jp.models.circle_map()
    free = jp.oscillation(model, {"w": [0.1, 0.3, 0.7]}, params={"K": 0})
    assert_allclose(free.rotation_number, [0.1, 0.3, 0.7], atol=1e-6)
    found = jp.equilibria(model, params={"w": 0.0, "K": 0.5})
    assert_allclose(found.point.values.ravel(), [0.5, 0], atol=1e-9)
    basins = jp.basins(model, {"theta": np.linspace(0.01, 0.99, 50)}, params={"w": 0.0})
    assert basins.fraction.values.tolist() == [1]


def test_info_gives_the_remedy(command):
    command("atlas logistic r=3:3.2:2")
    assert "50.00% unresolved as slow_approach" in command("info atlas.zarr")
    assert "raise transient" in command("info atlas.zarr")


@pytest.mark.slow
def test_a_step_whose_derivative_is_nan():
    broken = jax.custom_jvp(lambda x: 3.9 * x * (1 - x))
    broken.defjvps(lambda change, value, x: change * jnp.nan)
    assert reasons(jp.sweep(jp.model(lambda x: broken(x), x0=0.3))) == "no_derivative"


@pytest.mark.slow
def test_a_seasonal_population_dies_at_the_rate_of_the_whole_year():
    model = jp.model(
        lambda x, t, r=0.0: x * jnp.exp(r + jnp.cos(jnp.pi * t / 2) - x), x0=1.0, forcing_period=4
    )
    result = jp.sweep(model, {"r": [-0.5, -0.02, 0.1]})
    assert labels(result) == ["extinct", "extinct", "periodic"]
    assert_allclose(result.lyapunov[:2, 0], [-0.5, -0.02])
