"""Walks a one-cell program and emits it for a group of cells."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxpop.engine.lanes import wholewise
from jaxpop.engine.lanes.entrywise import INDEXED_MOVES, MOVES, Entrywise, TooManyOperations
from jaxpop.engine.lanes.native import native_call
from jaxpop.engine.lanes.repeats import Repeats
from jaxpop.engine.lanes.sharing import with_shared_values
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
LARGEST_CARRIED = 256  # a larger array is a table or a record, and stays whole even in loops
FEW_ENTRIES = 6  # outside the innermost loops, larger arrays stay whole, which compiles sooner
OPERATION_BUDGET = 8000  # beyond this, compiling the split form takes too long

RARELY_RUN = "rarely_run"  # a `jax.named_scope` for an innermost loop that need not be fast

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def over_lanes(
    program: Callable[[Any, Any], Any],
    shared: Any,
    cells: Any,
    *,
    split: bool,
    native: bool,
    written_out: bool = False,
    block: int = 1,
) -> Any:
    """Evaluate `program(shared, cell)` for each cell; cells lie along the last axis, in and out.

    `split` asks for small arrays to be taken apart, which is dropped if the program is too long.
    `written_out` keeps arrays whole, but writes out their sums. `native` asks for a program of
    either kind to be compiled as one function. These two are for the CPU alone.
    `block` is how many times over the program writes out its loops' bodies.
    """
    width = jax.tree.leaves(cells)[0].shape[-1]
    one_cell = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), cells)
    jaxpr, result = jax.make_jaxpr(program, return_shape=True)(shared, one_cell)

    arguments, count = jax.tree.leaves((shared, cells)), len(jax.tree.leaves(shared))

    def run(largest_split: int) -> list[jax.Array]:
        interpreter = _Interpreter(
            width, largest_split, written_out, native, block * OPERATION_BUDGET
        )

        def lanes(arguments: list[jax.Array]) -> list[jax.Array]:
            inputs: list[Value] = [*arguments[:count], *map(Whole, arguments[count:])]
            return [per_cell(value, width) for value in interpreter.run(jaxpr, inputs)]

        if native and (largest_split or written_out):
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


def _has_loop(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name == "while" or any(map(_has_loop, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _is_hot(loop: JaxprEqn) -> bool:
    if RARELY_RUN in str(loop.source_info.name_stack):
        return False
    return not _has_loop(loop.params["body_jaxpr"].jaxpr)


def _is_cheap_apart(eqn: JaxprEqn, inputs: list[Value]) -> bool:
    """Whether the entrywise form is short, or keeps what is known about the entries."""
    name = eqn.primitive.name
    sizes = [math.prod(getattr(var.aval, "shape", ())) for var in (*eqn.invars, *eqn.outvars)]
    if max(sizes) <= FEW_ENTRIES or all(map(is_known, inputs)):
        return True
    if name in INDEXED_MOVES or name.startswith(("cum", "scatter")):
        return True
    if name.startswith(("reduce", "dot")) and not any(map(varies, inputs)):
        return True
    moves = name in MOVES or (name == "select_n" and is_known(inputs[0]))
    return moves and not any(isinstance(value, Whole) for value in inputs)


class _Interpreter:
    def __init__(
        self, width: int, largest_split: int, written_out: bool, on_cpu: bool, budget: int
    ) -> None:
        self.written_out = written_out
        self.on_cpu = on_cpu
        self.width = width
        self.largest_split = largest_split
        self.entrywise = Entrywise(budget)
        self.repeats = Repeats()
        self.all_native = True
        self.hot = False  # inside an innermost loop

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
            apart = self.hot and isinstance(value, Whole) and self._carries_apart(var.aval)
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
        return _is_plain(aval) and math.prod(aval.shape) <= self.largest_split > 0

    def _carries_apart(self, aval: Any) -> bool:
        return self._splits(aval) and math.prod(aval.shape) <= (
            LARGEST_CARRIED if self.hot else FEW_ENTRIES
        )

    def _evaluate(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = eqn.primitive.name, eqn.params
        avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], inputs)
        if name == "while" and all(map(_is_plain, avals)):
            outside, self.hot = self.hot, self.hot or _is_hot(eqn)
            results = self._loop(eqn, inputs)
            self.hot = outside
            return results
        return self.repeats.once(eqn, inputs, self.hot, lambda: self._primitive(eqn, inputs))

    def _primitive(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        params, avals = eqn.params, (var.aval for var in (*eqn.invars, *eqn.outvars))
        if all(map(self._splits, avals)) and (self.hot or _is_cheap_apart(eqn, inputs)):
            if eqn.primitive.name == "iota":
                return [np.indices(params["shape"], params["dtype"])[params["dimension"]]]
            if (apart := self.entrywise.evaluate(eqn, inputs)) is not None:
                return apart
        if self.written_out:
            results, native = wholewise.written_out(eqn, inputs, self.width)
        else:
            longest = wholewise.LONGEST_SUM if self.largest_split else 5
            results, native = wholewise.evaluate(eqn, inputs, self.width, longest)
        self.all_native &= native
        return results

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

        @self.repeats.inner_trace()
        def running(carry: list[Any]) -> jax.Array:
            (answer,) = self.run(test, [*test_inputs, *unpack(carry)])
            return per_cell(answer, self.width) if ragged else jnp.asarray(joined(answer, 0))

        @self.repeats.inner_trace()
        def advance(carry: list[Any]) -> list[Any]:
            moved = pack(self.run(body, [*body_inputs, *unpack(carry)], invariants))
            if not ragged:
                return moved
            return jax.tree.map(functools.partial(jnp.where, running(carry)), moved, carry)

        iterate: Any = advance
        if self.hot and self.largest_split and self.on_cpu:
            iterate = functools.partial(with_shared_values, advance)
        return unpack(jax.lax.while_loop(lambda carry: running(carry).any(), iterate, pack(start)))

    def _pack(self, value: Value, aval: Any, varying: bool) -> Any:
        if not self._carries_apart(aval):
            return per_cell(value, self.width) if varying else joined(value, self.width)
        lanes = (self.width,) if varying else ()
        return [
            jax.lax.broadcast(entry, lanes) if is_known(entry) or entry.shape != lanes else entry
            for entry in entries_of(value)
        ]
