"""Draws parameters in proportion to how well they fit.

Where the likelihood is quadratic, that is a t distribution about the estimate. Elsewhere it is the
posterior under Jeffreys's prior, which does not depend on how the model's parameters are written,
and which for a linear regression is that same t distribution.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

from jaxpop.fitting.bounds import Bounds

Local = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # losses, and Fisher's information

_ROUNDS, _PER_ROUND, _MOST_IN_THE_LAST = 4, 1024, 2**15
_COMPONENTS, _TAILS = 128, 4  # of the proposal; and their degrees of freedom
_LONGEST = np.array([1.5, 0.5, 0.1])  # steps along a ridge, since it may curve
_FLAT_PRIOR, _FLAT_REACH = 1e-3, 3.0  # for a direction that the counts say nothing about


def from_the_curvature(
    fitted: xr.Dataset, freedom: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """A parameter at its bound is half normal, with its interval's end as that quantile."""
    bounds, estimate = Bounds(*fitted.valid_range.values.T, 1.0), fitted.estimate.values  # type: ignore[call-arg]
    centre, correlation = bounds.free(estimate), np.nan_to_num(fitted.correlation.values)
    np.fill_diagonal(correlation, 1)
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(fitted.standard_error.values / bounds.slope(centre))
    scatter = rng.multivariate_normal(0 * centre, correlation, draws)
    if np.isfinite(freedom):
        scatter /= np.sqrt(rng.chisquare(freedom, (draws, 1)) / freedom)
    values = np.where(fitted.identifiable, bounds.bounded(centre + spread * scatter), estimate)
    quantile = stats.t.ppf((1 + fitted.attrs["level"]) / 2, freedom)
    for i in np.flatnonzero(~fitted.identifiable.values & ~stuck(fitted)):
        low, high = fitted.interval.values[i]
        if low == bounds.low[i] and high == bounds.high[i]:
            values[:, i] = rng.uniform(low, high, draws)
        elif np.isinf(high):  # what has a scale here is its reciprocal
            values[:, i] = bounds.low[i] + (low - bounds.low[i]) * quantile / np.abs(scatter[:, i])
        else:
            reach = low + high - 2 * (near := min(low, high, key=lambda e: abs(e - estimate[i])))
            values[:, i] = near + reach * np.abs(scatter[:, i]) / quantile
    return np.clip(values, np.nextafter(bounds.low, np.inf), np.nextafter(bounds.high, -np.inf))


def stuck(fitted: xr.Dataset) -> np.ndarray:
    """The parameters to which neither the curvature nor an interval gives a scale."""
    (low, high), least = fitted.interval.values.T, fitted.valid_range.values[:, 0]
    has_scale = np.isfinite(least) & ((low > least) | np.isfinite(high)) | np.isfinite(high - low)
    return ~fitted.identifiable.values & ~has_scale


def from_the_likelihood(
    local: Local, ridge: np.ndarray, centre: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Rows of unknowns, and how many independent ones they are worth.

    This is population Monte Carlo. Each round is proposed about points of the one before, and
    about those of the `ridge`, so that no part of that is lost.
    """
    losses, information = local(ridge)
    is_finite = np.isfinite(losses) & np.isfinite(information).all((1, 2))
    places, shapes = ridge, along = ridge[is_finite], information[is_finite]
    for count in [*[_PER_ROUND] * _ROUNDS, int(np.clip(4 * draws, _PER_ROUND, _MOST_IN_THE_LAST))]:
        points, proposed = _propose(places, shapes, count, rng)
        losses, information = local(points)
        is_finite = np.isfinite(losses) & np.isfinite(information).all((1, 2))
        information[~is_finite] = 0
        flat = (_FLAT_PRIOR / (1 + ((points - centre) / _FLAT_REACH) ** 2)) ** 2
        prior = np.linalg.slogdet(information + flat[..., None] * np.eye(len(centre)))[1] / 2
        logs = np.where(is_finite & np.isfinite(prior), prior - losses - proposed, -np.inf)
        weights = np.exp(logs - logsumexp(logs))
        # A few heavy points must not take over the next proposal.
        tempered = np.minimum(weights, 8 / _COMPONENTS)
        chosen = rng.choice(count, 3 * _COMPONENTS // 4, p=tempered / tempered.sum())
        kept = rng.choice(len(ridge), _COMPONENTS // 4)
        places, shapes = np.r_[points[chosen], ridge[kept]], np.r_[information[chosen], along[kept]]
    evenly = (np.arange(draws) + rng.random()) / draws
    picks = np.minimum(np.searchsorted(np.cumsum(weights), evenly), count - 1)
    return points[rng.permutation(picks)], float(1 / (weights**2).sum())


def _propose(
    places: np.ndarray, information: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points from a mixture of t distributions, and its log density less a constant."""
    values, vectors = np.linalg.eigh(information)
    roots = np.sqrt(np.abs(values) + np.resize(_LONGEST, len(places))[:, None] ** -2)
    which, size = rng.integers(len(places), size=count), places.shape[1]
    steps = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
    points = places[which] + np.einsum("nij,nj->ni", vectors[which], steps / roots[which])
    logs = [
        np.log(root).sum()
        - (_TAILS + size) / 2 * np.log1p((((points - place) @ axes * root) ** 2).sum(1) / _TAILS)
        for place, axes, root in zip(places, vectors, roots, strict=True)
    ]
    return points, logsumexp(logs, axis=0)
