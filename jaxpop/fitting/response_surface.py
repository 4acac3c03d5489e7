"""Minimises a loss that is known only with Monte Carlo error, by fitting quadratics to it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri

from jaxpop.engine.starts import quasi_random
from jaxpop.fitting.search import Optimum

Losses = Callable[[np.ndarray], np.ndarray]  # of a row of unknowns each

BATCH = 16
_POINTS_PER_TERM = 4
_MOST_ROUNDS = 10
_WIDEST = 6.0  # standard error, on the scale without bounds, of a direction that is flat
# In standard errors:
_SPREAD = 1.3  # of the points, so that they cover the confidence region
_LONGEST_MOVE, _SHORT_MOVE = 2.5, 1.0
_USABLE = 4.0  # distance up to which an earlier round's points are used again
_CHANGE = 3.0  # factor within which the curvature must be as it was thought to be


def minimised(
    losses: Losses, centre: np.ndarray, covariance: np.ndarray, seed: int, least_rounds: int = 1
) -> Optimum:
    """`covariance` is a guess at the inverse of the curvature."""
    size = len(centre)
    if not size:
        return Optimum(centre, float(np.median(losses(np.empty((BATCH, 0))))), covariance, True)
    count = -(-_POINTS_PER_TERM * (size + 1) * (size + 2) // (2 * BATCH)) * BATCH
    points, values, settled = np.empty((0, size)), np.empty(0), 0
    for number in range(_MOST_ROUNDS):
        variances, vectors = np.linalg.eigh(covariance)
        axes = vectors * np.sqrt(np.clip(variances, 1e-24, _WIDEST**2))
        normal = ndtri(np.clip(quasi_random(count // 2, size, seed + number), 0.02, 0.98))
        fresh = centre + _SPREAD * np.r_[normal, -normal] @ axes.T
        points, values = np.r_[points, fresh], np.r_[values, losses(fresh)]
        places = np.linalg.solve(axes, (points - centre).T).T
        near = np.linalg.norm(places, axis=1) < _USABLE + np.sqrt(size) - 1
        near[-count:] = True
        level, slope, bend = _quadratic(places[near], values[near])
        curvatures, turned = np.linalg.eigh(bend)
        trusted = np.clip(curvatures, 1 / _CHANGE, _CHANGE**4)
        move = -turned @ (slope @ turned / trusted)
        distance = float(np.linalg.norm(move))
        move *= min(_LONGEST_MOVE / max(distance, 1e-300), 1)
        centre, loss = centre + axes @ move, level + slope @ move + move @ bend @ move / 2
        covariance = axes @ turned / trusted @ turned.T @ axes.T
        is_flat = np.linalg.norm(axes @ turned, axis=0) > _WIDEST / 2
        as_thought = (curvatures < _CHANGE) & ((curvatures > 1 / _CHANGE) | is_flat)
        settled += bool(distance < _SHORT_MOVE and as_thought.all())
        if settled >= least_rounds:
            break
    return Optimum(centre, float(loss), np.linalg.inv(covariance), settled > 0)


def _quadratic(places: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Its value, gradient and Hessian at zero. A filter that collapsed leaves an outlier."""
    size = places.shape[1]
    rows, columns = np.triu_indices(size)
    terms = np.c_[np.ones(len(places)), places, places[:, rows] * places[:, columns]]
    # Far up the sides the loss is neither quadratic nor well estimated.
    weights = 1 / (1 + np.maximum(values - np.quantile(values, 0.25), 0) / (4 + 2 * size))
    start = np.linalg.lstsq(terms * weights[:, None], values * weights)[0]
    found = least_squares(
        lambda c: (terms @ c - values) * weights,
        start,
        lambda _: terms * weights[:, None],
        loss="soft_l1",
    ).x
    bend = np.zeros((size, size))
    bend[rows, columns] = found[size + 1 :]
    return found[0], found[1 : size + 1], bend + bend.T
