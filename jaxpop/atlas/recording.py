"""Stretches of orbits kept whole, for the analyses that cannot reduce them step by step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.atlas.compaction import Pool, Runner
from jaxpop.atlas.stages import CellStage, Changes
from jaxpop.engine.backend.compile import Shared
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.iterate import follow
from jaxpop.engine.problem import Problem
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
class _Record(CellStage):
    """Keeps the states from the time in its settings on."""

    room: int
    reads = ("cell", "orbit")

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        system, first = self.system(shared, state), jnp.minimum(shared.settings, shared.until)
        x = follow(system, state.orbit.x, shared.since, first - shared.since)[0]
        x, kept = record(system, x, first, shared.until - first, self.room, lambda x: x)
        return {"orbit": state.orbit._replace(x=x), "results": kept}


class Recorder:
    def __init__(self, problem: Problem, backend: Backend, cells: int = 1) -> None:
        self.problem, self.room = problem, 2048 if cells == 1 else 512  # steps per call
        self.stage = _Record(problem.for_any_axes(), self.room)
        shapes = CellState(results=jax.ShapeDtypeStruct((self.room, problem.size), problem.dtype))
        self.runner = Runner(problem, shapes, backend, cells, in_turn=cells == 1)
        self.runner.prepare([(self.stage, problem.integers(0))])

    def __call__(self, cells: Cell, skipped: int, steps: int) -> np.ndarray:
        """(cell, time, state), for `steps` times from `skipped` on."""

        def script(pool: Pool) -> dict[str, np.ndarray]:
            orbits = np.empty((pool.count, steps, self.problem.size), self.problem.dtype)
            if skipped:
                pool.apply(self.stage, self.problem.integers(skipped), edges=(0, skipped))
            for first in range(0, steps, self.room):
                count, t = min(self.room, steps - first), skipped + first
                pool.apply(self.stage, self.problem.integers(t), None, (t, t + count), self.room)
                orbits[:, first : first + count] = pool.fetch("results")[:, :count]
            return {"orbits": orbits}

        return self.problem.model._natural(self.runner.run(cells, script)["orbits"])
