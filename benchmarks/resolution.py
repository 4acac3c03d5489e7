"""The share of cells that stay `unresolved` under seasons, and in a model that converges slowly."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.cli.arguments import request, suggested_settings
from jaxpop.regimes import Reason


def seasonal(period: int) -> jp.Model:
    def step(x: Any, t: Any, r: Any = 1.0, swing: Any = 0.5) -> Any:
        return x * jnp.exp(r * (1 + swing * jnp.cos(2 * jnp.pi * t / period) - x))

    return jp.model(step, x0=0.5, nonnegative=True, forcing_period=period)


def main() -> None:
    atlases = {
        f"seasonal Ricker, period {period}": jp.sweep(
            seasonal(period),
            {"r": np.linspace(0.05, 3.2, side), "swing": np.linspace(0, 0.6, side)},
        )
        for period, side in ((12, 100), (365, 40))
    }
    model, over, _ = request("semelparous", [])
    thinned = {name: values[:: len(values) // 100] for name, values in over.items()}
    atlases["`semelparous`"] = jp.sweep(model, thinned, **suggested_settings(model))
    rows = []
    for name, atlas in atlases.items():
        shares = np.bincount(atlas.reason.values.ravel()) / atlas.reason.size
        reasons = [f"{Reason(i).name.lower()} {s:.2%}" for i, s in enumerate(shares) if i and s]
        rows.append((name, f"{1 - shares[0]:.2%}", ", ".join(reasons)))
    table(["atlas", "`unresolved`", "reasons"], rows)
