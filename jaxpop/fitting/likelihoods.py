"""How counts scatter about a model's prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy


class Score(NamedTuple):
    log_likelihood: Array
    residuals: Array  # standardised
    dispersion: Array  # for each observed series


class Likelihood(NamedTuple):
    """`score(counts, predicted, used, log_size)`, on (observation, series) arrays."""

    score: Callable[[Array, Array, Array, Array], Score]
    profiled: bool  # each series' dispersion is solved for, and not searched
    searched: bool = False


def _normal_after(
    transform: Callable[[Array], Array], log_slope: Callable[[Array], Array]
) -> Likelihood:
    """Normal on a transformed scale. With the slope it is a density of counts, so AIC compares."""

    def score(counts: Array, predicted: Array, used: Array, _: Array) -> Score:
        errors = jnp.where(used, transform(counts) - transform(predicted), 0)
        number = jnp.maximum(used.sum(0), 1)
        size = jnp.where(used, transform(counts) ** 2, 0).sum(0) / number
        variance = (errors**2).sum(0) / number + 1e-18 * (
            1 + size
        )  # a series may be fitted exactly
        densities = log_slope(counts) - (jnp.log(2 * jnp.pi * variance) + 1) / 2
        return Score(
            jnp.where(used, densities, 0).sum(), errors / jnp.sqrt(variance), jnp.sqrt(variance)
        )

    return Likelihood(score, profiled=True)


def _poisson(counts: Array, predicted: Array, used: Array, _: Array) -> Score:
    densities = xlogy(counts, predicted) - predicted - gammaln(counts + 1)
    residuals = (counts - predicted) / jnp.sqrt(predicted)
    return Score(jnp.where(used, densities, 0).sum(), residuals, jnp.full(counts.shape[1], jnp.nan))


def _negative_binomial(counts: Array, predicted: Array, used: Array, log_size: Array) -> Score:
    size = 1 / (jnp.exp(-log_size) + 1e-6)  # bounded, since Poisson data would send it to infinity
    ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
    densities = (
        ways - size * jnp.log1p(predicted / size) + xlogy(counts, predicted / (predicted + size))
    )
    residuals = (counts - predicted) / jnp.sqrt(predicted + predicted**2 / size)
    return Score(jnp.where(used, densities, 0).sum(), residuals, size)


LIKELIHOODS = {
    "lognormal": _normal_after(jnp.log, lambda counts: -jnp.log(counts)),
    "sqrt_normal": _normal_after(
        jnp.sqrt, lambda counts: -jnp.log(4 * jnp.maximum(counts, 0.125)) / 2
    ),
    "poisson": Likelihood(_poisson, profiled=False),
    "negative_binomial": Likelihood(_negative_binomial, profiled=False, searched=True),
}
