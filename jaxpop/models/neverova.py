"""Neverova, Revutskaya and Frisman: two age classes with density-dependent birth."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.definition import Model
from jaxpop.models.entry import (
    ADULT_SURVIVAL,
    NONNEGATIVE,
    POSITIVE,
    SURVIVAL,
    Parameter,
    entry,
    if_persisting,
    listed,
    state_vector,
)

SOURCE = (
    "Neverova, Revutskaya and Frisman, Dynamic modes of population with a simple age structure "
    "under limitation of birth rate"
)
_V = Parameter(0.1, ADULT_SURVIVAL, "adult survival")


def _step(x: Array, a: Any, s: Any, v: Any, alpha: Any, beta: Any) -> Array:
    births = a * blocks.ricker(alpha * x[0] + beta * x[1])
    return blocks.leslie(x, jnp.stack([0.0, births]), s, v)


def _equilibrium(a: Any, s: Any, v: Any, alpha: Any, beta: Any) -> np.ndarray:
    R0 = a * s / (1 - v)
    adults = np.log(R0) / (beta + alpha * (1 - v) / s)
    return if_persisting(R0, state_vector((1 - v) * adults / s, adults))


def _flip_r(v: Any, young: Any, old: Any = 1.0) -> Any:
    """The two effects on births enter only through their ratio, b = young / old."""
    B = old - v * young
    return np.where(
        young > B, (1 - v) * np.exp(2 * v * (young + B) / ((young - B) * (1 - v))), np.inf
    )


def _torus_r(v: Any, young: Any, old: Any = 1.0) -> Any:
    B = old - v * young
    return np.where(B > 0, (1 - v) * np.exp((2 - v) * (young + B) / (B * (1 - v))), np.inf)


def _critical_r(v: Any, young: Any, old: Any = 1.0) -> Any:
    return np.minimum(_flip_r(v, young, old), _torus_r(v, young, old))


@listed
def two_age() -> Model:
    """Juveniles and adults, both of which depress the birth rate (scaled).

        X' = r Y exp(-b X - Y)
        Y' = X + v Y

    Stability ends in a Neimark-Sacker bifurcation, or in a flip if b > (2 + v) / (2 + v + v^2).
    """
    return entry(
        two_age,
        lambda x, r, v, b: _step(x, r, 1.0, v, b, 1.0),
        parameters={
            "r": Parameter(20.0, POSITIVE, "offspring per adult that mature, at low density"),
            "v": _V,
            "b": Parameter(
                0.2, NONNEGATIVE, "a juvenile's effect on births, relative to an adult's"
            ),
        },
        source=SOURCE + ", eq. 2",
        axes=["r=2:60:1000", "v=0.01:0.6:1000"],
        x0=(1.0, 1.0),
        state=["juveniles", "adults"],
        closed_forms={
            "R0": lambda r, v: r / (1 - v),
            "equilibrium": lambda r, v, b: _equilibrium(r, 1.0, v, b, 1.0),
            "flip_r": lambda v, b: _flip_r(v, b),
            "neimark_sacker_r": lambda v, b: _torus_r(v, b),
            "critical_r": lambda v, b: _critical_r(v, b),
            "stable": lambda r, v, b: (r > 1 - v) & (r < _critical_r(v, b)),
        },
    )


@listed
def two_age_original() -> Model:
    """two_age in its original parameters, which allow beta = 0.

        x' = a y exp(-alpha x - beta y)
        y' = s x + v y

    For beta > 0 this is two_age with r = a s and b = alpha / (beta s). For beta = 0 the flip is
    subcritical, and unbounded oscillations exist for a s > 1 - v^2.
    """

    def critical_a(s: Any, v: Any, alpha: Any, beta: Any) -> Any:
        return _critical_r(v, alpha, beta * s) / s

    return entry(
        two_age_original,
        _step,
        parameters={
            "a": Parameter(20.0, POSITIVE, "offspring per adult at low density"),
            "s": Parameter(1.0, SURVIVAL, "juvenile survival"),
            "v": _V,
            "alpha": Parameter(1.0, NONNEGATIVE, "the juveniles' effect on births"),
            "beta": Parameter(5.0, NONNEGATIVE, "the adults' effect on births"),
        },
        source=SOURCE + ", eq. 1",
        axes=["a=0.5:100:500:log", "beta=0:3:500"],
        x0=(1.0, 1.0),
        state=["juveniles", "adults"],
        closed_forms={
            "R0": lambda a, s, v: a * s / (1 - v),
            "equilibrium": _equilibrium,
            "critical_a": critical_a,
            "stable": lambda a, s, v, alpha, beta: (
                (a * s > 1 - v) & (a < critical_a(s, v, alpha, beta))
            ),
        },
    )
