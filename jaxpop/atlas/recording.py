"""Stretches of orbits kept whole, for the analyses that cannot reduce them step by step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.iterate import follow
from jaxpop.engine.problem import Problem
from jaxpop.engine.runner import Runner
from jaxpop.engine.stage import EVERYONE, Changes, Row, Shared, Stage
from jaxpop.engine.state import Cell, CellState
from jaxpop.engine.system import Step, System


def record(
    system: System, x: Array, t: Array, steps: Any, room: int, observe: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The state `steps` on, and what is observed before each step, in an array of `room` rows."""

    def keep(kept: Array, step: Step) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            kept, observe(step.x), step.count, 0, allow_negative_indices=False
        )

    one = jax.eval_shape(observe, x)
    return follow(system, x, t, steps, keep, jnp.zeros((room, *one.shape), one.dtype))


@dataclass(frozen=True)
class _Record(Stage):
    """Keeps the states from the time in its settings on."""

    touches, is_hot = ("cell", "orbit", "results"), True

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        first = jnp.minimum(shared.settings, shared.until)
        x = follow(system, state.orbit.x, shared.since, first - shared.since)[0]
        x, kept = record(system, x, first, shared.until - first, len(state.results), lambda x: x)
        return {"orbit": state.orbit._replace(x=x), "results": kept}


class Recorder:
    def __init__(self, problem: Problem, backend: Backend, cells: int = 1) -> None:
        self.problem, self.room = problem, 2048 if cells == 1 else 512  # steps per call
        self.stage, shapes = (
            _Record(),
            CellState(results=problem.dynamics.traits.real(self.room, problem.size)),
        )
        self.runner = Runner(
            problem, shapes, self._plan(0, 0, 1), backend, cells, in_turn=cells == 1
        )

    def _plan(self, since: int, first: int, until: int) -> list[Row]:
        parts = [(since, first)] * (since < first) + [(first, until)]
        return [
            Row(self.stage, EVERYONE, self.problem.integers(first), edges, self.room)
            for edges in parts
        ]

    def __call__(self, cells: Cell, skipped: int, steps: int) -> np.ndarray:
        """(cell, time, state), for `steps` times from `skipped` on."""

        def orbits_of(cells: Cell) -> np.ndarray:
            orbits, t = np.empty((len(cells.x0), steps, self.problem.size), self.problem.dtype), 0
            for first in range(0, steps, self.room):
                last = min(first + self.room, steps)
                state = self.runner.machine.bound(self._plan(t, skipped + first, skipped + last))(
                    cells
                )
                orbits[:, first:last] = state.results[:, : last - first]
                cells, t = cells._replace(x0=state.orbit.x), skipped + last
            return orbits

        return self.problem.model._natural(self.runner.in_lots(cells, orbits_of))
