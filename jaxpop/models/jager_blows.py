"""Jager and Blows: the survival of the youngest classes falls with adult density."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.models import blows_luedeker as shared
from jaxpop.models.entry import (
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

SOURCE = "Jager and Blows (2000)"
# (m, p, b) of the paper's examples, by (n, d)
_EXAMPLES = {
    (3, 1): (2.0, (0.7, 0.93), 0.01),
    (5, 2): (1.6, (0.95, 0.92, 0.89, 0.9), 0.01),
    (5, 3): (1.9, (0.96, 0.92, 0.99, 0.9), 0.02),
}


@listed
def semelparous(n: int = 5, d: int = 3) -> Model:
    """n classes whose adults A breed once; the first d survivals fall with adult density.

        x(i+1)' = p[i] xi / (1 + b A) for i < d, otherwise p[i] xi
        x0' = m A',   where A = x(n-1)

    d = 1 is always stable. d = 2 is stable for even n, and has a line of neutral 2-cycles for odd
    n. d = 3 with n = 5 is never stable.

    Args:
        n: the number of classes.
        d: how many of them are crowded.
    """
    n = whole_number("n", n, 3, 1000)
    d = whole_number("d", d, 1, n - 2)
    m, p, b = _EXAMPLES.get((n, d), (round(1.5 / 0.9 ** (n - 1), 2), (0.9,) * (n - 1), 0.01))

    def step(x: Array, m: Any, p: Any, b: Any) -> Array:
        survival = p * jnp.where(np.arange(n - 1) < d, blocks.beverton_holt(b * x[-1]), 1)
        return blocks.leslie(x, np.eye(n)[-2] * (m * survival[-1]), survival)

    def R0(m: Any, p: Any) -> Any:
        return m * p.prod()

    def equilibrium(m: Any, p: Any, b: Any) -> np.ndarray:
        crowding = R0(m, p) ** (-1 / d)
        newborns = m * (1 / crowding - 1) / b
        classes = (
            newborns * alive * crowding ** min(i, d) for i, alive in enumerate(survivorship(p))
        )
        return if_persisting(R0(m, p), state_vector(*classes))

    forms: dict[str, Any] = {"R0": R0, "equilibrium": equilibrium}
    if d <= 2 or (n, d) == (5, 3):
        forms["stable"] = lambda m, p: (R0(m, p) > 1) & (d == 1 or (d == 2 and n % 2 == 0))
    return entry(
        semelparous,
        step,
        parameters={
            "m": Parameter(m, POSITIVE, "offspring per adult"),
            "p": Parameter(p, SURVIVAL, "survival of each class at low density"),
            "b": Parameter(b, POSITIVE, "strength of the adults' effect"),
        },
        source=SOURCE,
        axes=("m=1:100:250:log", "p[0]=0.05:1:250"),
        x0=np.full(n, 10.0),
        state=[*numbered("x", n - 1), "A"],
        closed_forms=forms,
    )


@listed
def surviving_adults() -> Model:
    """Newborns, two juvenile classes and adults that survive; crowding acts on newborns.

        N' = m s A
        J1' = p[0] N / (1 + b A)
        J2' = p[1] J1
        A' = p[2] J2 + s A

    With n = m p[0] p[1] p[2], stability ends in a supercritical flip at
    n = (1 - s)^2 / (s (1 - 3 s)), if s < 1/3.
    """

    def critical_m(p: Any, s: Any) -> Any:
        return shared.flip_c(s) / (s * p.prod())

    defaults = {"p": (0.5, 0.8, 0.5), "s": 0.5, "m": 100.0}
    rates = {k: rate._replace(default=defaults[k]) for k, rate in shared.adult_rates(3).items()}
    return entry(
        surviving_adults,
        lambda x, p, s, m, b: shared.crowded_newborns(x, p, s, m, b),
        parameters=rates | {"b": Parameter(0.01, POSITIVE, "strength of the adults' effect")},
        source=SOURCE + ", eq. 6.2",
        axes=("s=0.01:0.6:400", "m=1:1000:400:log"),
        x0=np.full(4, 10.0),
        state=("N", "J1", "J2", "A"),
        closed_forms={
            "R0": shared.adult_R0,
            "equilibrium": lambda p, s, m, b: shared.crowded_newborns_equilibrium(p, s, m, b),
            "critical_n": lambda s: shared.flip_c(s) / s,
            "critical_m": critical_m,
            "stable": lambda p, s, m: (shared.adult_R0(p, s, m) > 1) & (m < critical_m(p, s)),
        },
    )
