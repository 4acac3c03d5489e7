"""Compiles stages, and the model's functions that they call, to native code.

A hot stage has the step written into it. Any other calls the step as a function that is compiled
apart, so its code serves every model with the same traits, and an edit compiles little.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from jaxpop.engine.backend.layout import Touched
from jaxpop.engine.devices import precision
from jaxpop.engine.dynamics import Dynamics, Inputs
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.stage import Shared, Stage
from jaxpop.engine.state import Cell
from jaxpop.engine.system import System
from jaxpop.engine.traits import Traits

# Entries of an array that get code of their own. More would be quicker to run, and slow to compile.
HELD_IF_HOT, HELD_IF_COLD = 32, 12

_assembler = ThreadPoolExecutor(1, "jaxpop-llvm")  # works while the next stage is traced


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

    def __call__(self, fixed: Fixed, operands: Sequence[Array]) -> object:
        values, stream, x, t, *vectors = operands
        system = replace(self.problem.system(fixed, Cell(values, stream)), by_rows=True)
        return system.advance(x, t) if self.name == "advance" else system.linearised(x, t, *vectors)


@dataclass(frozen=True)
class StageFunction:
    stage: Stage
    model: Problem | Traits
    touched: Touched

    def __call__(self, shared: tuple[Fixed, Shared], stored: Sequence[Array]) -> object:
        def system_of(cell: Cell) -> System:
            if isinstance(self.model, Problem):
                return replace(self.model.system(shared[0], cell), by_rows=True)
            return System(cast(Dynamics, _CalledDynamics(self.model)), cast(Inputs, cell))

        results = self.touched.apply(self.stage, system_of, shared[1], stored)
        return [np.zeros(0, np.int32) if result is None else result for result in results]


class Kernel(NamedTuple):
    function: Future[cpu.Function]
    symbols: Sequence[Symbol]


def kernel_for(
    function: Callable[..., object],
    shared: object,
    operands: object,
    dtype: np.dtype,
    width: int,
    held: int,
) -> Kernel:
    """`function(shared, operands)`, which is its own key, for arguments of these shapes."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (shared, operands))
    leaves, structure = jax.tree.flatten(shapes)
    key = function, tuple(leaves), structure, dtype, width, held, cpu.host()

    def build() -> Kernel:
        file = cache.file_for(keys.as_text(key), llvmlite.__version__)
        if isinstance(code := cache.read(file), cpu.Code):
            return Kernel(_assembler.submit(cpu.Function, code), cast(list[Symbol], code.symbols))
        with precision(dtype):
            traced = trace(function, *shapes)
            assert [a.dtype for a in traced.in_avals] == [leaf.dtype for leaf in leaves]
            program = translate(traced, len(jax.tree.leaves(shared)), held)
        text = llvm.written(program, width, dtype.itemsize)
        return Kernel(_assembler.submit(_assembled, text, file), cast(list[Symbol], text.symbols))

    return cache.cached(key, build)


def trace(function: Callable[..., object], *shapes: object) -> Jaxpr:
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes)


def _assembled(text: llvm.Text, file: Path | None) -> cpu.Function:
    cache.write(file, code := cpu.assembled(text, cpu.host()))
    return cpu.Function(code)
