"""Predicts across missing counts, by an extended Kalman filter whose counts are exact.

The noise of each step in a gap is carried on by the model's Jacobian, so a count after the gap
weighs only as much as it can be predicted. All of this is on the likelihood's own scale.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.fitting.likelihoods import Likelihood

_WIDEST = 1e30  # a variance; under chaos a long gap would overflow it


class Forecast(NamedTuple):
    """Each is (time, series)."""

    predicted: Array  # given all earlier counts, and those of earlier series at this time
    inflation: Array  # its variance, over that of a single step
    filtered: Array  # the counts, with their gaps filled


def predictable(seen: np.ndarray | Array) -> np.ndarray | Array:
    """The counts, as (replicate, time, series), that come after a whole census."""
    whole = seen.all(2, keepdims=True)
    return seen & (whole.cumsum(1) > whole)


def has_gaps(seen: np.ndarray) -> bool:
    return bool((predictable(seen)[:, 1:] & ~seen[:, :-1].all(2, keepdims=True)).any())


def forecast(
    advance: Callable[[Array, Array], Array],
    noise: Likelihood,
    dispersion: Array,
    counts: Array,
    seen: Array,
    times: Array,
) -> Forecast:
    """For one replicate. `advance` takes one time's series to the next one's."""
    used = predictable(seen[None])[0]
    is_needed = (seen.all(1).cumsum() > 0) & (used.any(1)[::-1].cumsum()[::-1] > used.any(1))
    typical = noise.transform(counts[seen.all(1).argmax()])

    def step(belief: tuple[Array, Array, Array], row: tuple[Array, ...]) -> tuple[tuple, Forecast]:
        (mean, covariance, own), (count, is_seen, is_needed, t) = belief, row
        means, variances = [], []
        for i, value in enumerate(exact := noise.transform(count)):
            means.append(mean[i])
            variances.append(variance := jnp.maximum(covariance[i, i], own[i]))
            gain = jnp.where(is_seen[i], covariance[i] / variance, 0)
            mean = mean + gain * (value - mean[i])
            covariance = covariance - jnp.outer(gain, covariance[i])
        mean = jnp.where(is_seen, exact, mean)
        found = Forecast(
            noise.inverse(jnp.stack(means)), jnp.stack(variances) / own, noise.inverse(mean)
        )

        def moved(mean: Array) -> tuple[Array, Array]:
            predicted = noise.feasible(advance(noise.inverse(mean), t))
            return noise.transform(predicted), predicted

        # Outside the counts nothing is run on, where it could overflow.
        slopes, predicted = jax.jacfwd(moved, has_aux=True)(jnp.where(is_needed, mean, typical))
        slopes = jnp.where(is_needed & ~is_seen, slopes, 0)
        carried, own = slopes @ covariance @ slopes.T, noise.variance(predicted, dispersion)
        carried *= _WIDEST / jnp.maximum(jnp.trace(carried), _WIDEST)
        return (noise.transform(predicted), carried + jnp.diag(own), own), found

    start = typical, jnp.eye(len(typical)), jnp.ones(len(typical))
    return jax.lax.scan(step, start, (counts, seen, is_needed, times))[1]
