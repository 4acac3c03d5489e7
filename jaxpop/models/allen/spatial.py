"""Patches joined by dispersal (Allen, Moulton and Rose 1990)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.models.entry import POSITIVE, SURVIVAL, Parameter, entry, listed


def _metapopulation(
    factory: Any,
    patches: int,
    k: int,
    dispersal: Callable[..., Array],
    lam: float,
    *,
    parameters: dict[str, Parameter],
    **rest: Any,
) -> Model:
    def step(x: Array, lam: Any, p: Any, beta: Any, **moving: Any) -> Array:
        def grow(local: Array) -> Array:
            fecundity = jnp.stack([0.25 * lam, 0.75 * lam**2 / p])  # so that the Perron root is lam
            return blocks.leslie(local, fecundity * blocks.beverton_holt(beta * local.sum()), p)

        return blocks.disperse(
            jax.vmap(grow)(x.reshape(patches, 2)).ravel(), dispersal(**moving), k
        )

    return entry(
        factory,
        step,
        parameters={
            "lam": Parameter(lam, POSITIVE, "growth factor within a patch, at low density"),
            "p": Parameter(0.5, SURVIVAL, "juvenile survival"),
            "beta": Parameter(0.01, POSITIVE, "strength of density dependence on births"),
            **parameters,
        },
        source="Allen, Moulton and Rose (1990), in Allen (1994)",
        x0=np.ones(2 * patches),
        state=[f"{stage}_{i}" for i in range(patches) for stage in ("juveniles", "adults")],
        settings={"exponents": 1, "transient": 1000, "steps": 1000, "max_period": 8},
        **rest,
    )


@listed
def island(patches: int = 6, k: int = 1) -> Model:
    """Two age classes on N equal islands, with k rounds of dispersal a step.

        in each patch: juveniles' = (lam/4 juveniles + 3 lam^2/(4 p) adults) / (1 + beta total)
                       adults' = p juveniles
        then D^k, where D has 1 - (N - 1) d1 on its diagonal and d2 elsewhere

    The population persists iff N < 1 + (1 - lam^(-1/k)) / (d1 - d2).

    Args:
        patches: how many there are.
        k: rounds of dispersal in each step.
    """
    patches, k = whole_number("patches", patches, 1, 250), whole_number("k", k, 1, 100)
    most = 1 / max(patches - 1, 1)

    def growth_rate(lam: Any, d1: Any, d2: Any) -> Any:
        return lam * (1 - (patches - 1) * (d1 - d2)) ** k

    def critical_patches(lam: Any, d1: Any, d2: Any) -> Any:
        """The population persists on fewer patches than this."""
        if np.any(d2 > d1):
            raise ValueError("No more can arrive than set out; choose d2 <= d1.")
        return 1 + (1 - lam ** (-1 / k)) / (d1 - d2)

    return _metapopulation(
        island,
        patches,
        k,
        lambda d1, d2: blocks.island(patches, d1, d2),
        1.2,
        parameters={
            "d1": Parameter(
                min(0.05, most), f"[0, {most!r}]", "share that sets out for each other patch"
            ),
            "d2": Parameter(
                min(0.02, 0.4 * most), f"[0, {most!r}]", "share that arrives; at most d1"
            ),
        },
        axes=("lam=0.9:3:150", f"d1={min(0.02, 0.4 * most):.3g}:{0.99 * most:.3g}:150"),
        closed_forms={"growth_rate": growth_rate, "critical_patches": critical_patches},
    )


@listed
def stepping_stone(patches: int = 7, k: int = 1) -> Model:
    """Two age classes along a chain of N patches, with k rounds of dispersal a step.

        in each patch: juveniles' = (lam/4 juveniles + 3 lam^2/(4 p) adults) / (1 + beta total)
                       adults' = p juveniles
        then D^k, where D is tridiagonal (d, 1 - 2 d, d)

    With e = 1 - lam^(-1/k) and theta = arccos(e / (2 d) - 1), the population persists iff
    N > theta / (pi - theta), and for any N if e > 2 d.

    Args:
        patches: how many there are.
        k: rounds of dispersal in each step.
    """
    patches, k = whole_number("patches", patches, 1, 250), whole_number("k", k, 1, 100)

    def growth_rate(lam: Any, d: Any) -> Any:
        return lam * (1 - 2 * d + 2 * d * np.cos(np.pi / (patches + 1))) ** k

    def critical_patches(lam: Any, d: Any) -> Any:
        """The population persists on more patches than this."""
        theta = np.arccos(np.clip((1 - lam ** (-1 / k)) / (2 * d) - 1, -1, 1))
        return theta / (np.pi - theta)

    return _metapopulation(
        stepping_stone,
        patches,
        k,
        lambda d: blocks.stepping_stone(patches, d),
        1.05,
        parameters={"d": Parameter(0.25, "(0, 0.5)", "share that moves to each neighbour")},
        axes=("lam=0.98:1.15:150", "d=0.01:0.49:150"),
        closed_forms={"growth_rate": growth_rate, "critical_patches": critical_patches},
    )
