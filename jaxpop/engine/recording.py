"""Stretches of orbits kept whole, for the analyses that cannot reduce them step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.compiled import kernel_for
from jaxpop.engine.devices import Tuning, tune
from jaxpop.engine.kernel import Kernel, Program, take
from jaxpop.engine.loops import repeat
from jaxpop.engine.problem import Cell, Problem
from jaxpop.engine.system import System

_BYTES_HELD = 2**26


def record(
    system: System, x: Array, t: Array, length: int, observe: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The state `length` steps on, and what is observed before each step."""

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, kept = carry
        return system.advance(x, t + i), jax.lax.dynamic_update_index_in_dim(kept, observe(x), i, 0)

    first = observe(x)
    return repeat(length, step, (x, jnp.zeros((length, *first.shape), first.dtype)))


def orbit_tuning(problem: Problem, *, serial: bool = False) -> Tuning:
    """For kernels that return much per cell, so take one group at a time."""
    native = not problem.model._takes_key
    tuning = tune(split=problem.size <= 64, entries=8 * problem.size, native=native, serial=serial)
    return replace(tuning, groups=1, width=min(tuning.width, 4096))


class Recorder:
    def __init__(self, problem: Problem, *, serial: bool = False) -> None:
        self.problem, self.tuning = problem, orbit_tuning(problem, serial=serial)
        self._general = problem.for_any_axes()
        self.piece = 2048 if serial else 512  # steps per call

    def _times(self, t: int, skipped: int) -> Any:
        return self.problem.fixed, self.problem.integers([t, skipped])

    def kernel(self) -> Kernel:
        problem = self._general

        def program(shared: Any, item: tuple[Cell, Array]) -> Any:
            system, (t, skipped) = problem.system(shared[0], item[0]), shared[1]
            x = repeat(skipped, lambda i, x: system.advance(x, t + i), item[1])
            return record(system, x, t + skipped, self.piece, lambda x: x)

        example = (problem.example, problem.starts(problem.example))
        return kernel_for(
            "record",
            problem,
            Program(program, problem.size <= 64),
            self.tuning,
            self._times(0, 0),
            example,
        )

    def __call__(self, cells: Cell, starts: np.ndarray, skipped: int, steps: int) -> np.ndarray:
        """(cell, time, state), for `steps` times from `skipped` on."""
        orbits = np.empty((len(starts), steps, self.problem.size), self.problem.dtype)
        x, t, kernel = starts.astype(self.problem.dtype), 0, self.kernel()
        cells = self._general.adopt(cells, self.problem)
        for first in range(0, steps, self.piece):
            x, kept = kernel(self._times(t, skipped), (cells, x))
            orbits[:, first : first + self.piece] = kept[:, : steps - first]
            t, skipped = t + skipped + self.piece, 0
        return orbits

    def in_batches(self, cells: Cell, skipped: int, steps: int) -> Iterator[np.ndarray]:
        """The same from each cell's own start, a bounded amount at a time."""
        count = max(min(_BYTES_HELD // (8 * steps * self.problem.size), self.tuning.batch), 1)
        for first in range(0, len(cells.values), count):
            some = take(cells, slice(first, first + count))
            yield self(some, self.problem.starts(some), skipped, steps)
