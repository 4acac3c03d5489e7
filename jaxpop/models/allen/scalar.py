"""Unstructured populations."""

from __future__ import annotations

import numpy as np

from jaxpop import blocks
from jaxpop.definition import Model
from jaxpop.models.entry import (
    POSITIVE,
    REAL,
    Parameter,
    entry,
    if_persisting,
    listed,
    state_vector,
)

_K = "carrying capacity"


@listed
def beverton_holt() -> Model:
    """The Beverton-Holt map, which always settles on K.

    N' = lam K N / (K + (lam - 1) N)
    """
    return entry(
        beverton_holt,
        lambda N, lam, K: lam * N * blocks.beverton_holt((lam - 1) * N / K),
        parameters={
            "lam": Parameter(np.exp(1.0).item(), "(1, inf)", "growth factor at low density"),
            "K": Parameter(100.0, POSITIVE, _K),
        },
        source="Allen (1994)",
        axes=["lam=1.01:20:500"],
        x0=1.0,
        state=["N"],
        closed_forms={
            "R0": lambda lam: lam,
            "equilibrium": lambda K: state_vector(K),
            "stable": lambda lam: lam > 1,
        },
    )


@listed
def ricker() -> Model:
    """The Ricker map, which doubles its period from r = 2.

    N' = N exp(r (1 - N / K))
    """
    return entry(
        ricker,
        lambda N, r, K: N * blocks.ricker(r * (N / K - 1)),
        parameters={
            "r": Parameter(2.3, REAL, "log growth factor at low density"),
            "K": Parameter(1.0, POSITIVE, _K),
        },
        source="Allen (1994)",
        axes=["r=1.5:4:2000"],
        x0=0.3,
        state=["N"],
        closed_forms={
            "R0": lambda r: np.exp(r),
            "equilibrium": lambda r, K: if_persisting(np.exp(r), state_vector(K)),
            "stable": lambda r: (r > 0) & (r < 2),
        },
    )
