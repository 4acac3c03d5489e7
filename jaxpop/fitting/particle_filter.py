"""The bootstrap particle filter: the likelihood of counts from a model with noise of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.iterate import repeat
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import Cell
from jaxpop.fitting.likelihoods import LIKELIHOODS
from jaxpop.fitting.objectives import Inputs

_SETTLING = 16  # steps that give the particles a plausible structure before the first census
_ROW = 16
_LEAST_DENSITY = -1e6  # in logs, so that a lost particle has a weight, though none to speak of


class Filtered(NamedTuple):
    """Over (replicate, time), and then series or state."""

    log_likelihood: Array
    effective_particles: Array
    predicted: Array
    residuals: Array
    states: Array


def first_censuses(inputs: Inputs, likelihood: str) -> np.ndarray:
    """In each replicate, the time of the first count that says how large the population is."""
    telling = inputs.seen & ((inputs.counts > 0) | (not LIKELIHOODS[likelihood].positive))
    return np.where(telling.any((1, 2)), telling.any(2).argmax(1), telling.shape[1])


@dataclass(frozen=True)
class ParticleFilter:
    problem: Problem
    likelihood: str
    particles: int
    known_start: bool  # else particles are drawn about the first census, which is not scored

    def __call__(
        self, values: Array, dispersion: Array, inputs: Inputs, firsts: Array, key: Array
    ) -> Filtered:
        def replicate(row: tuple[Array, ...]) -> Filtered:
            counts, seen, first, key = row
            return self._series(
                values, dispersion, inputs._replace(counts=counts, seen=seen), first, key
            )

        keys = jax.random.split(key, len(firsts))
        return jax.lax.map(replicate, (inputs.counts, inputs.seen, firsts, keys))

    def _series(
        self, values: Array, dispersion: Array, inputs: Inputs, first: Array, key: Array
    ) -> Filtered:
        problem, noise, count = self.problem, LIKELIHOODS[self.likelihood], self.particles
        stream_key, start_key, resampling_key = jax.random.split(key, 3)
        # Noise belongs to a place among the particles, so copies of one part again at once.
        streams = jax.random.bits(stream_key, (count, 2), np.uint32)

        def advance(x: Array, t: Array, streams: Array = streams) -> Array:
            def one(x: Array, stream: Array) -> Array:
                return problem.system(inputs.fixed, Cell(values, stream)).advance(x, t)

            return jax.vmap(one)(x, streams)

        start = jnp.tile(inputs.fixed.x0, (count, 1))
        if not self.known_start:
            settled = repeat(_SETTLING, lambda t, x: advance(x, t, ~streams), start)
            start = self._about_the_census(settled, dispersion, inputs, first, start_key)

        def census(x: Array, row: tuple[Array, ...]) -> tuple[Array, Filtered]:
            number, counts, seen, offset = row
            x = jnp.where(number == first, start, x)
            used = seen & (number >= first + (not self.known_start))
            states = problem.model._natural(x)
            means = noise.feasible(states @ inputs.weights.T)
            logs = jnp.where(used, noise.density(counts, means, dispersion), 0).sum(1)
            logs = jnp.where(logs > _LEAST_DENSITY, logs, _LEAST_DENSITY)
            weights = jnp.exp(logs - logs.max())
            total, predicted = weights.sum(), jnp.nanmean(means, 0)
            # In units of the counts' own noise, to which the particles' scatter is then added.
            scatter = jnp.nanvar(noise.residual(means, predicted, dispersion), 0)
            residuals = noise.residual(counts, predicted, dispersion) / jnp.sqrt(1 + scatter)
            found = Filtered(
                logs.max() + jnp.log(total / count),
                total**2 / (weights**2).sum(),
                jnp.where(used, predicted, jnp.nan),
                jnp.where(used, residuals, jnp.nan),
                jnp.where(number >= first, weights @ jnp.nan_to_num(states) / total, jnp.nan),
            )
            return advance(
                x[_ancestors(weights / total, offset)], inputs.first_step + number
            ), found

        length = len(inputs.counts)
        offsets = jax.random.uniform(resampling_key, (length,))
        return jax.lax.scan(
            census, start, (jnp.arange(length), inputs.counts, inputs.seen, offsets)
        )[1]

    def _about_the_census(
        self, x: Array, dispersion: Array, inputs: Inputs, first: Array, key: Array
    ) -> Array:
        """Moves each particle so that what is counted of it could have given the first census."""
        model, noise = self.problem.model, LIKELIHOODS[self.likelihood]
        counts, weights = inputs.counts[first], inputs.weights * inputs.seen[first][:, None]
        counts = jnp.where(noise.positive & (counts == 0), 0.5, counts)
        wanted = noise.behind(counts, jax.random.normal(key, (len(x), len(counts))), dispersion)
        x, start = model._natural(x), model._natural(inputs.fixed.x0)
        if not noise.positive:
            x = jnp.where(jnp.isfinite(x), x, start)
            return model._held(x + (wanted - x @ weights.T) @ jnp.linalg.pinv(weights).T)
        usable = jnp.isfinite(x).all(1, keepdims=True) & (x > 0).all(1, keepdims=True)
        x = jnp.where(usable, x, jnp.where(start > 0, start, 1))
        counted = weights.any(1)
        ratios = jnp.where(counted, jnp.log(wanted / jnp.where(counted, x @ weights.T, 1)), 0)
        # A state that no series counts is scaled as the others are on average.
        shares = jnp.where((weights > 0).any(0), weights > 0, counted[:, None])
        return model._held(x * jnp.exp(ratios @ shares / shares.sum(0)))


def _ancestors(weights: Array, offset: Array) -> Array:
    """Systematic resampling, by counting in place of a search."""
    count = len(weights)
    ends = jnp.floor(_running_sums(weights)[:-1] * count + offset).astype(np.int32)
    return _running_sums(jnp.zeros(count).at[ends].add(1, mode="drop")).astype(np.int32)


def _running_sums(values: Array) -> Array:
    """By a product with a triangle of ones, which on a CPU is quicker than `cumsum`."""
    rows = jnp.pad(values, (0, -len(values) % _ROW)).reshape(-1, _ROW) @ np.tri(_ROW).T
    return (rows + (jnp.cumsum(rows[:, -1]) - rows[:, -1])[:, None]).ravel()[: len(values)]
