"""Two species that compete, or of which one lives on the other."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.definition import Model
from jaxpop.models.entry import NONNEGATIVE, POSITIVE, REAL, Parameter, entry, listed


@listed
def ricker_competition() -> Model:
    """Two competitors with overcompensation, each in units of its carrying capacity.

        N1' = N1 exp(r1 (1 - N1 - a12 N2))
        N2' = N2 exp(r2 (1 - N2 - a21 N1))

    The closed form invasion_rate is that of a rare N2, whatever N1 does alone.
    """

    def step(x: Array, r1: Any, r2: Any, a12: Any, a21: Any) -> Any:
        one, two = x
        return one * jnp.exp(r1 * (1 - one - a12 * two)), two * jnp.exp(r2 * (1 - two - a21 * one))

    return entry(
        ricker_competition,
        step,
        parameters={
            "r1": Parameter(1.5, REAL, "log growth of N1 at low density"),
            "r2": Parameter(2.2, REAL, "log growth of N2 at low density"),
            "a12": Parameter(0.5, NONNEGATIVE, "effect of N2 on N1"),
            "a21": Parameter(0.6, NONNEGATIVE, "effect of N1 on N2"),
        },
        source="May (1974)",
        axes=["r1=0.5:3.5:400", "a21=0:1.5:400"],
        x0=(0.4, 0.3),
        state=["N1", "N2"],
        closed_forms={"invasion_rate": lambda r2, a21: r2 * (1 - a21)},
    )


@listed
def leslie_gower() -> Model:
    """Two competitors without overcompensation; each orbit tends to an equilibrium.

        N1' = b1 N1 / (1 + N1 + c12 N2)
        N2' = b2 N2 / (1 + N2 + c21 N1)

    The closed form invasion_rate is that of a rare N2, at the equilibrium of N1.
    """

    def step(x: Array, b1: Any, b2: Any, c12: Any, c21: Any) -> Any:
        one, two = x
        return b1 * one / (1 + one + c12 * two), b2 * two / (1 + two + c21 * one)

    return entry(
        leslie_gower,
        step,
        parameters={
            "b1": Parameter(3.0, POSITIVE, "growth factor of N1 at low density"),
            "b2": Parameter(3.0, POSITIVE, "growth factor of N2 at low density"),
            "c12": Parameter(0.5, NONNEGATIVE, "effect of N2 on N1"),
            "c21": Parameter(0.5, NONNEGATIVE, "effect of N1 on N2"),
        },
        source="Leslie and Gower (1958)",
        axes=["c12=0.01:2:300", "c21=0.01:2:300"],
        x0=(0.4, 0.3),
        state=["N1", "N2"],
        closed_forms={
            "invasion_rate": lambda b1, b2, c21: np.log(b2 / (1 + c21 * np.maximum(b1 - 1, 0)))
        },
    )


@listed
def beddington() -> Model:
    """A host with Ricker growth, in units of its carrying capacity, and its parasitoid.

        H' = H exp(r (1 - H) - a P)
        P' = H (1 - exp(-a P))

    The closed form invasion_rate is that of a rare parasitoid while the host is at equilibrium,
    which it is for r < 2.
    """

    def step(x: Array, r: Any, a: Any) -> Any:
        hosts, parasitoids = x
        return hosts * jnp.exp(r * (1 - hosts) - a * parasitoids), -hosts * jnp.expm1(
            -a * parasitoids
        )

    return entry(
        beddington,
        step,
        parameters={
            "r": Parameter(1.8, REAL, "log growth of the host at low density"),
            "a": Parameter(3.0, POSITIVE, "searching efficiency, times the carrying capacity"),
        },
        source="Beddington, Free and Lawton (1975)",
        axes=["r=0.1:3.5:400", "a=0.5:6:400"],
        x0=(0.5, 0.2),
        state=["H", "P"],
        closed_forms={"invasion_rate": lambda a: np.log(a)},
    )
