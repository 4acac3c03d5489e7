"""Compiles stages, and the model's functions that they call, with jaxpop's own compiler.

A hot stage has the step written into it. Any other calls the step as a function that is compiled
apart, so its code serves every model with the same traits, and an edit compiles little.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import llvmlite
import numpy as np
from jax import Array

from jaxpop.compiler import cpu, llvm
from jaxpop.compiler.marks import Symbol, external
from jaxpop.compiler.rules.operation import Jaxpr
from jaxpop.compiler.translation import translate
from jaxpop.engine.backend import cache, keys
from jaxpop.engine.backend.interface import Setting
from jaxpop.engine.backend.layout import Touched
from jaxpop.engine.devices import precision
from jaxpop.engine.dynamics import Dynamics, Inputs
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.stage import Row, Shared, Stage
from jaxpop.engine.state import Cell
from jaxpop.engine.system import System
from jaxpop.engine.traits import Traits

# Entries of an array that get code of their own. More would be quicker to run, and slow to compile.
_HELD_IF_HOT, _HELD_IF_COLD = 32, 12

assembler = ThreadPoolExecutor(1, "jaxpop-llvm")  # works while the next stage is traced


@dataclass(frozen=True)
class _CalledDynamics:
    """Stands for a model whose functions are linked later. Its inputs are the cell."""

    traits: Traits

    def _call(self, name: str, cell: Cell, x: Array, t: Array, *vectors: Array) -> list[Array]:
        count = len(vectors[0]) if vectors else len(x)
        images = [] if name == "advance" else [self.traits.real(count, len(x))]
        operands = cell.values, cell.stream, x, jnp.asarray(t, self.traits.integer), *vectors
        return external(name, [self.traits.real(len(x)), *images], *operands)

    def advance(self, cell: Cell, x: Array, t: Array) -> Array:
        return self._call("advance", cell, x, t)[0]

    def linearised(
        self, cell: Cell, x: Array, t: Array, vectors: Array | None, **_: bool
    ) -> list[Array]:
        return self._call("linearised", cell, x, t, *([] if vectors is None else [vectors]))


@dataclass(frozen=True)
class ModelFunction:
    problem: Problem
    name: str
    flushes: bool

    def __call__(self, fixed: Fixed, operands: Sequence[Array]) -> object:
        values, stream, x, t, *vectors = operands
        system = self.problem.system(fixed, Cell(values, stream))
        system = replace(system, by_rows=True, flushes=self.flushes)
        return system.advance(x, t) if self.name == "advance" else system.linearised(x, t, *vectors)


@dataclass(frozen=True)
class StageFunction:
    stage: Stage
    model: Problem | Traits
    touched: Touched
    flushes: bool = False

    def __call__(self, shared: tuple[Fixed, Shared], stored: Sequence[Array]) -> object:
        def system_of(cell: Cell) -> System:
            if isinstance(self.model, Problem):
                return replace(
                    self.model.system(shared[0], cell), by_rows=True, flushes=self.flushes
                )
            return System(cast(Dynamics, _CalledDynamics(self.model)), cast(Inputs, cell))

        results = self.touched.apply(self.stage, system_of, shared[1], stored)
        return [np.zeros(0, np.int32) if result is None else result for result in results]


class Kernel(NamedTuple):
    function: Future[cpu.Function]
    symbols: Sequence[Hashable]


class Source(NamedTuple):
    """`function(shared, operands)`, which is its own key, for arguments of these shapes."""

    function: Callable[..., object]
    shared: object
    operands: object
    dtype: np.dtype
    held: int

    def _shapes(self) -> tuple[object, object]:
        arguments = self.shared, self.operands
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)

    def _key(self, *target: Hashable) -> Hashable:
        leaves, structure = jax.tree.flatten(self._shapes())
        return self.function, tuple(leaves), structure, self.dtype, self.held, target

    def _written(self, width: int, **how: bool) -> llvm.Text:
        with precision(self.dtype):
            traced = trace(self.function, *(shapes := self._shapes()))
            assert [a.dtype for a in traced.in_avals] == [a.dtype for a in jax.tree.leaves(shapes)]
            program = translate(traced, len(jax.tree.leaves(self.shared)), self.held)
        return llvm.written(program, width, self.dtype.itemsize, **how)

    def for_this_processor(self, width: int) -> Kernel:
        def build() -> Kernel:
            if isinstance(code := cache.read(file := file_for(key)), cpu.Code):
                return Kernel(assembler.submit(cpu.Function, code), code.symbols)
            text = self._written(width)
            return Kernel(assembler.submit(_assembled, text, file), text.symbols)

        return cache.cached(key := self._key(width, cpu.host()), build)

    def for_one_thread(self) -> llvm.Text:
        def build() -> llvm.Text:
            if not isinstance(text := cache.read(file := file_for(key)), llvm.Text):
                text = self._written(1, stoppable=False, parks=self.held == _HELD_IF_HOT)
                cache.write(file, text)
            return text

        return cache.cached(key := self._key(), build)


def shared_by(problem: Problem, row: Row) -> tuple[Fixed | None, Shared]:
    """The arguments of a row's stage that are the same for all its cells."""
    own = row.stage.is_hot or row.stage.reads_parameters
    since, until = (cast(Array, problem.integers(row.edges[i])) for i in (0, -1))
    return problem.fixed if own else None, Shared(row.settings, since, until)


def of_stage(setting: Setting, row: Row, *, flushes: bool) -> Source:
    problem, touched = setting.problem, setting.layout.touched(row.stage)
    shared, held = shared_by(problem, row), _HELD_IF_HOT if row.stage.is_hot else _HELD_IF_COLD
    model = problem if shared[0] else problem.dynamics.traits
    function = StageFunction(row.stage, model, touched, flushes)
    return Source(function, shared, touched.stored, problem.dtype, held)


def of_model(setting: Setting, caller: Source, symbol: Hashable, *, flushes: bool) -> Source:
    name, operands = cast(Symbol, symbol)
    return caller._replace(
        function=ModelFunction(setting.problem, name, flushes),
        shared=setting.problem.fixed,
        operands=list(itertools.starmap(jax.ShapeDtypeStruct, operands)),
    )


def file_for(key: Hashable) -> Path | None:
    return cache.file_for(keys.as_text(key), llvmlite.__version__)


def trace(function: Callable[..., object], *shapes: object) -> Jaxpr:
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)


def _assembled(text: llvm.Text, file: Path | None) -> cpu.Function:
    cache.write(file, code := cpu.assembled(text, cpu.host()))
    return cpu.Function(code)
