"""Textbook maps."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.models.entry import (
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    REAL,
    Parameter,
    entry,
    if_persisting,
    listed,
    state_vector,
)


@listed
def logistic() -> Model:
    """The logistic map.

        x' = r x (1 - x)

    Above r = 4 almost every orbit leaves [0, 1] and diverges.
    """
    return entry(
        logistic,
        lambda x, r: r * x * (1 - x),
        parameters={"r": Parameter(3.7, NONNEGATIVE, "growth factor at low density")},
        source="May (1976)",
        axes=["r=2.5:4:2000"],
        x0=0.3,
        nonnegative=False,
        closed_forms={
            "R0": lambda r: r,
            "equilibrium": lambda r: if_persisting(r, state_vector(1 - 1 / r)),
            "stable": lambda r: (r > 1) & (r < 3),
        },
    )


@listed
def threshold_harvest() -> Model:
    """A Ricker population, of which a share of the excess over a threshold is harvested.

        y = x exp(r (1 - x))
        x' = y - q max(y - T, 0)

    The kink at y = T gives border collisions. The equilibrium meets it at T = 1.
    """

    def step(x: Array, r: Array, q: Array, T: Array) -> Array:
        y = x * jnp.exp(r * (1 - x))
        return y - q * jnp.maximum(y - T, 0)

    return entry(
        threshold_harvest,
        step,
        parameters={
            "r": Parameter(3.0, POSITIVE, "growth rate at low density"),
            "q": Parameter(0.5, FRACTION, "share of the excess that is harvested"),
            "T": Parameter(1.5, NONNEGATIVE, "threshold, in units of the unharvested equilibrium"),
        },
        source="Ricker (1954), with proportional threshold harvesting",
        axes=["T=0.2:2.6:600", "q=0.02:0.98:600"],
        x0=0.3,
        closed_forms={"R0": lambda r: np.exp(r)},
    )


@listed
def henon() -> Model:
    """The Hénon map, a benchmark for exponents and dimensions.

    x' = 1 - a x^2 + y
    y' = b x
    """
    return entry(
        henon,
        lambda z, a, b: (1 - a * z[0] ** 2 + z[1], b * z[0]),
        parameters={
            "a": Parameter(1.4, REAL, "strength of the fold"),
            "b": Parameter(0.3, REAL, "minus the factor by which areas shrink"),
        },
        source="Hénon (1976)",
        axes=["a=0:2:600", "b=-0.5:0.5:600"],
        x0=(0.1, 0.1),
        state=["x", "y"],
        nonnegative=False,
    )


@listed
def circle_map() -> Model:
    """Arnold's circle map: a phase that is driven at one frequency and pulled towards another.

        theta' = theta + w - K / (2 pi) sin(2 pi theta),   modulo 1

    The phase locks, as an equilibrium, where |w| < K / (2 pi).
    """
    return entry(
        circle_map,
        lambda theta, w, K: theta + w - K / (2 * np.pi) * jnp.sin(2 * np.pi * theta),
        parameters={
            "w": Parameter(0.3, REAL, "turns a step, without the pull"),
            "K": Parameter(0.8, NONNEGATIVE, "strength of the pull; the map folds above 1"),
        },
        source="Arnold (1961)",
        axes=["w=-0.5:0.5:600", "K=0:2:400"],
        x0=0.1,
        state=["theta"],
        nonnegative=False,
        angles={"theta": 1.0},
        closed_forms={"tongue_edge": lambda K: K / (2 * np.pi)},
    )


@listed
def standard_map() -> Model:
    """Chirikov's standard map, which keeps areas and so has no attractors.

    p'     = p + k sin(theta)
    theta' = theta + p',   both modulo 2 pi
    """

    def step(x: Array, k: Any) -> Any:
        momentum = x[1] + k * jnp.sin(x[0])
        return x[0] + momentum, momentum

    return entry(
        standard_map,
        step,
        parameters={"k": Parameter(0.5, NONNEGATIVE, "strength of the kick")},
        source="Chirikov (1979)",
        axes=["k=0.1:3:300", "p=0.05:3.1:300"],
        x0=(3.0, 0.5),
        state=["theta", "p"],
        nonnegative=False,
        angles={"theta": 2 * np.pi, "p": 2 * np.pi},
    )


@listed
def lpa() -> Model:
    """Flour beetle larvae, pupae and adults, with cannibalism.

        L' = b A exp(-c_el L - c_ea A)
        P' = (1 - mu_l) L
        A' = P exp(-c_pa A) + (1 - mu_a) A

    The defaults are those of the experiment's chaotic treatment.
    """

    def step(x: Array, b: Any, c_el: Any, c_ea: Any, c_pa: Any, mu_l: Any, mu_a: Any) -> Any:
        larvae, pupae, adults = x
        return (
            b * adults * jnp.exp(-c_el * larvae - c_ea * adults),
            (1 - mu_l) * larvae,
            pupae * jnp.exp(-c_pa * adults) + (1 - mu_a) * adults,
        )

    return entry(
        lpa,
        step,
        parameters={
            "b": Parameter(6.598, POSITIVE, "larvae recruited per adult, without cannibalism"),
            "c_el": Parameter(0.01209, NONNEGATIVE, "cannibalism of eggs by larvae"),
            "c_ea": Parameter(0.01155, NONNEGATIVE, "cannibalism of eggs by adults"),
            "c_pa": Parameter(0.35, NONNEGATIVE, "cannibalism of pupae by adults"),
            "mu_l": Parameter(0.2055, FRACTION, "larval mortality"),
            "mu_a": Parameter(0.96, FRACTION, "adult mortality"),
        },
        source="Costantino, Desharnais, Cushing and Dennis (1997)",
        axes=["c_pa=0:1:500", "mu_a=0.02:1:500"],
        x0=(250.0, 5.0, 100.0),
        state=["larvae", "pupae", "adults"],
    )


@listed
def delayed_recruitment(delay: int = 7) -> Model:
    """Adults that recruit after a delay, as Nicholson's blowflies do.

    N' = P N(t - delay) exp(-N(t - delay) / N0) + S N

    Args:
        delay: steps from egg to adult.
    """
    delay = whole_number("delay", delay, 1, 500)

    def step(x: Array, P: Any, N0: Any, S: Any) -> Array:
        return jnp.concatenate([P * x[-1:] * jnp.exp(-x[-1:] / N0) + S * x[:1], x[:-1]])

    return entry(
        delayed_recruitment,
        step,
        parameters={
            "P": Parameter(8.0, POSITIVE, "recruits per adult and step, at low density"),
            "N0": Parameter(600.0, POSITIVE, "the number of adults that recruits most"),
            "S": Parameter(0.7, "[0, 1)", "adult survival"),
        },
        source="Gurney, Blythe and Nisbet (1980), in discrete time",
        axes=["P=0.2:100:200:log", "S=0.02:0.95:200"],
        x0=np.full(delay + 1, 500.0),
        state=["N", *(f"N_{lag}" for lag in range(1, delay + 1))],
        closed_forms={
            "R0": lambda P, S: P / (1 - S),
            "equilibrium": lambda P, N0, S: if_persisting(
                P / (1 - S), state_vector(*[N0 * np.log(P / (1 - S))] * (delay + 1))
            ),
        },
        settings={"exponents": 2},
    )
