"""Rates that change with time."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import finite_array
from jaxpop.definition import Model
from jaxpop.matrices.perron import spectral_radius
from jaxpop.models.entry import FRACTION, NONNEGATIVE, POSITIVE, Parameter, entry, listed, numbered


@listed
def periodic_leslie(f: Any = ((1.0, 4.0), (0.5, 2.0)), p: Any = ((0.5,), (0.8,))) -> Model:
    """Leslie matrices applied in turn; f and p have a row for each phase.

        x' = L(t mod k) x

    Any two starts approach the same periodic age structure (weak ergodicity).

    Args:
        f: fecundity by age.
        p: survival from each age to the next.
    """
    fecundity, survival = np.atleast_2d(finite_array("f", f)), finite_array("p", p)
    phases, size = fecundity.shape
    if survival.size != phases * (size - 1):
        raise ValueError(f"f has {phases} rows of {size}, so p needs {phases} rows of {size - 1}.")

    def step(x: Array, t: Any, f: Any, p: Any) -> Array:
        return blocks.leslie(x, blocks.periodic(f, t), blocks.periodic(p, t))

    def period_matrix(f: Any, p: Any) -> np.ndarray:
        product = np.eye(size)
        for top, below in zip(f, p, strict=True):
            product = np.vstack([top @ product, below[:, None] * product[:-1]])
        return product

    return entry(
        periodic_leslie,
        step,
        parameters={
            "f": Parameter(fecundity, NONNEGATIVE, "fecundity, by phase and class"),
            "p": Parameter(survival.reshape(phases, -1), FRACTION, "survival, by phase and class"),
        },
        source="Allen (1994)",
        axes=(f"f[0,{size - 1}]=0:2:200", f"f[{phases - 1},{size - 1}]=0:3:200"),
        x0=np.ones(size),
        state=numbered("n", size, 1),
        forcing_period=phases,
        closed_forms={
            "period_matrix": period_matrix,
            "growth_rate": lambda f, p: spectral_radius(period_matrix(f, p)) ** (1 / phases),
        },
        settings={"transient": 100, "steps": 600},
    )


@listed
def li(
    alpha: Any = (2.2, 1.5, 1.05, 3.0, 0.23),
    beta: Any = (0.9, 0.95, 0.9, 0.9, 0.21),
    periodic: bool = True,
    clip: bool = True,
) -> Model:
    """Juveniles x and adults y under rates that vary arbitrarily.

        x' = y (alpha[t] - y)
        y' = x max(beta[t] - y, 0)

    The population is extinct once both are at or below zero, which a sweep labels infeasible if one
    is below. The rates repeat, or with periodic false their last values hold. clip false drops the
    max, as the printed table does.

    Args:
        alpha: a value for each step.
        beta: the same.
        periodic: whether they repeat.
        clip: whether to keep the max.
    """
    births, survival = (
        np.atleast_1d(finite_array(n, v)) for n, v in (("alpha", alpha), ("beta", beta))
    )
    at = blocks.periodic if periodic else blocks.scheduled

    def step(z: Array, t: Any, alpha: Any, beta: Any) -> Array:
        kept = at(beta, t) - z[1]
        fecundity = jnp.stack([0.0, at(alpha, t) - z[1]])
        return blocks.leslie(z, fecundity, jnp.maximum(kept, 0) if clip else kept)

    return entry(
        li,
        step,
        parameters={
            "alpha": Parameter(births, POSITIVE, "fecundity at low density, at each step"),
            "beta": Parameter(survival, FRACTION, "juvenile survival at low density, at each step"),
        },
        source="Li (1988), in Allen (1994)",
        axes=(f"alpha[{len(births) - 1}]=0.05:5:300", f"beta[{len(survival) - 1}]=0.02:1:300"),
        x0=(0.72, 0.15),
        state=("x", "y"),
        forcing_period=int(np.lcm(len(births), len(survival))) if periodic else None,
    )
