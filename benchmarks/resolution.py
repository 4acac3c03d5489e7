"""The share of cells that stay `unresolved` under seasons and noise, and beside a bifurcation."""

from collections import deque
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxpop as jp
from benchmarks.figures import NOISE, noisy_ricker
from benchmarks.timing import table
from jaxpop.cli.arguments import request
from jaxpop.regimes import Reason

LONG_TRANSIENT = 200_000


def seasonal(period: int) -> jp.Model:
    def step(x: Any, t: Any, r: Any = 1.0, swing: Any = 0.5) -> Any:
        return x * jnp.exp(r * (1 + swing * jnp.cos(2 * jnp.pi * t / period) - x))

    return jp.model(step, x0=0.5, nonnegative=True, forcing_period=period)


def movement(model: jp.Model, atlas: xr.Dataset) -> list[tuple[str, str]]:
    """By a NumPy loop, in the `slow_approach` cells of `semelparous`: how much the adults' variance
    differs between the quarters of the run that was judged; and, as a control, of a later one."""
    cells = atlas.stack(cell=["m", "p[0]"])
    cells = cells.isel(cell=(cells.reason == Reason.SLOW_APPROACH).values)
    m, first, p, b = cells.m.values, cells["p[0]"].values, model.params["p"], model.params["b"]
    x, rows, steps = np.outer(model.x0, np.ones(len(m))), [], atlas.attrs["max_steps"]
    for name, length in (("the run judged", int(cells.steps_run.max())), ("later", LONG_TRANSIENT)):
        adults: deque[np.ndarray] = deque(maxlen=steps)
        for _ in range(length):
            crowding, recruits = 1 / (1 + b * x[4]), p[3] * x[3]
            survivors = first * x[0], p[1] * x[1], p[2] * x[2]
            x = np.stack([m * recruits, *(crowding * alive for alive in survivors), recruits])
            adults.append(recruits)
        quarters = np.reshape(adults, (4, -1, len(m)))
        # Tapered, or the part of a turn that a quarter cuts off would pass for a change.
        weights = np.hanning(steps // 4) ** 4
        means = np.average(quarters, 1, weights, keepdims=True)
        variances = np.average((quarters - means) ** 2, 1, weights)
        change = np.ptp(variances, axis=0) / variances.mean(0)
        rows.append((name, f"{np.median(change):.1e} ({change.min():.1e} to {change.max():.1e})"))
    return rows


def main() -> None:
    seasons = {"r": np.linspace(0.05, 3.2, 100), "swing": np.linspace(0, 0.6, 100)}
    atlases = {f"seasonal Ricker, period {n}": jp.sweep(seasonal(n), seasons) for n in (12, 365)}
    atlases["noisy Ricker"] = jp.sweep(noisy_ricker, {n: v[::2] for n, v in NOISE.items()})
    model, over, _ = request("semelparous", [])
    over, measures = {n: v[::2] for n, v in over.items()}, ["default", "steps_run"]
    atlases["`semelparous`"] = jp.sweep(model, over, measures=measures)
    atlases[f"the same, after a transient of {LONG_TRANSIENT:,}"] = jp.sweep(
        model, over, measures=measures, transient=LONG_TRANSIENT
    )
    rows = []
    for name, atlas in atlases.items():
        shares = np.bincount(atlas.reason.values.ravel()) / atlas.reason.size
        reasons = [f"{Reason(i).name.lower()} {s:.2%}" for i, s in enumerate(shares) if i and s]
        rows.append((name, f"{1 - shares[0]:.2%}", ", ".join(reasons)))
    table(["atlas", "`unresolved`", "reasons"], rows)
    table(["slow cells", "change in variance"], movement(model, atlases["`semelparous`"]))
