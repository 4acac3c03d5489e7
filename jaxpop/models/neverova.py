"""Neverova, Revutskaya and Frisman: two age classes with density-dependent birth."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpop.definition import Model
from jaxpop.models.entry import ADULT_SURVIVAL, NONNEGATIVE, POSITIVE, Parameter, entry, listed

SOURCE = "Neverova, Revutskaya and Frisman"


@listed
def two_age() -> Model:
    """Juveniles and adults, both of which depress the birth rate (scaled).

    X' = r Y exp(-b X - Y)
    Y' = X + v Y
    """

    def step(x: Array, r: Any, v: Any, b: Any) -> Any:
        young, old = x
        return r * old * jnp.exp(-b * young - old), young + v * old

    return entry(
        two_age,
        step,
        parameters={
            "r": Parameter(20.0, POSITIVE, "offspring per adult that mature, at low density"),
            "v": Parameter(0.1, ADULT_SURVIVAL, "adult survival"),
            "b": Parameter(
                0.2, NONNEGATIVE, "a juvenile's effect on births, relative to an adult's"
            ),
        },
        source=SOURCE,
        axes=["r=2:60:1000", "v=0.01:0.6:1000"],
        x0=(1.0, 1.0),
        state=["juveniles", "adults"],
    )
