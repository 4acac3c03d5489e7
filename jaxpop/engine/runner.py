"""Takes cells through a plan, a pool at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxpop.engine.backend.interface import Backend, Setting
from jaxpop.engine.backend.layout import Layout
from jaxpop.engine.cores import core_count, on_cores
from jaxpop.engine.problem import Problem
from jaxpop.engine.stage import Plan
from jaxpop.engine.state import Cell, CellState, Orbit

Tree = TypeVar("Tree")
_FEWEST_CELLS = 16  # that are worth a core of their own


def take(cells: Tree, which: slice | np.ndarray | Sequence[int | np.integer]) -> Tree:
    """Some of the cells of a pytree of arrays."""
    return jax.tree.map(lambda array: array[which], cells)


def concatenate(parts: Sequence[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


class Runner:
    """The kernels of one analysis, which are compiled here.

    Args:
        shapes: the fields of a cell's record besides `cell`, `orbit` and `flags`.
        cells: how many cells there are to run at once.
        wanted: the fields that come back.
        in_turn: each lot of cells waits for the last, so a lot must cost little.
        calls_out: a function of the user's, besides the step, may have side effects.
    """

    def __init__(
        self,
        problem: Problem,
        shapes: CellState,
        plan: Plan,
        backend: Backend,
        cells: int,
        *,
        wanted: tuple[str, ...] = ("orbit", "results"),
        in_turn: bool = False,
        calls_out: bool = False,
    ) -> None:
        self.problem, self._share = problem, max(-(-cells // core_count()), _FEWEST_CELLS)
        traits = problem.dynamics.traits
        real, whole, state = traits.real(), traits.whole(), traits.real(problem.size)
        values = traits.real(len(problem.sources()[0]) - problem.size)
        shapes = shapes._replace(
            cell=Cell(values, jax.ShapeDtypeStruct((2,), np.uint32), state),
            orbit=Orbit(state, real, real, whole, whole),
            flags=whole,
        )
        layout = Layout(shapes, problem.dtype)
        self.machine = backend(
            Setting(problem.for_any_axes(), layout, wanted, cells, in_turn, calls_out), plan
        )
        self.through = self.machine.bound(plan)

    @property
    def batch(self) -> int:
        """The number of cells that keeps the device busy."""
        return self.machine.capacity * (8 if self.machine.is_native else 1)

    def __call__(self, cells: Cell) -> CellState:
        return self.in_lots(cells, self.through)

    def in_lots(self, cells: Cell, task: Callable[[Cell], Tree]) -> Tree:
        """`task` of as many cells at a time as fit. If memory runs out, the pool is halved."""
        count, machine = len(cells.x0), self.machine
        if machine.is_native:
            lots = -(-count // min(machine.capacity, self._share))
            if lots == 1 or lots > core_count():
                edges = np.linspace(0, count, lots + 1).astype(int)
                return concatenate(
                    on_cores(task, [take(cells, s) for s in map(slice, edges, edges[1:])])
                )
            # With no lot to spare, they must be alike, or one core would wait for another.
            order = np.argsort(np.arange(count) % lots, kind="stable")
            parts = on_cores(task, [take(cells, slice(i, None, lots)) for i in range(lots)])
            return take(concatenate(parts), np.argsort(order))
        parts, done = [], 0
        while done < count:
            capacity = machine.capacity
            try:
                parts.append(task(take(cells, slice(done, done + capacity))))
                done += capacity
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or capacity == 1:
                    raise
                machine.capacity = capacity // 2
        return concatenate(parts)
