"""Takes cells through a plan, a pool at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxpop.engine.backend import trial
from jaxpop.engine.backend.interface import Backend, Setting, halve_pool
from jaxpop.engine.backend.layout import Layout
from jaxpop.engine.cores import core_count, on_cores
from jaxpop.engine.devices import current_device
from jaxpop.engine.problem import Problem
from jaxpop.engine.stage import Plan
from jaxpop.engine.state import Cell, CellState, Orbit, Tree, concatenate, take

_FEWEST_CELLS = 16  # that are worth a core of their own
_SECONDS_PER_BATCH = 3  # on an accelerator, so that progress shows and little is lost at a stop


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
        self.plan, self._setting = (
            plan,
            Setting(
                problem.for_any_axes(),
                Layout(shapes, problem.dtype),
                problem.cells(problem.examples),
                current_device(),
                wanted,
                cells,
                in_turn,
                calls_out,
            ),
        )
        self.machine = backend(self._setting, plan)
        self.through = self.machine.bound(plan)

    @functools.cached_property
    def batch(self) -> int:
        """The number of cells that keeps the device busy."""
        machine, setting, threads = self.machine, self._setting, self._setting.device.threads
        if setting.device.platform == "cpu" or setting.cells <= threads or setting.in_turn:
            return machine.capacity * (8 if machine.spreads_over_cores else 1)
        seconds = (machine.pace or trial.pace(machine, setting, self.plan)) * trial.length(
            self.plan
        )
        return min(max(int(_SECONDS_PER_BATCH / max(seconds, 1e-6)), 1) * threads, machine.capacity)

    def __call__(self, cells: Cell) -> CellState:
        return self.in_lots(cells, self.through)

    def in_lots(self, cells: Cell, task: Callable[[Cell], Tree]) -> Tree:
        """`task` of as many cells at a time as fit. If memory runs out, the pool is halved."""
        count, machine = len(cells.x0), self.machine
        if machine.spreads_over_cores:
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
                halve_pool(machine, capacity, error)
        return concatenate(parts)
