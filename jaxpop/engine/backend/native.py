"""Runs a plan on the processor's cores, as native code from its first row to its last."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.compiler import cpu
from jaxpop.engine.backend import driver, kernels
from jaxpop.engine.backend.interface import Setting
from jaxpop.engine.backend.kernels import Kernel
from jaxpop.engine.cores import result_of
from jaxpop.engine.stage import Plan, Row, Stage
from jaxpop.engine.state import Cell, CellState

_WIDEST_BYTES = 256  # of one number of a group
_POOL_CELLS, _POOL_BYTES = 2**12, 2**24  # enough that a stage's last, short group is a small loss


class _Compiled(NamedTuple):
    kernel: Kernel
    callees: dict[Hashable, Kernel]
    width: int
    stage: Stage  # kept, since its `id` is its name


class _Bound(NamedTuple):
    entry: driver.Entry
    memory: int
    kept: object  # all that the entry's addresses point to


class Native:
    compiler, spreads_over_cores, pace = "llvm", True, 0.0

    def __init__(self, setting: Setting, plan: Plan) -> None:
        self.setting, self.problem, self.layout = setting, setting.problem, setting.layout
        cell_bytes = self.layout.size * self.layout.word.itemsize
        self.capacity = max(min(_POOL_CELLS, _POOL_BYTES // cell_bytes), 16)
        self._compiled: dict[int, _Compiled] = {}
        self._building = threading.Lock()
        for row in sorted(plan, key=lambda row: not row.stage.is_hot):
            if not row.stage.is_rare:
                self._compile(row)
        driver.loaded(self.layout.word, cpu.host())

    def _width(self, stage: Stage) -> int:
        """Several vectors of cells hide one another's latency, until they crowd out the registers.

        Every width gives the same digits.
        """
        size, lanes = self.problem.size, cpu.host().vector_bytes // self.layout.word.itemsize
        if self.setting.in_turn and self.setting.cells <= 4:
            return 4
        entries = size * (1 + stage.tangents(size))
        vectors = 2 if entries <= 12 else 1
        if stage.is_hot and entries <= 4:
            vectors = 4
        return max(min(vectors * lanes, _WIDEST_BYTES // self.layout.word.itemsize), 4)

    def _compile(self, row: Row) -> _Compiled:
        if id(stage := row.stage) not in self._compiled:
            width, flushes = self._width(stage), not driver.can_flush(cpu.host())
            source = kernels.of_stage(self.setting, row, flushes=flushes)
            kernel, callees = source.for_this_processor(width), {}
            for symbol in kernel.symbols:
                callee = kernels.of_model(self.setting, source, symbol, flushes=flushes)
                callees[symbol] = callee.for_this_processor(width)
            self._compiled[id(stage)] = _Compiled(kernel, callees, width, stage)
        return self._compiled[id(stage)]

    def compile(self, row: Row) -> None:
        self._bind(row)

    def _bind(self, row: Row) -> _Bound:
        kernel, callees, width, _ = self._compile(row)
        fixed = jax.tree.leaves(self.problem.fixed)
        linked = cpu.Linked(
            result_of(kernel.function),
            jax.tree.leaves(kernels.shared_by(self.problem, row)),
            {name: cpu.Linked(result_of(k.function), fixed, {}) for name, k in callees.items()},
        )
        leaves = [words for name in row.stage.touches for words, _ in self.layout.places[name]]
        copied = [
            w if used else () for w, used in zip(leaves * 2, linked.function.code.used, strict=True)
        ]
        ends, line = np.cumsum([0, *map(len, copied)]), width * self.layout.word.itemsize
        places, words = linked.memory + ends * line, np.array([*itertools.chain(*copied)], np.int64)
        addresses = *linked.addresses, places.ctypes.data, words.ctypes.data
        entry = driver.Entry(
            *addresses, ends[len(leaves)], ends[-1], linked.memory, width, *row.due
        )
        return _Bound(entry, int(places[-1]), (linked, places, words))

    def bound(self, plan: Plan) -> Callable[[Cell], CellState]:
        layout, unbuilt = self.layout, driver.Entry(*[0] * len(driver.Entry._fields))
        rows = [
            _Bound(unbuilt._replace(mask=row.due.mask, value=row.due.value), 0, None)
            if row.stage.is_rare
            else self._bind(row)
            for row in plan
        ]

        table, flags = np.array([row.entry for row in rows], np.int64), layout.spans["flags"].start

        def through(cells: Cell) -> CellState:
            pool, number = driver.empty_pool(layout.size, len(cells.x0), layout.word), 0
            for name, words in layout.started(cells).items():
                pool[layout.spans[name]][: len(words)] = words
            while True:
                with self._building:
                    if number and not rows[number].entry.function:
                        rows[number] = self._bind(plan[number])
                        table[number] = rows[number].entry
                    own, memory = table.copy(), max(row.memory for row in rows)
                if (number := driver.run(own, memory, number, pool, flags)) == len(plan):
                    return layout.read({n: pool[layout.spans[n]] for n in self.setting.wanted})

        return through
