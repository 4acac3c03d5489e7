"""The Levin-Goodyear fishery: Ricker recruitment from the eggs of many age classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

from jaxpop import blocks
from jaxpop.checks import finite_array, whole_number
from jaxpop.definition import Model
from jaxpop.models.entry import (
    NONNEGATIVE,
    POSITIVE,
    REAL,
    SURVIVAL,
    Parameter,
    entry,
    if_persisting,
    listed,
    numbered,
    state_vector,
)

SOURCE = "Levin and Goodyear (1980), in Allen (1994)"
BASS_EGGS = 1e3 * np.array(
    [0, 0, 26, 46, 110, 307, 798, 1166, 1570, 1760, 1980, 2090, 2130, 2190, 2590]
)
_K = {"K": Parameter(10.0, "(1, inf)", "factor by which older fish lay more eggs")}


def _alive(xp: Any, p: Any, size: int, lumped: bool) -> Any:
    """Fish in each class per recruit, at equilibrium; `xp` is NumPy or jax.numpy."""
    alive = xp.concatenate([xp.ones(1), xp.cumprod(p * xp.ones(size - 1))])
    return xp.concatenate([alive[:-1], alive[-1:] / (1 - p)]) if lumped else alive


def _first_loss(eggs: np.ndarray, p: Any) -> float:
    """The least ln R0 at which z^m + (L - 1) sum w[i] z^(m-i) has a root of modulus 1."""
    weights = eggs * _alive(np, p, len(eggs), False)

    def excess(L: float) -> float:
        return np.abs(np.roots([1, *((L - 1) * weights / weights.sum())])).max() - 1

    low = 2 - 1e-9  # stable at least up to 2
    while excess(high := low * 1.01) < 0:
        low = high
    return brentq(excess, low, high, xtol=1e-13)


def _fishery(
    factory: Any,
    size: int,
    eggs: Callable[..., Any],
    own: dict[str, Parameter],
    *,
    p: Any = 0.2231,
    beta: float = 1.0,
    lumped_critical_L: Callable[..., Any] | None = None,
) -> Model:
    """`eggs(xp, **own)` gives each class's eggs. With a lumped formula the last class is open."""
    lumped = lumped_critical_L is not None

    def step(x: Array, L: Any, p: Any, beta: Any, **rest: Any) -> Array:
        k = eggs(jnp, **rest)
        first_year = jnp.exp(L) / (k @ _alive(jnp, p, size, lumped))
        aged = blocks.leslie(x, k, p, p if lumped else 0.0)
        spawn = aged[:1]
        return jnp.concatenate([first_year * spawn * blocks.ricker(beta * spawn), aged[1:]])

    def equilibrium(L: Any, p: Any, beta: Any, **rest: Any) -> np.ndarray:
        alive = _alive(np, p, size, lumped)
        return if_persisting(
            np.exp(L), np.multiply.outer(L / beta, alive / (eggs(np, **rest) @ alive))
        )

    def critical_L(p: Any, L: Any, beta: Any, **rest: Any) -> Any:
        if lumped_critical_L:
            return lumped_critical_L(p, **rest)
        each = np.vectorize(lambda p: _first_loss(eggs(np, **rest), p))
        return _first_loss(eggs(np, **rest), p) if by_class else each(p)

    def p0(L: Any, p: Any, beta: Any, **rest: Any) -> Any:
        return np.exp(L) / (eggs(np, **rest) @ _alive(np, p, size, lumped))

    by_class = np.ndim(p) > 0
    defaults = {name: parameter.default for name, parameter in own.items()}
    return entry(
        factory,
        step,
        parameters={
            "L": Parameter(2.708, REAL, "ln R0, which fixes the first-year survival p0"),
            "p": Parameter(
                p, "(0, 1)" if lumped else SURVIVAL, "survival from one age to the next"
            ),
            "beta": Parameter(beta, POSITIVE, "strength of density dependence on eggs"),
            **own,
        },
        source=SOURCE,
        axes=("L=1:6:250", f"{'p[0]' if by_class else 'p'}=0.02:0.95:250"),
        x0=0.9 * equilibrium(2.708, np.asarray(p), beta, **defaults) * np.linspace(1.1, 0.9, size),
        state=numbered("n", size, 1),
        closed_forms={
            "R0": lambda L: np.exp(L),
            "p0": p0,
            "equilibrium": equilibrium,
            "critical_L": critical_L,
            "stable": lambda **params: (params["L"] > 0) & (params["L"] < critical_L(**params)),
        },
        settings={} if size <= 5 else {"exponents": 2, "transient": 2000, "steps": 2000},
    )


def _eggs_by_age(k: np.ndarray) -> dict[str, Parameter]:
    return {"k": Parameter(k, NONNEGATIVE, "eggs per fish of each age")}


@listed
def fishery(k: Any = (0.0, 1.0, 3.0, 5.0), p: Any = 0.2231) -> Model:
    """The Levin-Goodyear fishery for any egg schedule k; p is one survival, or one per age.

        P = sum k[i] ni
        n1' = p0 P exp(-beta P)
        n(i+1)' = p ni

    The equilibrium is stable for 0 < L < 2 at least, where L = ln R0.

    Args:
        k: eggs by age.
        p: survival, for all ages or for each.
    """
    eggs, survival = np.atleast_1d(finite_array("k", k)), finite_array("p", p)
    if (
        eggs.ndim > 1
        or len(eggs) < 2
        or not eggs.any()
        or survival.shape not in ((), (len(eggs) - 1,))
    ):
        raise ValueError("Give k for n >= 2 ages, not all zero, and p as one number or n - 1.")
    return _fishery(fishery, len(eggs), lambda xp, k: k, _eggs_by_age(eggs), p=survival[()])


@listed
def striped_bass() -> Model:
    """The fishery with the 15 age classes of the striped bass.

        P = sum k[i] ni
        n1' = p0 P exp(-beta P)
        n(i+1)' = p ni

    At the estimated L = 2.708 the equilibrium is unstable, with oscillations of about 7 years.
    """
    return _fishery(striped_bass, 15, lambda xp, k: k, _eggs_by_age(BASS_EGGS), beta=1e-9)


@listed
def fishery_lumped() -> Model:
    """The fishery with eggs (1, K, K, ...), so that all fish past the first year are one class.

    P = n1 + K n2
    n1' = p0 P exp(-beta P)
    n2' = p (n1 + n2)
    """

    def critical_L(p: Any, K: Any) -> Any:
        mu = (K - 1) * p
        gain = np.minimum(1 / mu, np.where(mu < 1, (1 + p) / (1 - mu), np.inf))
        return 1 + gain * (1 + mu) / (1 - p)

    return _fishery(
        fishery_lumped, 2, lambda xp, K: xp.stack([1.0, K]), _K, lumped_critical_L=critical_L
    )


@listed
def fishery_delayed() -> Model:
    """The fishery with eggs (0, 1, K, K, ...): the lumped model with breeding a year later.

    P = n2 + K n3
    n1' = p0 P exp(-beta P)
    n2' = p n1
    n3' = p (n2 + n3)
    """

    def critical_L(p: Any, K: Any) -> Any:
        mu = (K - 1) * p
        torus = (np.sqrt((1 + p * mu) ** 2 + 4 * mu**2) - 1 - p * mu) / (2 * mu**2)
        gain = np.minimum(torus, np.where(mu > 1, (1 + p) / (mu - 1), np.inf))
        return 1 + gain * (1 + mu) / (1 - p)

    return _fishery(
        fishery_delayed, 3, lambda xp, K: xp.stack([0.0, 1.0, K]), _K, lumped_critical_L=critical_L
    )


@listed
def fishery_truncated(j: int = 3) -> Model:
    """The fishery with eggs (0, 1, K, ..., K^(j-1)): j breeding ages, after which fish die.

    P = sum k[i] ni
    n1' = p0 P exp(-beta P)
    n(i+1)' = p ni

    Args:
        j: the number of breeding ages.
    """
    j = whole_number("j", j, 2, 100)

    def eggs(xp: Any, K: Any) -> Any:
        return xp.stack([0.0, *(K**i for i in range(j))])

    return _fishery(fishery_truncated, j + 1, eggs, _K)


@listed
def fishery_exponential() -> Model:
    """The fishery with eggs (1, K, K^2, ...), which reduces to one equation if K p < 1.

        P' = p0 P exp(-beta P) + K p P,   p0 = e^L (1 - K p)

    The equilibrium flips at L = 2 / (1 - K p). Cells with K p >= 1 are infeasible.
    """

    def step(P: Array, L: Any, p: Any, K: Any, beta: Any) -> Array:
        first_year = jnp.where(K * p < 1, jnp.exp(L) * (1 - K * p), jnp.nan)
        return first_year * P * blocks.ricker(beta * P) + K * p * P

    def critical_L(p: Any, K: Any) -> Any:
        return np.where(K * p < 1, 2 / (1 - K * p), np.nan)

    return entry(
        fishery_exponential,
        step,
        parameters={
            "L": Parameter(2.708, REAL, "ln R0"),
            "p": Parameter(0.05, SURVIVAL, "survival from one age to the next"),
            "beta": Parameter(1.0, POSITIVE, "strength of density dependence on eggs"),
            **_K,
        },
        source=SOURCE,
        axes=("L=1:10:500", "p=0.001:0.08:500"),
        x0=1.0,
        state=["P"],
        closed_forms={
            "R0": lambda L: np.exp(L),
            "equilibrium": lambda L, beta: if_persisting(np.exp(L), state_vector(L / beta)),
            "critical_L": critical_L,
            "stable": lambda L, p, K: (L > 0) & (L < critical_L(p, K)),
        },
    )
