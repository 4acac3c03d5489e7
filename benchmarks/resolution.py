"""The share of cells that stay `unresolved` under seasons and noise, and beside a bifurcation."""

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


def still_moving(model: jp.Model, atlas: xr.Dataset) -> str:
    """By a NumPy loop: in how many `slow_approach` cells of `semelparous` the adults' variance
    moves one way through the four quarters of the run that was judged."""
    cells = atlas.stack(cell=["m", "p[0]"])
    cells = cells.isel(cell=(cells.reason == Reason.SLOW_APPROACH).values)
    m, first, p, b = cells.m.values, cells["p[0]"].values, model.params["p"], model.params["b"]
    x, adults = np.outer(model.x0, np.ones(len(m))), []
    for _ in range(int(cells.steps_run.max())):
        crowding, recruits = 1 / (1 + b * x[4]), p[3] * x[3]
        survivors = first * x[0], p[1] * x[1], p[2] * x[2]
        x = np.stack([m * recruits, *(crowding * alive for alive in survivors), recruits])
        adults.append(recruits)
    quarters = np.reshape(adults[-atlas.attrs["max_steps"] :], (4, -1, len(m)))
    # Tapered, or the part of a turn that a quarter cuts off would hide the trend.
    weights = np.hanning(quarters.shape[1]) ** 4
    means = np.average(quarters, 1, weights, keepdims=True)
    moves = np.diff(np.average((quarters - means) ** 2, 1, weights), axis=0)
    return f"{((moves > 0).all(0) | (moves < 0).all(0)).sum()} of {len(m)}"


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
    print("Still moving, by an independent loop:", still_moving(model, atlases["`semelparous`"]))
