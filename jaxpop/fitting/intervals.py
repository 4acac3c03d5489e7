"""Confidence intervals, from the curvature at the optimum or from the profile likelihood."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Estimator, Report
from jaxpop.fitting.profiles import SIDES, Profiles
from jaxpop.fitting.search import SAME_OPTIMUM, Optimum

# Eigenvalues of the information, scaled to a diagonal of ones:
_FLAT = 1e-7  # rounding, so there is no curvature
_RIDGE = 0.01  # two parameters would have a correlation of 0.99
_TAKES_PART = 0.05  # a parameter's squared share in such a direction


class Intervals(NamedTuple):
    variables: dict[str, Any]
    ridges: list[list[int]]  # parameters that act only together
    fitting: list[Optimum]  # points that fit; none if the curvature served throughout
    better: Optimum | None  # an optimum that a profile came upon


class Directions(NamedTuple):
    """Of the information on the parameters, once it is scaled to a diagonal of ones."""

    scale: np.ndarray
    values: np.ndarray
    vectors: np.ndarray


def intervals(
    estimator: Estimator,
    optima: list[Optimum],
    bounds: Bounds,
    report: Report,
    level: float,
    method: str,
    largest_count: float,
) -> Intervals:
    """Whatever the method, what has no curvature to speak of is profiled."""
    best, count, fall = optima[0], len(bounds.low), cutoff(report, level)
    directions = _directions(best, count)
    variables, reaches = wald(best, directions, bounds, report, level)
    profiles = Profiles(estimator, optima, bounds, fall, np.log(max(largest_count, 1)))
    wanted = np.flatnonzero(np.isnan(reaches)).tolist()
    is_checked = estimator.is_quick and (method == "auto" or bool(wanted))
    for i in np.flatnonzero(~np.isnan(reaches)).tolist():
        if method == "profile" or is_checked and not profiles.is_quadratic(i, reaches[i]):
            wanted.append(i)
    if wanted or is_checked:
        profiles.follow(wanted, reaches)
    ends, valid = variables["interval"][1], variables["valid_range"][1]
    level_at = np.zeros((count, 2), bool)
    for (i, side), end in profiles.ends.items():
        own = Bounds(*(np.broadcast_to(part, count)[i] for part in bounds))
        which = SIDES.index(side)
        ends[i, which] = valid[i, which] if np.isinf(end.place) else own.bounded(end.place)
        level_at[i, which] = end.is_level
    sides = level_at @ np.array(SIDES)
    is_lost = level_at.any(1) | (ends == valid).all(1) | np.isnan(reaches)
    ridges = _ridges(directions, is_lost)
    is_lost |= np.isin(range(count), [i for group in ridges for i in group])
    variables["identifiable"] = "parameter", ~is_lost
    variables["bound"] = "parameter", np.select([sides < 0, sides > 0], valid.T, np.nan)
    variables["profiled"] = "parameter", np.isin(range(count), [i for i, _ in profiles.ends])
    for name in ("standard_error", "correlation", "confidence_region"):
        variables[name][1][is_lost] = np.nan
    for name in ("correlation", "confidence_region"):
        variables[name][1][:, is_lost] = np.nan
    is_bettered = profiles.lowest.loss < best.loss - (fall if estimator.is_noisy else SAME_OPTIMUM)
    fitting = profiles.inside if profiles.ends else []
    return Intervals(variables, ridges, fitting, profiles.lowest if is_bettered else None)


def _directions(best: Optimum, count: int) -> Directions:
    own, mixed = best.hessian[:count, :count], best.hessian[:count, count:]
    information = (
        own - mixed @ np.linalg.pinv(best.hessian[count:, count:], 1e-12, hermitian=True) @ mixed.T
    )
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-12)
    return Directions(scale, *np.linalg.eigh(information / np.outer(scale, scale)))


def _ridges(directions: Directions, is_lost: np.ndarray) -> list[list[int]]:
    """Each parameter that is not pinned down, with those that can make up for it."""
    level = directions.vectors[:, directions.values < _RIDGE]
    labels = connected_components(np.abs(level @ level.T) > _TAKES_PART)[1]
    groups = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels[is_lost]))
    return [group for group in groups if len(group) > 1]


def wald(
    best: Optimum, directions: Directions, bounds: Bounds, report: Report, level: float
) -> tuple[dict[str, Any], np.ndarray]:
    """Wald intervals, and their half widths on the unbounded scale, which keeps them in range."""
    count, freedom = len(bounds.low), report.freedom
    inflation = report.observations / freedom or 1
    scale, values, vectors = directions
    flat = values < _FLAT
    covariance = (
        inflation
        * (vectors[:, ~flat] / values[~flat])
        @ vectors[:, ~flat].T
        / np.outer(scale, scale)
    )
    free, spread = best.unknowns[:count], np.sqrt(np.diag(covariance))
    unbounded = ~np.isfinite(bounds.low) & ~np.isfinite(bounds.high)
    identifiable = ((vectors[:, flat] ** 2).sum(1) < 1e-3) & (spread < np.where(unbounded, 1e3, 5))
    covariance *= np.outer(identifiable, identifiable)
    spread = np.where(identifiable, spread, np.nan)

    reaches = stats.t.ppf((1 + level) / 2, freedom) * spread
    interval = bounds.bounded(free + np.outer(SIDES, np.nan_to_num(reaches))).T
    with np.errstate(invalid="ignore"):
        correlation = covariance / np.outer(spread, spread)
    # The outline of the joint region of each pair: this parameter's coordinate at each vertex.
    opening = (
        np.sign(np.subtract.outer(range(count), range(count)))
        * np.arccos(np.clip(correlation, -1, 1))
        / 2
    )
    waves = np.cos(np.linspace(0, 2 * np.pi, 97)[:, None, None] + opening.T)
    outline = bounds.bounded(free + np.sqrt(stats.chi2.ppf(level, 2)) * spread * waves).T
    pair = ("parameter", "against")
    return {
        "estimate": ("parameter", bounds.bounded(free)),
        "standard_error": ("parameter", bounds.slope(free) * spread),
        "interval": (("parameter", "end"), interval),
        "correlation": (pair, correlation),
        "confidence_region": ((*pair, "vertex"), outline),
        "valid_range": (("parameter", "end"), np.column_stack([bounds.low, bounds.high])),
    }, reaches


def cutoff(report: Report, level: float) -> float:
    """The fall in log likelihood at an interval's end; exact for a linear regression."""
    square = stats.t.ppf((1 + level) / 2, report.freedom) ** 2
    if report.observations:
        return report.observations / 2 * np.log1p(square / report.freedom)
    return square / 2
