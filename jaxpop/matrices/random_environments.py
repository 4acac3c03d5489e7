"""The derivatives of the stochastic growth rate, by Tuljapurkar's formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.checks import run_length, whole_number
from jaxpop.matrices.growth import REPLICATES, chances_of
from jaxpop.matrices.inputs import MATRIX_DIMS
from jaxpop.matrices.stacks import Row, fault_of, for_each
from jaxpop.matrices.vital_rates import BY_PARAMETER, built

_MOST_NUMBERS = 2**27  # of the simulated structures, which are all kept
_VARIABLES = {
    "growth_rate": ((), "stochastic growth factor per step"),
    "sensitivity": (MATRIX_DIMS, "derivative of the growth rate by an entry of every matrix"),
    "elasticity": (MATRIX_DIMS, "proportional sensitivity, summing to 1"),
    "elasticity_error": (MATRIX_DIMS, "standard error of the elasticity"),
    "elasticity_to_mean": (MATRIX_DIMS, "the part that comes from the entry's mean"),
    "elasticity_to_spread": (MATRIX_DIMS, "the part that comes from its standard deviation"),
    **BY_PARAMETER,
    "notes": ((), "why a value is NaN"),
}


def stochastic_sensitivity(
    matrices: Any,
    probabilities: Any = None,
    *,
    params: Mapping[str, Any] | None = None,
    transient: int = 500,
    steps: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """How growth under matrices drawn at random responds to each rate, from 32 simulated sequences.

    Args:
        matrices: one for each environment, or a stack of such lists; or a function of keyword
            parameters that returns them, as for `growth_sensitivity`.
        probabilities: each matrix's chance (by default equal), or a Markov matrix P[next, now].
        params: a function's parameters, in place of its defaults.
        transient: steps discarded at each end of a sequence.
        steps: steps measured in each.
        seed: fixes the sequences.

    Returns:
        The stochastic `growth_rate`, its `sensitivity` and `elasticity` to each entry, and
        `elasticity_error`. `elasticity_to_mean` and `elasticity_to_spread` are its two parts.
        For a function, `parameter_sensitivity` and `parameter_elasticity`. Also `notes`.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.stochastic_sensitivity([[[0, 2], [0.5, 0.5]], [[0, 4], [0.5, 0.5]]])
        >>> round(float(found.elasticity.sum()), 6)
        1.0
    """
    source = built(matrices, params)
    stack, (transient, steps) = source.stack, run_length(transient, steps)
    if stack.ndim < 3:
        raise ValueError(f"matrices has shape {stack.shape}; give a list of square matrices.")
    if (total := steps + 2 * transient) * REPLICATES * stack.shape[-1] > _MOST_NUMBERS:
        most = _MOST_NUMBERS // (REPLICATES * stack.shape[-1])
        raise ValueError(f"steps + 2 * transient can be up to {most:,} for this size; use fewer.")
    random = np.random.default_rng(whole_number("seed", seed, 0))
    drawn = _environments(chances_of(probabilities, stack.shape[-3]), total, random)
    measured = slice(transient, transient + steps)

    def one(index: tuple[int, ...]) -> Row:
        own = stack[index]
        if fault := fault_of(own):
            return {"notes": fault}
        with np.errstate(invalid="ignore", divide="ignore"):
            log_rate, by_run = _derivatives(own, drawn, measured)
        if not np.isfinite(by_run).all():
            return {"growth_rate": 0.0, "notes": "some sequences leave no population"}
        slopes, rate, elasticities = np.zeros_like(stack), np.exp(log_rate), (by_run * own).sum(1)
        slopes[index] = by_run.mean(0)
        shares = np.bincount(drawn[measured].ravel(), minlength=len(own)) / drawn[measured].size
        to_mean = slopes[index].sum(0) * np.tensordot(shares, own, 1)
        by_parameter = source.pull_back(slopes)
        return dict(
            growth_rate=rate,
            sensitivity=rate * slopes[index].sum(0),
            elasticity=elasticities.mean(0),
            elasticity_error=elasticities.std(0, ddof=1) / np.sqrt(REPLICATES),
            elasticity_to_mean=to_mean,
            elasticity_to_spread=elasticities.mean(0) - to_mean,
            parameter_sensitivity=rate * by_parameter,
            parameter_elasticity=by_parameter * source.values,
            notes="",
        )

    shape = (*stack.shape[:-3], *stack.shape[-2:])
    return for_each(matrices, shape, _VARIABLES, one, {"parameter": source.names})


def _environments(chances: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
    """(time, replicate)."""
    limits = np.broadcast_to(chances.cumsum(0).T, (len(chances),) * 2)[:, :-1]
    drawn = np.zeros((steps + 1, REPLICATES), int)
    for t, draws in enumerate(random.random((steps, REPLICATES, 1))):
        drawn[t + 1] = (draws >= limits[drawn[t]]).sum(1)
    return drawn[1:]


def _derivatives(stack: np.ndarray, drawn: np.ndarray, measured: slice) -> tuple[float, np.ndarray]:
    """The log growth rate, and in each replicate its derivative by each entry of each matrix."""

    def walk(matrices: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.full((len(order) + 1, REPLICATES, stack.shape[-1]), 1 / stack.shape[-1])
        growth = np.empty(order.shape)
        for t, now in enumerate(order):
            x[t + 1] = (matrices[now] @ x[t, ..., None])[..., 0]
            growth[t] = x[t + 1].sum(1)
            x[t + 1] /= growth[t, :, None]
        return x, growth

    structure, growth = walk(stack, drawn)
    value = walk(stack.mT, drawn[::-1])[0][-2::-1]  # just after each step
    value = (value / (growth * (value * structure[1:]).sum(2))[..., None])[measured]
    before, now = structure[:-1][measured].swapaxes(0, 1), drawn[measured]
    by_matrix = [
        (value * (now == k)[..., None]).transpose(1, 2, 0) @ before for k in range(len(stack))
    ]
    return float(np.log(growth[measured]).mean()), np.stack(by_matrix, 1) / len(now)
