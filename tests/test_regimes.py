import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from tests.helpers import labels, linear_sweep, noisy_ricker, rotation, two_age_first_loss

GOLDEN = np.pi * (np.sqrt(5) - 1)


def logistic(*r, **options):
    return jp.sweep(jp.models.logistic(), {"r": list(r)}, **options)


def test_the_table_of_neverova_figure_2():
    table = [
        (10, -0.0528, -0.0528, 0, "equilibrium", 1),
        (12, 0, -0.0389, 1, "quasiperiodic", 0),
        (20, 0, -0.0880, 1, "quasiperiodic", 0),
        (22, -0.0137, -0.0137, 0, "periodic", 7),
        (25, 0.020, -0.005, 2, "chaotic", 0),
        (26, 0.044, -0.012, 2, "chaotic", 0),
        (27, -0.1060, -0.2369, 0, "periodic", 10),
        (30, -0.0576, -0.1737, 0, "periodic", 20),
        (33, 0.049, -0.105, 1.5, "chaotic", 0),
        (35, -0.2648, -0.6985, 0, "periodic", 3),
    ]
    model = jp.models.two_age()
    # At r = 33 the exponents give 1.47, so the sampling error must be well under 0.02.
    result = jp.sweep(model, {"r": [row[0] for row in table]}, transient=10_000, steps=4_000_000)
    for r, first, second, dimension, regime, period in table:
        cell, chaos = result.sel(r=r), regime == "chaotic"
        assert_allclose(cell.lyapunov, [first, second], atol=0.01 if chaos else 0.001)
        assert_allclose(cell.kaplan_yorke, dimension, atol=0.05 if chaos else 0)
        assert (labels(cell), cell.period) == (regime, period)
    assert jp.sweep(model, {"r": [30]}, x0=(16, 1)).period == 3


def test_the_two_age_atlas():
    over = {"r": np.linspace(2, 60, 160), "v": np.linspace(0.01, 0.6, 160)}
    atlas = jp.sweep(jp.models.two_age(), over)
    margin = over["r"][:, None] / two_age_first_loss(0.2, over["v"])
    regime = atlas.regime.values
    assert (regime == jp.Regime.UNRESOLVED).mean() < 0.01
    assert (margin[regime == jp.Regime.EQUILIBRIUM] < 1).all()
    assert (regime[margin < 0.995] == jp.Regime.EQUILIBRIUM).all()
    assert (regime[margin < 1] != jp.Regime.QUASIPERIODIC).all()
    circles = atlas.kaplan_yorke.values[regime == jp.Regime.QUASIPERIODIC]
    assert circles.size > 5000 and (circles == 1).all()


def test_the_logistic_map():
    result = logistic(0.5, 2.99, 2.9995, 3.0005, 3.2, 3.5, 3.566, 3.835, 3.9)
    assert labels(result) == ["extinct", *["equilibrium"] * 2, *["periodic"] * 5, "chaotic"]
    assert result.period.values.tolist() == [0, 1, 1, 2, 2, 4, 16, 3, 0]


@given(exponent=st.floats(-9, -1), transient=st.integers(0, 3000), steps=st.integers(1, 3000))
def test_slow_alternation_never_gets_a_wrong_label(exponent, transient, steps):
    result = logistic(3 - 10**exponent, 3 + 10**exponent, transient=transient, steps=steps)
    below, above = zip(labels(result), result.period.values, strict=True)
    assert below in [("equilibrium", 1), ("unresolved", 0)]
    assert above in [("periodic", 2), ("unresolved", 0)]


@pytest.mark.slow
@given(exponent=st.floats(-7, -2), angle=st.floats(0.05, 3.1))
def test_a_slow_spiral_is_not_quasiperiodic(exponent, angle):
    matrix = np.diag([1, 5]) @ rotation(angle) @ np.diag([1, 0.2]) * (1 - 10**exponent)
    label = labels(linear_sweep(matrix, x0=(1, 0)))
    assert label == "equilibrium" or (label == "unresolved" and exponent < -3.5)


@pytest.mark.slow
@given(exponent=st.floats(-9, -2), transient=st.integers(0, 40_000), steps=st.integers(64, 4000))
def test_creeping_near_a_growth_rate_of_one_is_not_quasiperiodic(exponent, transient, steps):
    # R0 is the scale: 0.1 of the newborns mature, and each adult has 10 young in its life.
    model = jp.models.from_matrix([[0, 0, 2], [0.5, 0.5, 0], [0, 0.1, 0.8]])
    over = {"fecundity_scale": [1 - 10**exponent, 1 + 10**exponent]}
    found = labels(jp.sweep(model, over, transient=transient, steps=steps))
    assert found[0] in ("extinct", "unresolved") and found[1] in ("equilibrium", "unresolved")
    assert "unresolved" not in found or exponent < -5 or steps < 256


def test_neutral_rotations():
    assert labels(linear_sweep(rotation(GOLDEN), x0=(1, 0))) == "quasiperiodic"
    assert linear_sweep(rotation(np.pi / 2).round(), x0=(1, 0)).period == 4


@pytest.mark.slow
def test_rounding_noise_in_an_entry_that_tends_to_zero_is_no_cycle():
    def step(x, angle=1.0):
        c, s = 0.9 * jnp.cos(angle), 0.9 * jnp.sin(angle)
        return 1 - c + c * x[0] - s * x[1], s * x[0] - s + c * x[1]

    result = jp.sweep(jp.model(step, x0=(3, 1)), {"angle": np.linspace(0.1, 3, 64)})
    assert set(labels(result)) == {"equilibrium"}


def test_blowing_up_is_diverged_and_spoils_no_neighbour():
    mixed, clean = logistic(3.2, 4.5, 3.9), logistic(3.2, 3.9)
    assert (labels(mixed)[1], mixed.period[1]) == ("diverged", 0)
    assert np.isnan(mixed.lyapunov[1]).all() and np.isnan(mixed["mean"][1]).all()
    assert mixed.isel(r=[0, 2]).equals(clean)


def test_growth_without_overflow_is_diverged_but_a_slow_recovery_is_not():
    growing = linear_sweep(np.diag([0.5, 1.01]), x0=(1, 1))
    assert labels(growing) == "diverged"
    assert_allclose(growing.lyapunov[0], np.log(1.01))
    assert labels(logistic(1.005, x0=1e-30, early_exit=False)) == ["unresolved"]
    assert labels(logistic(1.005, x0=1e-30)) == ["equilibrium"]


def test_landing_on_an_unstable_point():
    assert labels(logistic(4.0, x0=0.5)) == ["unresolved"]
    assert labels(logistic(4.0, x0=0.75)) == ["unresolved"]
    assert labels(linear_sweep(np.diag([0.5, 1.1]))) == "unresolved"


def test_a_cycle_longer_than_the_limit_gets_no_period():
    result = logistic(3.5, 3.566, max_period=8)
    assert (labels(result), result.period.values.tolist()) == (["periodic", "unresolved"], [4, 0])


def test_infeasible():
    def step(x, harvest=0.0, shift=0.0):
        return 2 * jnp.sqrt(x - shift) - harvest

    model = jp.model(step, x0=1.0, nonnegative=True)
    result = jp.sweep(model, {"harvest": [0, 3], "shift": [0, 2]})
    assert labels(result) == [["equilibrium", "infeasible"], ["infeasible", "infeasible"]]


@pytest.mark.slow
def test_a_crash_to_1e_minus_30_is_not_extinction():
    result = jp.sweep(jp.models.ricker(), {"r": [-0.1, -0.001, 4.9, 5.5, 9.0]})
    assert labels(result)[:2] == ["extinct", "extinct"]
    assert (result.minimum[2:4] < 1e-18).all() and result.minimum[3] < 1e-30
    assert set(labels(result)[2:4]) <= {"chaotic", "periodic"}
    assert labels(result)[4] == "unresolved"  # underflows to 0, from which it would recover


@pytest.mark.slow
def test_extinction_where_the_step_is_undefined_at_zero():
    def step(x, b=0.5):
        births = b * 2 * x[0] * x[1] / (x[0] + x[1])
        return births + 0.1 * x[0], births + 0.2 * x[1]

    assert labels(jp.sweep(jp.model(step, x0=(1, 1), nonnegative=True))) == "extinct"


def test_hyperchaos():
    model = jp.model(lambda x: 3.9 * x * (1 - x), x0=(0.2, 0.3))
    result = jp.sweep(model)
    assert (labels(result), result.kaplan_yorke) == ("hyperchaotic", 2)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1e-9, 1e-9), (1e9, 1e9), (1e9, 1e-9), (1e-6, 1e3)])
def test_units_change_no_label(units):
    plain = jp.models.two_age()
    scaled = jp.model(lambda x, r=1.0, u=(1.0, 1.0): u * plain(x / u, r=r), x0=(1, 1))
    over = {"r": [0.5, 10, 11.4, 12, 20, 22, 26, 27, 30, 33, 35]}
    expected, result = jp.sweep(plain, over), jp.sweep(scaled, over, params={"u": units}, x0=units)
    assert labels(result) == labels(expected) and "unresolved" not in labels(result)
    assert_array_equal(result.period, expected.period)
    error = np.hypot(result.lyapunov_error, expected.lyapunov_error)
    assert (abs(result.lyapunov - expected.lyapunov) < 3 * error).all()


def test_periodic_forcing():
    def step(x, t, amplitude=0.0, length=3.0):
        return x * jnp.exp(1 + amplitude * jnp.cos(2 * jnp.pi * t / length) - x)

    result = jp.sweep(jp.model(step, x0=0.5), {"amplitude": [0, 0.3], "length": [3, 12, np.pi]})
    assert result.period.values.tolist() == [[1, 1, 1], [3, 12, 0]]
    assert labels(result)[1] == ["periodic", "periodic", "driven"]


@pytest.mark.slow
def test_noise():
    result = jp.sweep(noisy_ricker, {"sigma": [0, 0.02], "r": [-0.2, 1.5, 3.0]})
    assert labels(result) == [
        ["extinct", "equilibrium", "chaotic"],
        ["extinct", "driven", "chaotic"],
    ]


@pytest.mark.slow
def test_float32():
    result = jp.sweep(jp.models.two_age(), {"r": [0.5, 10, 12, 27, 33, 35]}, dtype="float32")
    assert result.lyapunov.dtype == np.float32
    assert result.period.values.tolist() == [0, 1, 0, 10, 0, 3]
    assert [labels(result)[i] for i in (0, 2, 4)] == ["extinct", "quasiperiodic", "chaotic"]
    assert_allclose(result.lyapunov[-1], [-0.2648, -0.6985], atol=0.001)
