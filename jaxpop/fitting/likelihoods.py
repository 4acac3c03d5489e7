"""How counts scatter about a model's prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy

_LEAST = 1e-12  # a prediction of zero would have no likelihood
_LARGEST_SIZE = 1e6  # of a negative binomial, which Poisson data would send to infinity

Rule = Callable[[Array, Array, Array], Array]


class Score(NamedTuple):
    log_likelihood: Array
    residuals: Array  # standardised
    dispersion: Array  # for each observed series


class Likelihood(NamedTuple):
    """`density` (its log) and `residual` take counts, predictions and each series' dispersion.

    `behind(counts, normal, dispersion)` is a prediction from which the counts lie about as far as
    the standard normal numbers say. After `transform` the counts are about normal, with
    `variance(predictions, dispersion)`.
    """

    density: Rule
    residual: Rule
    behind: Rule
    dispersion: Literal["spread", "size"] | None
    transform: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    variance: Callable[[Array, Array], Array]
    positive: bool = True

    @property
    def profiled(self) -> bool:
        """Given the predictions, each series' dispersion can be solved for."""
        return self.dispersion == "spread"

    def feasible(self, predicted: Array) -> Array:
        return jnp.maximum(predicted, _LEAST) if self.positive else predicted

    def from_log(self, logs: Array, series: int) -> Array:
        if self.dispersion is None:
            return jnp.full(series, jnp.nan)
        return jnp.exp(logs) if self.profiled else 1 / (jnp.exp(-logs) + 1 / _LARGEST_SIZE)

    def score(
        self,
        counts: Array,
        predicted: Array,
        used: Array,
        log_sizes: Array,
        inflation: Array | None = None,
    ) -> Score:
        """On (observation, series) arrays. `inflation` multiplies each count's variance."""
        if self.profiled:
            unit = jnp.ones(()) if inflation is None else jnp.sqrt(inflation)
            errors, sizes = (
                jnp.where(used, self.residual(counts, about, unit) ** 2, 0).sum(0)
                / jnp.maximum(used.sum(0), 1)
                for about in (predicted, jnp.ones(()))
            )
            dispersion = jnp.sqrt(errors + 1e-18 * (1 + sizes))  # a series may be fitted exactly
            own = dispersion * unit
        else:
            own = dispersion = self.from_log(log_sizes, counts.shape[1])
        densities = self.density(counts, predicted, own)
        residuals = self.residual(counts, predicted, own)
        if inflation is not None and not self.profiled:  # the negative binomial of that variance
            excess = (4 * self.variance(predicted, own) * inflation - 1) / predicted
            wider = _negative_binomial(counts, predicted, 1 / (excess + 1 / _LARGEST_SIZE))
            densities = jnp.where(inflation > 1, wider, densities)
            residuals /= jnp.sqrt(inflation)
        return Score(jnp.where(used, densities, 0).sum(), residuals, dispersion)


def _normal_after(
    transform: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    log_slope: Callable[[Array], Array],
    positive: bool = True,
) -> Likelihood:
    """Normal on a transformed scale. With the slope it is a density of counts, so AIC compares."""

    def residual(counts: Array, predicted: Array, spread: Array) -> Array:
        return (transform(counts) - transform(predicted)) / spread

    def density(counts: Array, predicted: Array, spread: Array) -> Array:
        constant = log_slope(counts) - jnp.log(2 * jnp.pi * spread**2) / 2
        return constant - residual(counts, predicted, spread) ** 2 / 2

    def behind(counts: Array, normal: Array, spread: Array) -> Array:
        return inverse(transform(counts) + spread * normal)

    def variance(predicted: Array, spread: Array) -> Array:
        return jnp.broadcast_to(spread**2, predicted.shape)

    return Likelihood(density, residual, behind, "spread", transform, inverse, variance, positive)


def _negative_binomial(counts: Array, predicted: Array, size: Array) -> Array:
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    return ways - size * jnp.log1p(predicted / size) + xlogy(counts, predicted / (predicted + size))


def _behind_counts(counts: Array, normal: Array, size: Array | float) -> Array:
    return counts * jnp.exp(normal * jnp.sqrt(1 / counts + 1 / size))


LIKELIHOODS = {
    "lognormal": _normal_after(jnp.log, jnp.exp, lambda counts: -jnp.log(counts)),
    "sqrt_normal": _normal_after(
        jnp.sqrt, jnp.square, lambda counts: -jnp.log(4 * jnp.maximum(counts, 0.125)) / 2
    ),
    "normal": _normal_after(jnp.positive, jnp.positive, jnp.zeros_like, positive=False),
    "poisson": Likelihood(
        lambda counts, mean, _: xlogy(counts, mean) - mean - gammaln(counts + 1),
        lambda counts, mean, _: (counts - mean) / jnp.sqrt(mean),
        lambda counts, normal, _: _behind_counts(counts, normal, jnp.inf),
        None,
        jnp.sqrt,
        jnp.square,
        lambda mean, _: jnp.full_like(mean, 1 / 4),
    ),
    "negative_binomial": Likelihood(
        _negative_binomial,
        lambda counts, mean, size: (counts - mean) / jnp.sqrt(mean + mean**2 / size),
        _behind_counts,
        "size",
        jnp.sqrt,
        jnp.square,
        lambda mean, size: (1 + mean / size) / 4,
    ),
}
