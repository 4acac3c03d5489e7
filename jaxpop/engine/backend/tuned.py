"""The fast back end: a whole plan as native code. What the compiler does not take goes to XLA."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxpop.compiler import cpu
from jaxpop.compiler.marks import Symbol
from jaxpop.compiler.program import Unsupported
from jaxpop.engine.backend import driver, kernels
from jaxpop.engine.backend.interface import Machine, Setting
from jaxpop.engine.backend.kernels import Kernel, ModelFunction, StageFunction, kernel_for
from jaxpop.engine.backend.vmap import Vmap
from jaxpop.engine.cores import result_of
from jaxpop.engine.devices import current_device
from jaxpop.engine.identity import programs_in
from jaxpop.engine.problem import Problem
from jaxpop.engine.stage import Plan, Row, Shared, Stage
from jaxpop.engine.state import Cell, CellState

LARGEST_STATE = 64
_LARGEST_PRODUCT = 2**13  # multiply-adds in one; XLA's blocked products are quicker beyond this
_WIDEST_BYTES = 256  # of one number of a group
_POOL_CELLS, _POOL_BYTES = 2**12, 2**24  # enough that a stage's last, short group is a small loss


def machine_for(setting: Setting, plan: Plan) -> Machine:
    if current_device().platform == "cpu" and not setting.calls_out and _suits(setting.problem):
        with suppress(Unsupported):
            return Native(setting, plan)
    return Vmap(setting, plan)


def _suits(problem: Problem) -> bool:
    step = problem.dynamics.step
    products = (
        np.prod([v.aval.size for v in (*eqn.invars, *eqn.outvars)], dtype=float) ** 0.5
        for program in programs_in(step.program)
        for eqn in program.eqns
        if eqn.primitive.name == "dot_general"
    )
    return (
        problem.size <= LARGEST_STATE
        and not step.calls_out
        and max(products, default=0) <= _LARGEST_PRODUCT
    )


class _Compiled(NamedTuple):
    kernel: Kernel
    callees: dict[Symbol, Kernel]
    width: int
    stage: Stage  # kept, since its `id` is its name


class _Bound(NamedTuple):
    entry: driver.Entry
    memory: int
    kept: object  # all that the entry's addresses point to


class Native:
    is_native = True

    def __init__(self, setting: Setting, plan: Plan) -> None:
        self.setting, self.problem, self.layout = setting, setting.problem, setting.layout
        cell_bytes = self.layout.size * self.layout.word.itemsize
        self.capacity = max(min(_POOL_CELLS, _POOL_BYTES // cell_bytes), 16)
        self._compiled: dict[int, _Compiled] = {}
        self._building = threading.Lock()
        for row in sorted(plan, key=lambda row: not row.stage.is_hot):
            if not row.stage.is_rare:
                self._compile(row)
        driver.loaded(self.layout.word)

    def _width(self, stage: Stage) -> int:
        """Several vectors of cells hide one another's latency, until they crowd out the registers.

        Every width gives the same digits.
        """
        size, lanes = self.problem.size, cpu.host().vector_bytes // self.layout.word.itemsize
        if self.setting.in_turn and self.setting.cells <= 4:
            return 4
        entries = size * (1 + stage.tangents(size))
        vectors = 2 if entries <= 12 else 1
        if stage.is_hot and (size == 1 or entries <= 4):
            vectors = 8 if size == 1 else 4
        return max(min(vectors * lanes, _WIDEST_BYTES // self.layout.word.itemsize), 4)

    def _shared(self, row: Row) -> tuple[object, Shared]:
        own = row.stage.is_hot or row.stage.reads_parameters
        since, until = (cast(Array, self.problem.integers(row.edges[i])) for i in (0, -1))
        return self.problem.fixed if own else None, Shared(row.settings, since, until)

    def _compile(self, row: Row) -> _Compiled:
        if id(stage := row.stage) not in self._compiled:
            problem, shared, touched = self.problem, self._shared(row), self.layout.touched(stage)
            function = StageFunction(
                stage, problem if shared[0] else problem.dynamics.traits, touched
            )
            how = problem.dtype, self._width(stage)
            held = kernels.HELD_IF_HOT if stage.is_hot else kernels.HELD_IF_COLD
            kernel, callees = kernel_for(function, shared, touched.stored, *how, held), {}
            for symbol in kernel.symbols:
                operands = list(itertools.starmap(jax.ShapeDtypeStruct, symbol.operands))
                callee = ModelFunction(problem, symbol.name)
                callees[symbol] = kernel_for(callee, problem.fixed, operands, *how, held)
            self._compiled[id(stage)] = _Compiled(kernel, callees, how[1], stage)
        return self._compiled[id(stage)]

    def _bind(self, row: Row) -> _Bound:
        kernel, callees, width, _ = self._compile(row)
        fixed = jax.tree.leaves(self.problem.fixed)
        linked = cpu.Linked(
            result_of(kernel.function),
            jax.tree.leaves(self._shared(row)),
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
