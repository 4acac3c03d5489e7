"""How far a population can run ahead of its asymptotic growth, or fall behind, from any start."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar

from jaxpop.checks import whole_number
from jaxpop.matrices import perron
from jaxpop.matrices.stacks import Row, fault_of, for_each, stack_of

_VARIABLES = {
    "reactivity": ((), "largest size after one step"),
    "first_step_attenuation": ((), "smallest size after one step"),
    "maximal_amplification": ((), "largest size at any time"),
    "maximal_attenuation": ((), "smallest size at any time"),
    "upper_inertia": ((), "largest size in the long run"),
    "lower_inertia": ((), "smallest size in the long run"),
    "kreiss": ((), "Kreiss bound, which the maximal amplification is at least"),
    "envelope": (("time", "stage"), "size after starting with one individual in each stage"),
    "growth_rate": ((), "asymptotic growth factor per step"),
    "notes": ((), "why a value is NaN"),
}
_SETTLED = 1e-12  # relative change over a turn of the life cycle
_BLOCK, _MOST_BLOCKS = 512, 2048  # steps at a time, up to about a million
_LOG_DISTANCES = np.linspace(-16, 10, 53)  # from the unit circle, where the resolvent is tried


def transients(
    matrix: Any, *, steps: int = 50, params: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Bounds on a population's total size over all starts, relative to asymptotic growth.

    All refer to the matrix over its growth rate, and to starts with a total of 1. The extremes
    are reached by starts that have everyone in one stage.

    Args:
        matrix: a matrix (columns are "from"), a stack of them, or a model, linearised at zero.
        steps: the length of `envelope`. The bounds themselves hold for all time.
        params: a model's parameters.

    Returns:
        The largest and smallest sizes after one step, `reactivity` and `first_step_attenuation`; at
        any time, `maximal_amplification` and `maximal_attenuation`; and in the long run,
        `upper_inertia` and `lower_inertia`. `kreiss` is the Kreiss bound. `envelope` is the size at
        each `time` from each `stage`. Also `growth_rate`, and `notes` on any value that is NaN.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.transients([[0, 3], [0.5, 0.5]])
        >>> round(float(found.reactivity), 4), round(float(found.upper_inertia), 4)
        (2.3333, 1.8)
    """
    stack, fault = stack_of(matrix, params)
    steps = whole_number("steps", steps, 1, 10_000)
    times = {"time": np.arange(steps + 1)}
    return for_each(
        matrix, stack.shape, _VARIABLES, lambda i: _bounds(stack[i], fault, steps), times
    )


def _sizes(matrix: np.ndarray, steps: int) -> np.ndarray:
    """The column sums of each power, from the 0th."""
    sums = [np.ones(len(matrix))]
    for _ in range(steps):
        sums.append(sums[-1] @ matrix)
    return np.array(sums)


def _bounds(matrix: np.ndarray, fault: str, steps: int) -> Row:
    if fault := fault or fault_of(matrix):
        return {"notes": fault}
    root, right, left = perron.perron(matrix)
    if root == 0:
        return {
            "growth_rate": 0.0,
            "notes": "the growth rate is zero, so nothing is relative to it",
        }
    matrix = matrix / root
    sizes = _sizes(matrix, max(steps, _BLOCK))
    row: Row = dict(growth_rate=root, envelope=sizes[: steps + 1], notes="")
    row |= dict(reactivity=sizes[1].max(), first_step_attenuation=sizes[1].min())
    if not (extremes := _extremes(matrix, sizes[1 : _BLOCK + 1])):
        return row | {"notes": "the sizes do not settle, so they may have no bound"}
    lowest, highest, last, turn = extremes
    limits = last if right is None or left is None else left * right.sum() / (left @ right)
    row |= dict(maximal_attenuation=min(lowest, limits.min()), kreiss=max(_kreiss(matrix), 1))
    row["maximal_amplification"] = max(highest, limits.max())
    if turn == 1 or right is not None:  # then `limits` is the mean in the long run
        row["kreiss"] = max(row["kreiss"], limits.max())
    if turn > 1:
        return row | {"notes": f"the sizes cycle with period {turn}, so there is no inertia"}
    return row | dict(upper_inertia=limits.max(), lower_inertia=limits.min())


def _extremes(matrix: np.ndarray, block: np.ndarray) -> tuple[float, float, np.ndarray, int] | None:
    """Over all time: the least and the most, a late row of sizes, and the period of those."""
    leap, lowest, highest = np.linalg.matrix_power(matrix, _BLOCK), np.inf, 0.0
    for _ in range(_MOST_BLOCKS):
        lowest, highest = min(lowest, block.min()), max(highest, block.max())
        changes = np.abs(block[-2::-1] - block[-1]).max(1) / block[-1].max()
        if (changes < _SETTLED).any():
            # A damped swing returns more closely after a turn than after a step, but not by much.
            return lowest, highest, block[-1], int(np.argmax(changes < _SETTLED**0.5)) + 1
        block = block @ leap
    return None


def _kreiss(matrix: np.ndarray) -> float:
    def bound(log_distance: float) -> float:
        distance, ones = np.exp(log_distance), np.ones(len(matrix))
        return distance * np.linalg.solve(np.diag(ones + distance) - matrix.T, ones).max()

    values = list(map(bound, _LOG_DISTANCES))
    best = int(np.argmax(values))
    around = _LOG_DISTANCES[[max(best - 1, 0), min(best + 1, len(values) - 1)]]
    return max(values[best], -minimize_scalar(lambda s: -bound(s), bounds=around).fun)
