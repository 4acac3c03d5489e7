import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from tests.helpers import close, labels, linear_sweep

COUNTED = ("default", "steps_run")


def test_settled_cells_retire_with_exact_values():
    result = jp.sweep(jp.models.logistic(), {"r": [0.5, 2.5, 3.2, 4.5, 3.9]}, measures=COUNTED)
    assert (result.steps_run[:4] < 500).all() and result.steps_run[4] == 8000
    close(result.lyapunov[:3, 0], [np.log(0.5), np.log(0.5), np.log(4 + 6.4 - 3.2**2) / 2])
    close(result["mean"][:3, 0], [0, 0.6, 4.2 / 6.4])


def test_a_complex_pair_gets_equal_exponents():
    close(jp.sweep(jp.models.two_age(), {"r": [10]}).lyapunov[0], np.log(0.9485975495))


@pytest.mark.slow
def test_a_multiplier_lost_in_rounding_is_measured_instead():
    matrix = np.diag([0.9, 1e-20, 1e-30]) + np.diag([1.0, 1.0], -1)
    result = linear_sweep(matrix, measures=["lyapunov", "steps_run"])
    assert result.steps_run == 8000
    close(result.lyapunov, np.log(np.diag(matrix)))


def test_undecided_cells_get_more_steps_up_to_the_cap():
    options = dict(over={"r": [3.5702, 3.0]}, transient=0, steps=256, measures=COUNTED)
    model = jp.models.logistic()
    assert labels(jp.sweep(model, early_exit=False, **options)) == ["unresolved"] * 2
    longer = jp.sweep(model, max_steps=10**6, **options)
    assert labels(longer) == ["chaotic", "unresolved"]
    assert (longer.steps_run == 256 + 64 + 10**6).all()


def test_labels_agree_with_the_full_run():
    over = {"r": np.linspace(2, 60, 64), "v": np.linspace(0.01, 0.6, 64)}
    early, full = (
        jp.sweep(jp.models.two_age(), over, max_steps=4000, max_period=64, early_exit=e)
        for e in (True, False)
    )
    cycles = (early.period > 0).values & (full.lyapunov_error.max("exponent") < 0.005).values
    assert cycles.mean() > 0.45 and ((early.period != full.period).mean() < 0.001)
    assert_array_equal(early.regime.values[cycles], full.regime.values[cycles])
    assert_allclose(early.lyapunov.values[cycles], full.lyapunov.values[cycles], atol=0.003)


def test_a_users_measure_sees_every_step():
    count = jp.Measure("count", lambda step: 0, lambda n, step: n + 1, lambda n, step: n)
    result = jp.sweep(jp.models.logistic(), {"r": [2.5, 3.0, 4.5]}, measures=["regime", count])
    assert (result["count"] == 4000).all()


def test_circles_stop_early_with_the_values_of_a_long_run():
    over = {"r": np.linspace(2, 60, 12), "v": np.linspace(0.01, 0.6, 12)}
    early = jp.sweep(jp.models.two_age(), over, measures=COUNTED).stack(cell=list(over))
    long = jp.sweep(jp.models.two_age(), over, steps=400_000, early_exit=False)
    circles = early.regime == jp.Regime.QUASIPERIODIC
    stopped = (circles & (early.steps_run < 4000)).values
    assert stopped.sum() > 0.6 * circles.sum() > 20
    early, long = early.isel(cell=stopped), long.stack(cell=list(over)).isel(cell=stopped)
    width = long.maximum - long.minimum
    assert (long.regime == jp.Regime.QUASIPERIODIC).all() and (early.kaplan_yorke == 1).all()
    assert (abs(early.lyapunov - long.lyapunov) < 2 * early.lyapunov_error).all()
    assert (abs(early["mean"] - long["mean"]) < 1e-4 * width).all()
    for end in ("minimum", "maximum"):
        assert (abs(early[end] - long[end]) < 1e-3 * width).all()


@pytest.mark.slow
def test_declared_measures_stop_early_too():
    total = jp.Measure(
        "total",
        lambda step: 0.0,
        lambda total, step: total + step.weight * step.x.sum(),
        lambda total, step: total / step.count,
        kind="average",
    )
    peak = jp.Measure(
        "peak",
        lambda step: 0.0,
        lambda top, step: jnp.maximum(top, step.x[1]),
        lambda top, step: top,
        kind="extreme",
    )
    result = jp.sweep(
        jp.models.two_age(), {"r": [10, 27, 12, 33]}, measures=[*COUNTED, total, peak]
    )
    assert (result.steps_run[:3] < 4000).all() and result.steps_run[3] == 8000
    assert_allclose(result.total, result["mean"].sum("state"), rtol=1e-12)
    assert_allclose(result.peak, result.maximum[:, 1], rtol=1e-4)
