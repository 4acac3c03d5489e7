"""Walks a traced function, and applies a rule to each of its equations."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxpop.compiler import arrays, marks
from jaxpop.compiler.arrays import Array, Limits
from jaxpop.compiler.program import Buffer, Program, Unsupported, building
from jaxpop.compiler.rules import RULES, control
from jaxpop.compiler.rules.complex_numbers import Complex, apply_rule
from jaxpop.compiler.rules.operation import Jaxpr, Operation
from jaxpop.compiler.rules.rewrites import KEY

Atom: TypeAlias = Any  # a variable or a literal, whose `aval` has a shape and a dtype
_WRITTEN_OUT = Limits(dense=64, sparse=64 * 64)


def translate(jaxpr: Jaxpr, shared: int, largest_held: int) -> Program:
    """The first `shared` arguments are the same in every cell."""
    if getattr(jaxpr.jaxpr, "is_high", False):  # newer JAX expands some primitives only on request
        run = functools.partial(jax.core.eval_jaxpr, jaxpr.jaxpr, jaxpr.consts)
        jaxpr = jax.jit(run).trace(*jaxpr.in_avals).lojax.jaxpr
    with building() as program:
        token = arrays.limits.set(Limits(largest_held))
        try:
            arguments = [
                _in_memory("shared" if i < shared else "operand", aval)
                for i, aval in enumerate(jaxpr.in_avals)
            ]
            results = _Translator().run(jaxpr, arguments)
            for result, aval in zip(results, jaxpr.out_avals, strict=True):
                arrays.write(_in_memory("result", aval), result)
        finally:
            arrays.limits.reset(token)
    return program


def _in_memory(kind: Buffer.Kind, aval: jax.core.ShapedArray) -> Array:
    return arrays.of_buffer(aval.shape, Buffer(kind, _dtype(aval.dtype), int(aval.size)))


@functools.cache
def _dtype(dtype: object) -> np.dtype:
    name = str(dtype)
    if name == "key<fry>":
        return KEY
    if (
        not name.startswith(("bool", "int", "uint", "float32", "float64", "complex"))
        or "int4" in name
    ):
        raise Unsupported(f"numbers of type {name}")
    return np.dtype(name)


def _constant(value: object, atom: Atom) -> Array:
    dtype = _dtype(atom.aval.dtype)
    if jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key):
        halves = np.asarray(jax.random.key_data(value), KEY)  # type: ignore[arg-type]
        value = halves[..., 0] << KEY.type(32) | halves[..., 1]
    numbers = np.array(value, dtype)
    if dtype.kind == "c":
        return Complex(arrays.of_constant(numbers.real), arrays.of_constant(numbers.imag))
    return arrays.of_constant(numbers)


def _needed(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], Counter[Var]]:
    """The equations that matter, and how often each variable is read."""
    needed, reads = [], Counter(v for v in jaxpr.outvars if not isinstance(v, Literal))
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects:
            raise Unsupported("a side effect")
        if any(var in reads for var in eqn.outvars):
            needed.append(eqn)
            reads.update(v for v in eqn.invars if not isinstance(v, Literal))
    return needed[::-1], reads


class _Translator:
    def __init__(self) -> None:
        self.absorbing = False
        self._alive: list[dict[Var, Array] | dict[int, Array]] = []

    @contextmanager
    def keeping(self, kept: Sequence[Array]) -> Iterator[None]:
        self._alive.append(dict(enumerate(kept)))
        yield
        self._alive.pop()

    def writable(self, array: Array, others: Sequence[Array]) -> Array:
        later = (a for scope in self._alive for a in scope.values())
        if (buffer := array.buffer) is None or buffer.kind != "scratch":
            return arrays.copied(array)
        return arrays.copied(array) if any(buffer in a.reads for a in (*others, *later)) else array

    def run(self, closed: Jaxpr, arguments: Sequence[Array]) -> list[Array]:
        jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
        (equations, reads), products = _needed(jaxpr), set()
        alive: dict[Var, Array] = {}

        def bind(
            variables: Sequence[Var], given: Sequence[Array], sources: Sequence[Array]
        ) -> None:
            for var, array in zip(variables, given, strict=True):
                if reads[var] and not isinstance(array, Complex):
                    small = arrays.is_small(array.size, sources or [array])
                    array = arrays.held(array) if small else array
                if reads[var]:
                    alive[var] = arrays.reusable(array) if reads[var] > 1 else array

        def read(atom: Var | Literal) -> Array:
            if isinstance(atom, Literal):
                return _constant(atom.val, atom)
            reads[atom] -= 1
            return alive[atom] if reads[atom] else alive.pop(atom)

        constants = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
        bind(jaxpr.constvars, [_constant(value, var) for value, var in constants], [])
        bind(jaxpr.invars, arguments, [])
        self._alive.append(alive)
        for eqn in equations:
            fusable = [not isinstance(atom, Literal) and atom in products for atom in eqn.invars]
            operands = list(map(read, eqn.invars))
            bind(eqn.outvars, self._apply(eqn, operands, fusable), operands)
            if eqn.primitive.name == "mul" and reads[eqn.outvars[0]] == 1:
                products.add(eqn.outvars[0])
        self._alive.pop()
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, operands: list[Array], fusable: list[bool]) -> list[Array]:
        name, mark, absorbed = eqn.primitive.name, eqn.params.get("name"), self.absorbing
        atoms: Sequence[Atom] = eqn.outvars
        shapes, dtypes = [a.aval.shape for a in atoms], [_dtype(a.aval.dtype) for a in atoms]
        op = Operation(operands, eqn.params, shapes, dtypes, self, fusable)
        if name not in control.CALLS and "c" in {
            d.kind for d in (*dtypes, *(a.dtype for a in operands))
        }:
            return apply_rule(name, op)
        if name not in RULES:
            raise Unsupported(f"the primitive {name}")
        token = arrays.limits.set(
            _WRITTEN_OUT if mark == marks.WRITTEN_OUT else arrays.limits.get()
        )
        self.absorbing |= mark == marks.STRUCTURAL_ZEROS
        results = RULES[name](op)
        self.absorbing = absorbed
        arrays.limits.reset(token)
        return results if isinstance(results, list) else [results]
