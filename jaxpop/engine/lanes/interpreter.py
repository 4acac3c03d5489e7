"""Walks a one-cell program and emits it for a group of cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxpop.engine.lanes.entrywise import ELEMENTWISE, MOVES, Entrywise, TooManyOperations
from jaxpop.engine.lanes.native import native_call
from jaxpop.engine.lanes.values import (
    Split,
    Value,
    Whole,
    entries_of,
    is_known,
    joined,
    per_cell,
    varies,
)

LARGEST_SPLIT = 4096  # entries of one array
OPERATION_BUDGET = 8000  # beyond this, compiling the split form takes too long

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# What XLA's CPU back end can compile inside one native function.
_NATIVE = ELEMENTWISE | MOVES.keys() | {"dynamic_slice", "iota"}


def over_lanes(
    program: Callable[[Any, Any], Any], shared: Any, cells: Any, *, split: bool, native: bool
) -> Any:
    """Evaluate `program(shared, cell)` for each cell; cells lie along the last axis, in and out.

    `split` asks for small arrays to be taken apart, which is dropped if the program is too long.
    `native` asks for a split program to be compiled as one function; it is for the CPU alone.
    """
    width = jax.tree.leaves(cells)[0].shape[-1]
    one_cell = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), cells)
    jaxpr, result = jax.make_jaxpr(program, return_shape=True)(shared, one_cell)

    arguments, count = jax.tree.leaves((shared, cells)), len(jax.tree.leaves(shared))

    def run(largest_split: int) -> list[jax.Array]:
        interpreter = _Interpreter(width, largest_split)

        def lanes(arguments: list[jax.Array]) -> list[jax.Array]:
            inputs: list[Value] = [*arguments[:count], *map(Whole, arguments[count:])]
            return [per_cell(value, width) for value in interpreter.run(jaxpr, inputs)]

        if native and largest_split:
            return native_call(lanes, arguments, lambda: interpreter.all_native)
        return jax.jit(lanes)(arguments)

    try:
        outputs = run(LARGEST_SPLIT if split else 0)
    except TooManyOperations:
        outputs = run(0)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _is_plain(aval: Any) -> bool:
    """False for PRNG keys and the like, which have no arithmetic."""
    return hasattr(aval, "dtype") and isinstance(aval.dtype, np.dtype) and aval.dtype.kind != "V"


def _constant(value: Any, aval: Any) -> Value:
    if isinstance(value, jax.core.Tracer) or not _is_plain(aval):
        return value
    return np.asarray(value, aval.dtype)


def _read(values: dict[Any, Value], var: Any) -> Value:
    return _constant(var.val, var.aval) if isinstance(var, Literal) else values[var]


def _live_equations(jaxpr: Any) -> list[JaxprEqn]:
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or needed.intersection(eqn.outvars):
            live.append(eqn)
            needed.update(var for var in eqn.invars if not isinstance(var, Literal))
    return live[::-1]


def _outputs_vary(jaxpr: Any, inputs_vary: Sequence[bool]) -> list[bool]:
    varying = {var for var, flag in zip(jaxpr.invars, inputs_vary, strict=True) if flag}
    for eqn in jaxpr.eqns:
        if any(not isinstance(var, Literal) and var in varying for var in eqn.invars):
            varying.update(eqn.outvars)
    return [not isinstance(var, Literal) and var in varying for var in jaxpr.outvars]


class _Interpreter:
    def __init__(self, width: int, largest_split: int) -> None:
        self.width = width
        self.largest_split = largest_split
        self.entrywise = Entrywise(OPERATION_BUDGET)
        self.all_native = True

    def run(self, closed: Any, inputs: Sequence[Value], known: Any = None) -> list[Value]:
        values = self._walk(closed, inputs, known or {})
        return [_read(values, var) for var in closed.jaxpr.outvars]

    def _walk(
        self, closed: Any, inputs: Sequence[Value], known: dict[Any, Value]
    ) -> dict[Any, Value]:
        """Every value that follows from `known` and from `inputs`, which may be the first few."""
        jaxpr = closed.jaxpr
        values = {
            var: _constant(constant, var.aval)
            for var, constant in zip(jaxpr.constvars, closed.consts, strict=True)
        }
        for var, value in zip(jaxpr.invars, inputs, strict=False):
            # Taken apart here, once, and not inside whichever loop first uses it.
            apart = isinstance(value, Whole) and self._splits(var.aval)
            values[var] = Split(value.shape, entries_of(value)) if apart else value
        values |= known
        for eqn in _live_equations(jaxpr):
            ready = all(isinstance(var, Literal) or var in values for var in eqn.invars)
            if ready and not any(var in known for var in eqn.outvars):
                results = self._evaluate(eqn, [_read(values, var) for var in eqn.invars])
                values.update(zip(eqn.outvars, results, strict=True))
        return values

    def _invariants(self, body: Any, constants: Sequence[Value]) -> dict[Any, Value]:
        """What a loop body computes from its constants alone; XLA would redo it at each step."""
        if body.jaxpr.effects:
            return {}
        values = self._walk(body, constants, {})
        for eqn in body.jaxpr.eqns:
            if eqn.primitive.name in ("broadcast_in_dim", "iota"):  # cheaper to redo than to read
                values.pop(eqn.outvars[0], None)
        return values

    def _splits(self, aval: Any) -> bool:
        return _is_plain(aval) and 0 < math.prod(aval.shape) <= self.largest_split

    def _evaluate(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = eqn.primitive.name, eqn.params
        avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], inputs)
        if name == "while" and all(map(_is_plain, avals)):
            return self._loop(eqn, inputs)
        if all(map(self._splits, avals)):
            if name == "iota":
                return [np.indices(params["shape"], params["dtype"])[params["dimension"]]]
            if (results := self.entrywise.evaluate(eqn, inputs)) is not None:
                return results
        self.all_native &= name in _NATIVE and not any(map(varies, inputs))
        return self._mapped(eqn, inputs)

    def _mapped(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        def bind(*arrays: Any) -> list[Any]:
            results = eqn.primitive.bind(*arrays, **eqn.params)
            return list(results) if eqn.primitive.multiple_results else [results]

        arrays = [joined(value, self.width) for value in inputs]
        axes = [-1 if varies(value) else None for value in inputs]
        if not any(axes):
            return bind(*arrays)
        if eqn.primitive.name in ELEMENTWISE - {"bitcast_convert_type"}:
            # Left to vmap, operands of unequal rank would have their cell axis moved to the front.
            shape = (*eqn.outvars[0].aval.shape, self.width)  # type: ignore[attr-defined]
            spread = [jnp.broadcast_to(per_cell(value, self.width), shape) for value in inputs]
            return [Whole(bind(*spread)[0])]
        return [Whole(array) for array in jax.vmap(bind, axes, -1)(*arrays)]

    def _loop(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """A while loop. If cells differ in when they stop, finished ones wait for the rest."""
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        tested, used = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        test_inputs, body_inputs = inputs[:tested], inputs[tested : tested + used]
        start = inputs[tested + used :]
        avals = [var.aval for var in eqn.outvars]

        invariants = self._invariants(body, body_inputs)
        flags, before = [varies(value) for value in start], None
        while flags != before:
            before = flags
            (ragged,) = _outputs_vary(test.jaxpr, [*map(varies, test_inputs), *flags])
            after = _outputs_vary(body.jaxpr, [*map(varies, body_inputs), *flags])
            flags = [ragged or old or new for old, new in zip(before, after, strict=True)]

        def pack(values: Sequence[Value]) -> list[Any]:
            return [self._pack(*item) for item in zip(values, avals, flags, strict=True)]

        def unpack(carry: list[Any]) -> list[Value]:
            return [
                Split(aval.shape, item) if isinstance(item, list) else Whole(item) if flag else item  # type: ignore[attr-defined]
                for item, aval, flag in zip(carry, avals, flags, strict=True)
            ]

        def running(carry: list[Any]) -> jax.Array:
            (answer,) = self.run(test, [*test_inputs, *unpack(carry)])
            return per_cell(answer, self.width) if ragged else jnp.asarray(joined(answer, 0))

        def advance(carry: list[Any]) -> list[Any]:
            moved = pack(self.run(body, [*body_inputs, *unpack(carry)], invariants))
            if not ragged:
                return moved
            return jax.tree.map(functools.partial(jnp.where, running(carry)), moved, carry)

        return unpack(jax.lax.while_loop(lambda carry: running(carry).any(), advance, pack(start)))

    def _pack(self, value: Value, aval: Any, varying: bool) -> Any:
        if not self._splits(aval):
            return per_cell(value, self.width) if varying else joined(value, self.width)
        lanes = (self.width,) if varying else ()
        return [
            jax.lax.broadcast(entry, lanes) if is_known(entry) or entry.shape != lanes else entry
            for entry in entries_of(value)
        ]
