"""Confidence intervals, from the curvature at the optimum or from the profile likelihood."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import stats

from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Estimator, Report, along_the_ridge
from jaxpop.fitting.search import Optimum

_FURTHEST = 12.0  # on the scale without bounds; a profile still level here reaches the range's end
_EXACT, _NOISY = 1e-7, 0.15  # relative miss of the cutoff's root at which the search ends
_MOST_TRIES = 30


def wald(best: Optimum, bounds: Bounds, report: Report, level: float) -> dict[str, Any]:
    """Wald intervals on the unbounded scale, so that they stay within the valid ranges."""
    count, hessian, freedom = len(bounds.low), best.hessian, report.freedom
    inflation = report.observations / freedom or 1
    others = np.linalg.pinv(hessian[count:, count:], 1e-12, hermitian=True)
    information = (
        hessian[:count, :count] - hessian[:count, count:] @ others @ hessian[count:, :count]
    )
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-12)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    flat = values < 1e-7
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

    interval = bounds.bounded(
        free + np.outer([-1, 1], stats.t.ppf((1 + level) / 2, freedom) * np.nan_to_num(spread))
    ).T
    interval[~identifiable] = np.column_stack([bounds.low, bounds.high])[~identifiable]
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
        "identifiable": ("parameter", identifiable),
        "correlation": (pair, correlation),
        "confidence_region": ((*pair, "vertex"), outline),
        "valid_range": (("parameter", "end"), np.column_stack([bounds.low, bounds.high])),
    }


def cutoff(report: Report, level: float) -> float:
    """The fall in log likelihood at an interval's end; exact for a linear regression."""
    square = stats.t.ppf((1 + level) / 2, report.freedom) ** 2
    if report.observations:
        return report.observations / 2 * np.log1p(square / report.freedom)
    return square / 2


def profile_intervals(
    estimator: Estimator, best: Optimum, bounds: Bounds, fall: float
) -> tuple[np.ndarray, bool]:
    """Each parameter's (low, high); and whether a profile came upon a better optimum."""
    count = len(bounds.low)
    variances = np.diag(np.linalg.pinv(best.hessian, 1e-12, hermitian=True))[:count]
    reach = np.clip(np.sqrt(2 * fall * np.abs(variances)), 1e-9, 1)
    linear = ~np.isfinite(bounds.low) & ~np.isfinite(bounds.high)
    distances, lowest = np.empty((2, count)), best.loss
    for (end, sign), i in itertools.product(enumerate((-1, 1)), range(count)):
        furthest = np.exp(_FURTHEST) if linear[i] else _FURTHEST
        distances[end, i], seen = _distance(estimator, best, i, sign * reach[i], fall, furthest)
        lowest = min(lowest, seen)
    ends = bounds.bounded(best.unknowns[:count] + np.array([[-1], [1]]) * np.nan_to_num(distances))
    ends = np.where(np.isnan(distances), [bounds.low, bounds.high], ends)
    return ends.T, lowest < best.loss - (fall if estimator.is_noisy else 0.01)


def _distance(
    estimator: Estimator, best: Optimum, index: int, first: float, fall: float, furthest: float
) -> tuple[float, float]:
    """To where the profile has fallen so far, or NaN; and the lowest loss on the way.

    The root of the fall is nearly linear in the distance, so it is interpolated.
    """
    inside, outside = (0.0, 0.0), None  # (distance, root of the share of the fall)
    distance, near, lowest = abs(first), best, best.loss
    for _ in range(_MOST_TRIES):
        value = best.unknowns[[index]] + np.copysign(distance, first)
        found = estimator.profile(best, along_the_ridge(near, [index], value), [index])
        root, lowest = np.sqrt(max(found.loss - best.loss, 0) / fall), min(lowest, found.loss)
        if abs(root - 1) < (_NOISY if estimator.is_noisy else _EXACT):
            return distance / root, lowest
        if root > 1:
            outside = distance, min(root, 4)
        elif distance >= furthest:
            return np.nan, lowest
        else:
            inside, near = (distance, root), found._replace(hessian=best.hessian)
        if outside is None:
            distance = min(distance / max(root, 0.3), furthest)
            continue
        width, share = outside[0] - inside[0], (1 - inside[1]) / (outside[1] - inside[1])
        distance = inside[0] + width * share
        if width < (_NOISY if estimator.is_noisy else _EXACT) * distance:
            break
    return distance, lowest
