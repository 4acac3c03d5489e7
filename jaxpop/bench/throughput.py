"""Checks known answers on this machine's devices, and times them."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpop import models
from jaxpop.atlas.sweeping import sweep
from jaxpop.bench import by_hand
from jaxpop.definition import Model

TRANSIENT, STEPS = 512, 2048
_FEWEST_CELLS, _MOST_CELLS = 4**4, 4**12
_SAME_MEAN = 0.01  # of an exponent over a grid; chaotic cells differ by their errors


class Timing(NamedTuple):
    cells: int
    seconds: float
    million_steps_per_second: float


def check_answers(dtype: str) -> None:
    """Rows of Neverova and others' Fig. 2."""
    atlas = sweep(models.two_age(), {"r": [10, 12, 27, 35]}, dtype=dtype)
    exponents = [(-0.0528, -0.0528), (0, -0.0389), (-0.1060, -0.2369), (-0.2648, -0.6985)]
    if atlas.period.values.tolist() != [1, 0, 10, 3] or not np.allclose(
        atlas.lyapunov, exponents, atol=0.002
    ):
        raise ValueError(
            f"This device gives wrong answers in {dtype}, so nothing was timed; please report it."
        )


def growing(
    run: Callable[[int], object], seconds: float, cells: int = _FEWEST_CELLS
) -> Iterator[Timing]:
    """Ever more cells, until a run takes so long. Only a size's second run is timed."""
    while cells <= _MOST_CELLS:
        run(cells)
        began = time.perf_counter()
        run(cells)
        taken = time.perf_counter() - began
        yield Timing(cells, taken, cells * (TRANSIENT + STEPS) / taken / 1e6)
        if taken > seconds:
            return
        cells *= 4


def _exponents(
    model: Model, over: dict[str, np.ndarray], dtype: str = "float64", backend: str = "auto"
) -> np.ndarray:
    """The two leading ones, with every step run."""
    found = sweep(
        model,
        over,
        measures=["lyapunov"],
        exponents=2,
        early_exit=False,
        transient=TRANSIENT,
        steps=STEPS,
        dtype=dtype,
        backend=backend,
    )
    return found.lyapunov.values.reshape(-1, 2)


def of_leslie(size: int, dtype: str, seconds: float) -> Iterator[Timing]:
    model = models.from_leslie(np.linspace(0, 4, size), np.full(size - 1, 0.8))
    return growing(
        lambda cells: _exponents(model, {"fecundity_scale": np.linspace(1, 10, cells)}, dtype),
        seconds,
    )


def contest(seconds: float, threads: int) -> Iterator[tuple[str, Timing | str]]:
    """`two_age` by each of three means, at its best size; or why that gave no timing."""

    def grid(cells: int) -> dict[str, np.ndarray]:
        return {"r": np.linspace(2, 60, side := int(cells**0.5)), "v": np.linspace(0.01, 0.6, side)}

    def swept(backend: str, cells: int) -> np.ndarray:
        return _exponents(models.two_age(), grid(cells), backend=backend)

    def in_cuda(cells: int) -> np.ndarray:
        r, v = (axis.ravel() for axis in np.meshgrid(*grid(cells).values(), indexing="ij"))
        return by_hand.exponents(r, v, TRANSIENT, STEPS)

    runs: dict[str, Callable[[int], np.ndarray]] = {
        "vmap": functools.partial(swept, "vmap"),
        "jaxpop's kernels": functools.partial(swept, "tuned"),
        "CUDA by hand": in_cuda,
    }
    # `vmap` compiles for each size, and fewer cells than a device has threads cannot be its best.
    fewest = max(4 ** int(math.log2(threads) / 2), _FEWEST_CELLS)
    expected = runs["vmap"](fewest).mean(0)
    for name, run in runs.items():
        try:
            if not np.allclose(run(fewest).mean(0), expected, atol=_SAME_MEAN):
                raise ValueError("Its exponents are not those of vmap.")
            yield name, max(growing(run, seconds, fewest), key=lambda t: t.million_steps_per_second)
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            yield name, str(error)
