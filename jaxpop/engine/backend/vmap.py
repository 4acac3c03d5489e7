"""The reference back end: each stage under `jax.vmap`, compiled by XLA for any device."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.backend.interface import Setting, power_of_two
from jaxpop.engine.backend.layout import Touched
from jaxpop.engine.backend.xla import Kernel, kernel_for
from jaxpop.engine.dynamics import TRUSTED
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.stage import Due, Plan, Row, Shared, Stage, stretches
from jaxpop.engine.state import Cell, CellState
from jaxpop.engine.system import System

SECONDS_PER_CALL = 0.1  # XLA cannot be interrupted, so a long stage is cut into calls
_CPU_POOL_CELLS, _CPU_POOL_BYTES = 2**14, 2**25
_GPU_POOL_CELLS = 2**20
_GPU_POOL_SHARE = 1 / 12  # of its memory: three threads have a pool each, and kernels need room

Pool: TypeAlias = dict[str, Array]  # for each field, (cell, word)


@dataclass(frozen=True)
class _Apply:
    """A stage, for the cells `order[first:last]`, a group at a time."""

    stage: Stage
    problem: Problem
    touched: Touched
    width: int
    block: int
    flushes: bool

    def __call__(
        self, pool: Pool, order: Array, bounds: Array, fixed: Fixed, settings: object
    ) -> Pool:
        (first, last, since, until), fields = bounds, self.touched.fields

        def system_of(cell: Cell) -> System:
            return replace(self.problem.system(fixed, cell), flushes=self.flushes)

        def one_cell(words: Pool) -> Pool:
            pieces, stored = {}, []
            for name, field in fields:
                edges = np.cumsum([0, *(math.prod(leaf.shape) for leaf in field.stored)])
                pieces[name] = [words[name][a:b] for a, b in itertools.pairwise(edges)]
                for piece, leaf in zip(pieces[name], field.stored, strict=True):
                    stored.append(lax.bitcast_convert_type(piece, leaf.dtype).reshape(leaf.shape))
            shared, changed = Shared(settings, since, until, self.block), {}
            results = iter(self.touched.apply(self.stage, system_of, shared, stored))
            for name, olds in pieces.items():
                news = [
                    old
                    if (new := next(results)) is None
                    else lax.bitcast_convert_type(new, old.dtype).ravel()
                    for old in olds
                ]
                if any(new is not old for new, old in zip(news, olds, strict=True)):
                    changed[name] = jnp.concatenate(news)
            return changed

        def one_group(group: Array, pool: Pool) -> Pool:
            # A short group repeats its last cell, so the copies end when it does.
            places = first + group * self.width + jnp.arange(self.width, dtype=first.dtype)
            rows = order.at[jnp.minimum(places, last - 1)].get(**TRUSTED)
            words = {name: pool[name].at[rows].get(**TRUSTED) for name, _ in fields}
            if self.width > 1:
                changed = jax.vmap(one_cell)(words)
            else:  # a step that prints or calls back may have no batched form
                changed = one_cell({name: row[0] for name, row in words.items()})
            return pool | {n: pool[n].at[rows].set(new, **TRUSTED) for n, new in changed.items()}

        return lax.fori_loop(0 * first, -((first - last) // self.width), one_group, pool)


def _due(flags: Array, test: Array) -> tuple[Array, Array]:
    """Of the first `count` cells: those that are due, and their number."""
    (mask, value, count), cells = test, jnp.arange(len(flags), dtype=np.int32)
    due = (flags[:, 0] & mask == value) & (cells < count)
    ranks = jnp.cumsum(due, dtype=np.int32)
    return cells.at[jnp.where(due, ranks - 1, len(cells))].set(cells, mode="drop"), ranks[-1]


@dataclass(frozen=True)
class _Fill:
    sizes: tuple[tuple[str, int], ...]

    def __call__(self, started: Pool) -> Pool:
        given = {name: started.get(name, started["cell"][:, :0]) for name, _ in self.sizes}
        return {
            n: jnp.pad(given[n], [(0, 0), (0, size - given[n].shape[1])]) for n, size in self.sizes
        }


class Vmap:
    compiler, spreads_over_cores, pace = "xla", False, 0.0

    def __init__(self, setting: Setting, plan: Plan) -> None:
        self.setting, self.problem, self.layout = setting, setting.problem, setting.layout
        self.device, cell_bytes = setting.device, self.layout.size * self.layout.word.itemsize
        if self.device.platform == "cpu":
            self.capacity = power_of_two(_CPU_POOL_BYTES / cell_bytes, 1, _CPU_POOL_CELLS)
        else:
            room = self.device.memory * _GPU_POOL_SHARE / cell_bytes
            self.capacity = power_of_two(min(room, 2 * setting.cells - 1), 1, _GPU_POOL_CELLS)
        if setting.in_turn:
            self.capacity = power_of_two(2 * setting.cells - 1, 1, self.capacity)
        self.sizes = {name: span.stop - span.start for name, span in self.layout.spans.items()}
        self._kernels: dict[tuple[int, int], tuple[Kernel, int, Stage]] = {}
        kernels = [self.kernel(row, self.capacity)[0] for row in plan if not row.stage.is_rare]
        for kernel in kernels:
            kernel.start()
        for kernel in kernels:
            kernel.wait()

    def _grouping(self, stage: Stage) -> tuple[int, int]:
        """Cells that advance together, and steps in an iteration. No tile size enters."""
        size, noisy = self.problem.size, self.problem.dynamics.traits.takes_key
        entries = size * (4 + 2 * stage.tangents(size))  # numbers that a cell keeps live
        if self.setting.calls_out or not self.problem.dynamics.can_be_batched:
            return 1, 1
        if self.device.platform == "cpu":
            # A lone cell may run on for long, but Newton's method gains from batched products.
            widest = 32 if stage.is_uneven else 512 if noisy else 128
            width = power_of_two(2**15 / entries, 2 if stage.is_hot else 8, widest)
            return width, 1 + (stage.is_hot and entries <= 16 and not noisy)
        # Each iteration launches kernels, so it should cover many steps. A kernel needs some 2^15
        # threads to fill the device, and any more width only adds to the part-filled group.
        return power_of_two(2**22 / entries, 32, 2**15), power_of_two(512 / entries, 1, 16)

    def kernel(self, row: Row, capacity: int) -> tuple[Kernel, int]:
        if (key := (id(row.stage), capacity)) not in self._kernels:
            (width, block), word = self._grouping(row.stage), self.layout.word
            program = _Apply(
                row.stage,
                self.problem,
                self.layout.touched(row.stage),
                min(width, capacity),
                block,
                flushes=self.device.platform != "cpu",
            )
            pool = {
                n: jax.ShapeDtypeStruct((capacity, self.sizes[n]), word) for n in row.stage.touches
            }
            arguments = (
                pool,
                np.empty(capacity, np.int32),
                np.zeros(4, word),
                self.problem.fixed,
                row.settings,
            )
            kernel = kernel_for(program, arguments, self.problem.dtype, in_place=True)
            self._kernels[key] = kernel, program.width, row.stage
        return self._kernels[key][:2]

    def compile(self, row: Row) -> None:
        self.kernel(row, self.capacity)[0].wait()

    def bound(self, plan: Plan) -> Callable[[Cell], CellState]:
        return functools.partial(self._through, plan)

    def _listed(self, flags: Array, due: Due, count: int) -> tuple[Array | np.ndarray, int]:
        if self.device.platform == "cpu":  # where NumPy has done before XLA would have begun
            cells = np.flatnonzero(np.asarray(flags)[:count] & due.mask == due.value)
            return np.pad(cells.astype(np.int32), (0, len(flags) - len(cells))), len(cells)
        test = np.array([*due, count], self.layout.word)
        order, total = kernel_for(_due, (flags, test), self.problem.dtype)(flags, test)
        return order, int(total)

    def _through(self, plan: Plan, cells: Cell) -> CellState:
        count, problem, word = len(cells.x0), self.problem, self.layout.word
        capacity = max(self.capacity, 1 << (count - 1).bit_length())
        room = [(0, capacity - count), (0, 0)]
        started = {
            name: np.pad(words.T, room) for name, words in self.layout.started(cells).items()
        }
        pool = kernel_for(_Fill(tuple(self.sizes.items())), (started,), problem.dtype)(started)
        with jax.enable_x64(word == np.int64):
            fixed = jax.device_put(problem.fixed)
        for row in plan:
            order, due = self._listed(pool["flags"], row.due, count)
            if due:
                kernel, width = self.kernel(row, capacity)
                for bounds in _calls(kernel, row, due, width):
                    own = {name: pool[name] for name in row.stage.touches}
                    pool |= kernel(own, order, np.array(bounds, word), fixed, row.settings)
        return self.layout.read({n: np.asarray(pool[n])[:count].T for n in self.setting.wanted})


def _calls(kernel: Kernel, row: Row, cells: int, width: int) -> Iterator[tuple[int, ...]]:
    """The cells and the stretch of each call, sized by the pace of the last."""
    kernel.wait()
    for since, until in stretches(row, lambda: SECONDS_PER_CALL / kernel.pace):
        first = 0
        while first < cells:
            groups = int(SECONDS_PER_CALL / (kernel.pace * (until - since)))
            groups, began = min(max(groups, 1), -((first - cells) // width)), time.perf_counter()
            yield first, min(first + groups * width, cells), since, until
            pace = (time.perf_counter() - began) / (groups * (until - since))
            kernel.pace = pace if kernel.pace == np.inf else max(pace, kernel.pace / 4)
            first += groups * width


machine_for = Vmap
