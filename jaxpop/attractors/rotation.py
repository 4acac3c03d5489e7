"""The rotation number and the dominant period."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.jobs import Execution
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.plan import TRANSIENT
from jaxpop.atlas.schema import Variable
from jaxpop.attractors.from_orbits import analyse_orbits, moving_entries
from jaxpop.checks import run_length
from jaxpop.definition import Model


def oscillation(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = TRANSIENT,
    steps: int = 1024,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """How fast each orbit goes round; NaN at an equilibrium.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: steps to measure.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        `rotation_number`: turns per step about the orbit's mean, from 0 to 1/2; for a state of one
        entry, the share of steps that go down. If the model declares angles, it is the first one's
        mean advance in turns, from 0 to 1. `dominant_period`: in steps, at the peak of the first
        moving entry's spectrum.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.oscillation(jp.models.two_age(), params={"r": 22})
        >>> round(7 * found.rotation_number.item(), 6)
        2.0
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    transient, steps = run_length(transient, steps, least=16)
    variables = {
        "rotation_number": Variable(problem.dtype, "rotation number"),
        "dominant_period": Variable(problem.dtype, "dominant period"),
    }
    settings = {"analysis": "oscillation", "transient": transient, "steps": steps}
    analyse = functools.partial(_analyse, problem.dynamics.circumferences)
    return analyse_orbits(
        grid, problem, (transient, steps), analyse, variables, settings, execution
    )


def _weights(count: int) -> np.ndarray:
    """A smooth bump: averages over cycles and circles then converge faster than any power of n."""
    place = (np.arange(count) + 0.5) / count
    bump = np.exp(-1 / (place * (1 - place)))
    return bump / bump.sum()


def _analyse(circumferences: np.ndarray, orbits: np.ndarray) -> dict[str, np.ndarray]:
    if circumferences.any():
        angle = np.flatnonzero(circumferences)[0]
        return _of_angle(np.exp(2j * np.pi * orbits[..., angle] / circumferences[angle]))
    moving = moving_entries(orbits)
    first = np.take_along_axis(orbits, moving.argmax(1)[:, None, None], 2)[..., 0]
    series = _standardised(first)
    if orbits.shape[2] == 1:
        rotation = (np.diff(first) < 0) @ _weights(first.shape[1] - 1)
    else:
        # A planar state is its own plane, unless it moves along a line; others use a delay.
        other = _standardised(orbits[..., 1])
        planar = (
            (orbits.shape[2] == 2) & moving.all(1) & (np.abs((series * other).mean(1)) < 1 - 1e-9)
        )
        rotation = _winding(
            series[:, :-1] + 1j * np.where(planar[:, None], other[:, :-1], series[:, 1:])
        )
    values = {"rotation_number": rotation, "dominant_period": 1 / _peak_frequency(series)}
    defined = moving.any(1) & np.isfinite(series).all(1)
    return {name: np.where(defined, value, np.nan) for name, value in values.items()}


def _of_angle(points: np.ndarray) -> dict[str, np.ndarray]:
    turns = np.angle(points[:, 1:] * points[:, :-1].conj()) / (2 * np.pi)
    # Whole turns cannot be seen, so the steps are taken to lie away from the widest gap among them.
    ordered = np.sort(turns, axis=1)
    gaps = np.diff(ordered, axis=1, append=ordered[:, :1] + 1)
    highest = np.take_along_axis(ordered, gaps.argmax(1)[:, None], 1)
    mean = (turns - (turns > highest)) @ _weights(turns.shape[1])
    moves = (np.abs(points - points[:, -1:]) > 1e-6).any(1)
    period = np.where(
        moves, 1 / _peak_frequency(_standardised(points.real + points.imag / 2)), np.nan
    )
    return {"rotation_number": np.round(mean, 14) % 1, "dominant_period": period}


def _standardised(series: np.ndarray) -> np.ndarray:
    centred = series - (series @ _weights(series.shape[1]))[:, None]
    centred /= np.abs(centred).max(1, keepdims=True)
    return centred / np.sqrt((centred**2).mean(1, keepdims=True))


def _winding(points: np.ndarray) -> np.ndarray:
    turns = np.angle(points[:, 1:] * points[:, :-1].conj()) / (2 * np.pi)
    # Near half a turn a step may read as +1/2 or -1/2, so steps are taken about their usual size.
    usual = np.median(np.abs(turns), axis=1, keepdims=True) * np.where(
        np.median(turns, axis=1, keepdims=True) < 0, -1, 1
    )
    mean = (turns - np.round(turns - usual)) @ _weights(turns.shape[1])
    return np.abs(mean - np.round(mean))


def _peak_frequency(series: np.ndarray) -> np.ndarray:
    """Under a Gaussian window a peak's log power is a parabola, which three points fix."""
    length = series.shape[1]
    window = np.exp(-0.5 * (np.linspace(-5, 5, length)) ** 2)
    power = np.log(np.abs(np.fft.fft(np.nan_to_num(series) * window)) + 1e-300)
    # At half a turn the peak meets its mirror image, and would be counted twice.
    candidates = power[:, 1 : length // 2 + 1].copy()
    candidates[:, -3:] -= np.log(2) / 2
    peak = candidates.argmax(1) + 1
    peak = np.where(
        peak > length // 2 - 6,
        length // 2 - 6 + power[:, length // 2 - 6 : length // 2 + 1].argmax(1),
        peak,
    )
    before, at, after = (
        np.take_along_axis(power, (peak + i)[:, None], 1)[:, 0] for i in (-1, 0, 1)
    )
    shift = np.clip(np.nan_to_num(0.5 * (before - after) / (before - 2 * at + after)), -0.5, 0.5)
    return np.minimum((peak + shift) / length, 0.5)
