"""Correlation, box-counting and information dimensions, from the orbit alone."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy.special import entr

from jaxpop.atlas.execute.jobs import Execution
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.plan import TRANSIENT
from jaxpop.atlas.schema import Variable
from jaxpop.attractors.from_orbits import analyse_orbits, moving_entries
from jaxpop.checks import run_length
from jaxpop.definition import Model

PAIRS_PER_POINT = 32
_SEPARATION = 64  # steps between the points of a pair, so that nearness in time does not count
Fit = tuple[float, tuple[float, float], float]  # dimension, range of sizes, R²
_KINDS = ("correlation", "box", "information")
_UNDEFINED: Fit = (np.nan, (np.nan, np.nan), np.nan)


def fractal_dimensions(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = TRANSIENT,
    steps: int = 20_000,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Estimate each attractor's dimension from `steps` points, as a check on Kaplan-Yorke.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: points of each orbit to use.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        `correlation_dimension`, `box_dimension` and `information_dimension`. A finite set has 0.
        NaN means too few points for a scaling range of a factor of 3.

        `correlation_range`, `box_range` and `information_range` are the sizes that were fitted,
        relative to the orbit's extent. `correlation_fit`, `box_fit` and `information_fit` are R² of
        those lines.

    Examples:
        >>> import jaxpop as jp
        >>> round(jp.fractal_dimensions(jp.models.henon()).correlation_dimension.item(), 1)
        1.2
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    transient, steps = run_length(transient, steps, least=1000)
    variables = {}
    for kind in _KINDS:
        variables[f"{kind}_dimension"] = Variable(problem.dtype, f"{kind} dimension")
        variables[f"{kind}_range"] = Variable(problem.dtype, "sizes fitted", {"end": 2})
        variables[f"{kind}_fit"] = Variable(problem.dtype, "R² of the fit")
    settings = {"analysis": "fractal_dimensions", "transient": transient, "steps": steps}
    return analyse_orbits(
        grid, problem, (transient, steps), _analyse, variables, settings, execution
    )


def _analyse(orbits: np.ndarray) -> dict[str, np.ndarray]:
    fits = [_fits(orbit) for orbit in orbits]
    return {
        f"{kind}_{part}": np.array([cell[i][j] for cell in fits])
        for i, kind in enumerate(_KINDS)
        for j, part in enumerate(("dimension", "range", "fit"))
    }


def _fits(orbit: np.ndarray) -> tuple[Fit, ...]:
    if not np.isfinite(orbit).all():
        return (_UNDEFINED,) * len(_KINDS)
    late = orbit[len(orbit) * 3 // 4 :]
    moving = moving_entries(late)
    points = (orbit[:, moving] - orbit[:, moving].min(0)) / np.ptp(orbit[:, moving], axis=0)
    if not moving.any() or (np.abs(points[-len(late) : -1] - points[-1]).max(1) < 1e-9).sum() >= 3:
        return ((0.0, *_UNDEFINED[1:]),) * len(_KINDS)
    return _correlation(points), *_boxes(points)


@functools.lru_cache(maxsize=2)
def _partners(count: int) -> np.ndarray:
    """For each point, some others at random. Fixed lags would see few distances on a circle."""
    lags = np.random.default_rng(0).integers(
        _SEPARATION, count - _SEPARATION, (PAIRS_PER_POINT, count)
    )
    return ((np.arange(count) + lags) % count).astype(np.int32)


def _correlation(points: np.ndarray) -> Fit:
    partners = _partners(len(points))
    squares = np.zeros(partners.shape, np.float32)
    for entry in points.T.astype(np.float32):
        squares += (entry.take(partners) - entry) ** 2
    # From 100 pairs, for counting noise, to 2% of all pairs, before the attractor's outline shows.
    most = int(0.02 * squares.size)
    nearest = np.sort(np.partition(squares.ravel(), most)[:most])
    ranks = np.geomspace(100, most, 16).astype(int)
    return _line(np.sqrt(nearest[ranks - 1].astype(float)), ranks, 1)


def _boxes(points: np.ndarray) -> tuple[Fit, Fit]:
    """From the number of boxes that the orbit visits, and from the entropy of its visits."""
    keys = np.random.default_rng(0).integers(1, 2**62, points.shape[1])
    sizes, counts, entropies = [], [], []
    for divisions in np.round(2 ** np.arange(3, 16, 0.5)):
        boxes = np.sort(np.minimum(points * divisions, divisions - 1).astype(np.int64) @ keys)
        visits = np.diff(np.r_[-1, np.flatnonzero(np.diff(boxes)), len(boxes) - 1])
        count = len(visits)
        if count > len(points) / 12:  # beyond this, boxes that the orbit has not yet visited matter
            break
        sizes.append(1 / divisions)
        counts.append(count)
        entropies.append(entr(visits / len(points)).sum())
    fitted = np.array(sizes[-8:])
    return _line(fitted, np.array(counts[-8:]), -1), _line(fitted, np.exp(entropies[-8:]), -1)


def _line(sizes: np.ndarray, counts: np.ndarray, sign: int) -> Fit:
    if len(sizes) < 3 or not sizes.max() >= 2.8 * sizes.min() > 0:
        return _UNDEFINED
    x, y = np.log(sizes), np.log(counts)
    return sign * np.polyfit(x, y, 1)[0], (sizes.min(), sizes.max()), np.corrcoef(x, y)[0, 1] ** 2
