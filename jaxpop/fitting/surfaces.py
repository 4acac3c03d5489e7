"""The likelihood over a grid of fitted parameters."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from jaxpop.atlas.grid import Grid
from jaxpop.atlas.schema import attributes
from jaxpop.checks import unknown
from jaxpop.definition import Model
from jaxpop.engine.devices import precision
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Estimator, along_the_ridge
from jaxpop.fitting.resumption import fitted_estimator, fitted_problem, setup_of
from jaxpop.fitting.search import Optimum
from jaxpop.fitting.state_space import StateSpace

MOST_CELLS = 10**5
_FURTHEST_SHIFT = 3.0  # on the scale without bounds: a straight ridge is not trusted beyond


def likelihood_surface(model: Model, fitted: xr.Dataset, over: Mapping[str, Any]) -> xr.Dataset:
    """The log likelihood over a grid of fitted parameters, with the others at their best.

    After a particle fit the others follow the straight ridge through the estimate, and each cell is
    one run of the filter. So it has that run's Monte Carlo error, and is too low far away.

    Args:
        model: the one that was fitted.
        fitted: the result of `jp.fit`.
        over: values for one or more of the fitted parameters, as in `sweep`.

    Returns:
        `log_likelihood`; `deviance`, twice its fall from the fit's; and `confidence`, the level of
        the smallest joint region that holds the cell.

    Examples:
        >>> import jaxpop as jp
        >>> model, counts = jp.models.ricker(), [20, 66, 180, 185, 190, 212, 195, 199, 207, 196]
        >>> surface = jp.likelihood_surface(model, jp.fit(model, counts), {"K": [150, 200]})
        >>> (surface.confidence < 0.95).values.tolist()
        [False, True]
    """
    facts = getattr(fitted, "attrs", {})
    problem = fitted_problem(
        model, fitted, x0=json.loads(facts.get("x0", "null")), seed=facts.get("seed", 0)
    )
    estimator, bounds = fitted_estimator(problem, fitted)
    setup, grid = setup_of(fitted), Grid(over)
    if not grid.names or grid.size > MOST_CELLS:
        raise ValueError(f"over must give at least one axis, and at most {MOST_CELLS:,} cells.")
    for name, axis in grid.axes.items():
        if name not in problem.varied:
            raise unknown("fitted parameter", name, problem.varied)
        low, high = fitted.valid_range.sel(parameter=name).values
        if not (low <= axis.min() and axis.max() <= high):
            raise ValueError(f"{name} was fitted between {low:g} and {high:g}; stay within that.")
    held = [problem.varied.index(name) for name in grid.names]
    values = np.stack(np.meshgrid(*grid.axes.values(), indexing="ij"), -1).reshape(grid.size, -1)
    own = Bounds(*(part[held] for part in bounds))
    places = own.free(
        np.clip(values, np.nextafter(own.low, np.inf) + 1e-100, np.nextafter(own.high, -np.inf))
    )
    best = Optimum(np.array(setup["optimum"]), setup["loss"], np.array(setup["hessian"]), True)
    with precision("float64"):
        if isinstance(estimator, StateSpace):
            shifts = along_the_ridge(best, held, places) - best.unknowns
            points = best.unknowns + np.clip(shifts, -_FURTHEST_SHIFT, _FURTHEST_SHIFT)
            points[:, held] = places
            losses = estimator.losses(points)
        else:
            losses = _profiled(estimator, best, held, places, grid.shape)
    deviance = 2 * (losses.reshape(grid.shape) - best.loss)
    variables = {
        "log_likelihood": (float(fitted.log_likelihood) - deviance / 2, "log likelihood"),
        "deviance": (deviance, "deviance"),
        "confidence": (stats.chi2.cdf(deviance, len(held)), "confidence level"),
    }
    return xr.Dataset(
        {name: (grid.names, a, {"long_name": text}) for name, (a, text) in variables.items()},
        grid.axes,
        attributes(
            {"analysis": "likelihood_surface", **problem.describe(), "level": facts["level"]}
        ),
    )


def _profiled(
    estimator: Estimator, best: Optimum, held: list[int], places: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Outwards from the estimate, each cell starting from its best neighbour's optimum."""
    indices = np.indices(shape).reshape(len(shape), -1).T
    centre = indices[np.abs(places - best.unknowns[held]).sum(1).argmin()]
    found: dict[tuple[int, ...], tuple[float, np.ndarray]] = {}
    for cell in np.argsort(np.abs(indices - centre).sum(1), kind="stable"):
        around = (
            indices[cell] + np.r_[np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)]
        )
        known = [found[key] for key in map(tuple, around) if key in found]
        start = min(known, key=lambda pair: pair[0], default=(0, best.unknowns))[1].copy()
        start[held] = places[cell]
        optimum = estimator.profile(best, start, held)
        found[tuple(indices[cell])] = optimum.loss, optimum.unknowns
    return np.array([found[tuple(index)][0] for index in indices])
