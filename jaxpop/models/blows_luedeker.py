"""Blows and Luedeker: immature classes and adults, with the adults' density acting on one rate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import whole_number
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
    numbered,
    state_vector,
    survivorship,
)

SOURCE = "Blows and Luedeker, Non-linear population models with adult-based density-dependence"
_AXES = ("s=0.01:0.99:400", "m=0.1:1000:400:log")


def adult_rates(survivals: int) -> dict[str, Parameter]:
    return {
        "p": Parameter(
            (0.5, *[0.8] * (survivals - 1)), SURVIVAL, "survival of each immature class"
        ),
        "s": Parameter(0.6, ADULT_SURVIVAL, "adult survival"),
        "m": Parameter(5.0, POSITIVE, "offspring per surviving adult"),
    }


_BETA = {"beta": Parameter(0.01, POSITIVE, "strength of the adults' effect")}


def adults_breed(x: Array, p: Any, s: Any, m: Any) -> Array:
    """The linear step in which only surviving adults breed."""
    return blocks.leslie(x, np.eye(len(x))[-1] * (s * m), p, s)


def adult_R0(p: Any, s: Any, m: Any) -> Any:
    return m * p.prod() * s / (1 - s)


def _adult_model(
    factory: Any, k: int, step: Callable[..., Any], dense: bool = True, **forms: Any
) -> Model:
    k = whole_number("k", k, 1, 1000)
    return entry(
        factory,
        step,
        parameters=adult_rates(k) | (_BETA if dense else {}),
        source=SOURCE,
        axes=_AXES if factory is not newborn_survival else ("s=0.01:0.5:400", "m=1:1000:400:log"),
        x0=np.ones(k + 1),
        state=[*numbered("N", k), "A"],
        closed_forms={"R0": adult_R0, **forms},
    )


def _cohorts(newborns: Any, adults: Any, p: np.ndarray) -> np.ndarray:
    return state_vector(*(newborns * share for share in survivorship(p[:-1])), adults)


@listed
def linear_subadult_breeding(k: int = 2) -> Model:
    """Classes N0 .. Nk and adults, the last two breeding, with no density dependence.

    N0' = p[k] f Nk + s m A
    N(i+1)' = p[i] Ni
    A' = p[k] Nk + s A

    Args:
        k: the last immature class, counted from 0.
    """
    k = whole_number("k", k, 0, 1000)

    def step(x: Array, p: Any, s: Any, m: Any, f: Any) -> Array:
        return blocks.leslie(x, jnp.zeros(k + 2).at[k].set(p[k] * f).at[k + 1].set(s * m), p, s)

    return entry(
        linear_subadult_breeding,
        step,
        parameters=adult_rates(k + 1)
        | {"f": Parameter(1.0, NONNEGATIVE, "offspring per new adult")},
        source=SOURCE + ", eq. 1",
        axes=("s=0.01:0.99:300", "m=0.1:100:300:log"),
        x0=np.ones(k + 2),
        state=[*numbered("N", k + 1), "A"],
        closed_forms={"R0": lambda p, s, m, f: p.prod() * (f + s * m / (1 - s))},
        settings={"transient": 100, "steps": 400},
    )


@listed
def linear_adult_breeding(k: int = 2) -> Model:
    """k immature classes and breeding adults, with no density dependence.

    N0' = s m A
    N(i+1)' = p[i] Ni
    A' = p[k-1] N(k-1) + s A

    Args:
        k: the number of immature classes.
    """
    return _adult_model(linear_adult_breeding, k, adults_breed, dense=False)


@listed
def adult_survival(k: int = 2) -> Model:
    """Adult survival falls with adult density. The equilibrium is stable whenever R0 > 1.

    N0' = s h m A,   h = 1 / (1 + beta A)
    N(i+1)' = p[i] Ni
    A' = p[k-1] N(k-1) + s h A

    Args:
        k: the number of immature classes.
    """

    def step(x: Array, p: Any, s: Any, m: Any, beta: Any) -> Array:
        return adults_breed(x, p, s * blocks.beverton_holt(beta * x[-1]), m)

    def equilibrium(p: Any, s: Any, m: Any, beta: Any) -> np.ndarray:
        c = m * p.prod()
        adults = (s * (1 + c) - 1) / beta
        return if_persisting(adult_R0(p, s, m), _cohorts(m * adults / (1 + c), adults, p))

    return _adult_model(adult_survival, k, step, equilibrium=equilibrium, stable=_persists)


def _persists(p: Any, s: Any, m: Any) -> Any:
    return adult_R0(p, s, m) > 1


@listed
def breeding_success(k: int = 2) -> Model:
    """Fecundity falls with adult density. The equilibrium is stable whenever R0 > 1.

    N0' = s m A / (1 + beta A)
    N(i+1)' = p[i] Ni
    A' = p[k-1] N(k-1) + s A

    Args:
        k: the number of immature classes.
    """

    def step(x: Array, p: Any, s: Any, m: Any, beta: Any) -> Array:
        return adults_breed(x, p, s, m * blocks.beverton_holt(beta * x[-1]))

    def equilibrium(p: Any, s: Any, m: Any, beta: Any) -> np.ndarray:
        R0 = adult_R0(p, s, m)
        adults = (R0 - 1) / beta
        return if_persisting(R0, _cohorts(s * m * adults / R0, adults, p))

    return _adult_model(breeding_success, k, step, equilibrium=equilibrium, stable=_persists)


def crowded_newborns(x: Array, p: Any, s: Any, m: Any, beta: Any) -> Array:
    return adults_breed(x, p.at[0].multiply(blocks.beverton_holt(beta * x[-1])), s, m)


def crowded_newborns_equilibrium(p: Any, s: Any, m: Any, beta: Any) -> np.ndarray:
    R0 = adult_R0(p, s, m)
    adults = (R0 - 1) / beta
    juveniles = [(1 - s) * adults / p[i:].prod() for i in range(1, len(p))]
    return if_persisting(R0, state_vector(m * s * adults, *juveniles, adults))


@listed
def newborn_survival() -> Model:
    """Newborn survival falls with adult density; low adult survival brings invariant circles.

        N0' = m s A
        N1' = p[0] N0 / (1 + beta A)
        A' = p[1] N1 + s A

    With c = m p[0] p[1] s, stability ends in a supercritical Neimark-Sacker bifurcation at
    c = (1 - s)^2 / (2 s^2 - 4 s + 1), if s < 1 - sqrt(2) / 2.
    """

    def critical_c(s: Any) -> Any:
        return np.where(s < 1 - np.sqrt(0.5), (1 - s) ** 2 / (2 * s * s - 4 * s + 1), np.inf)

    def critical_m(p: Any, s: Any) -> Any:
        return critical_c(s) / (p.prod() * s)

    return _adult_model(
        newborn_survival,
        2,
        crowded_newborns,
        equilibrium=crowded_newborns_equilibrium,
        critical_c=critical_c,
        critical_m=critical_m,
        stable=lambda p, s, m: _persists(p, s, m) & (m < critical_m(p, s)),
    )


def flip_c(s: Any) -> Any:
    return np.where(s < 1 / 3, (1 - s) ** 2 / (1 - 3 * s), np.inf)


@np.vectorize
def _torus_c(s: float) -> float:
    roots = np.roots([1, -1, s - 1 - 2 * s * s, 3 * s - 2 * s * s])
    inside = [w.real for w in roots if abs(w.imag) < 1e-12 and -1e-12 < w.real < 1 - s - 1e-12]
    return (1 - s) ** 2 / (1 - s - min(inside)) if inside else np.inf


@listed
def subadult_breeding(k: int = 2) -> Model:
    """The oldest of k immature classes breeds too; adults depress all breeding (scaled).

        N0' = (c1 N(k-1) + c2 s A) / (1 + A)
        N(i+1)' = Ni
        A' = N(k-1) + s A

    c1 and c2 equal c unless they are set. Then k = 1 is always stable, k = 2 and 4 flip at
    c = (1 - s)^2 / (1 - 3 s), and k = 3 has a Neimark-Sacker bifurcation.

    Args:
        k: the number of immature classes.
    """
    k = whole_number("k", k, 1, 1000)

    def step(x: Array, s: Any, c: Any, c1: Any, c2: Any) -> Array:
        c1, c2 = (c if own is None else own for own in (c1, c2))
        fecundity = np.eye(k + 1)[-2] * c1 + np.eye(k + 1)[-1] * (c2 * s)
        return blocks.leslie(x, fecundity * blocks.beverton_holt(x[-1]), 1.0, s)

    def R0(s: Any, c: Any, c1: Any, c2: Any) -> Any:
        return (c if c1 is None else c1) + (c if c2 is None else c2) * s / (1 - s)

    def equilibrium(**params: Any) -> np.ndarray:
        adults = R0(**params) - 1
        return if_persisting(adults + 1, state_vector(*[(1 - params["s"]) * adults] * k, adults))

    def critical_c(s: Any, c1: Any, c2: Any) -> Any:
        if c1 is not None or c2 is not None:
            raise ValueError("The stability boundary is known for c1 = c2 only; set c.")
        return s + np.inf if k == 1 else _torus_c(s) if k == 3 else flip_c(s)

    forms: dict[str, Any] = {"R0": R0, "equilibrium": equilibrium}
    if k <= 4:
        forms["critical_c"] = critical_c
        forms["stable"] = lambda s, c, c1, c2: (c > 1 - s) & (c < critical_c(s, c1, c2))
    return entry(
        subadult_breeding,
        step,
        parameters={
            "s": Parameter(0.15, ADULT_SURVIVAL, "adult survival"),
            "c": Parameter(2.0, POSITIVE, "offspring that mature, per breeder at low density"),
            "c1": Parameter(None, NONNEGATIVE, "the same for sub-adults alone"),
            "c2": Parameter(None, NONNEGATIVE, "the same for adults alone"),
        },
        source=SOURCE + ", eq. 7",
        axes=("s=0.01:0.5:400", "c=0.3:5:400"),
        x0=np.ones(k + 1),
        state=[*numbered("N", k), "A"],
        closed_forms=forms,
    )
