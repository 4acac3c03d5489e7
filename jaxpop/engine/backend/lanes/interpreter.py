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

from jaxpop.engine.backend.interface import RARELY_RUN, STRUCTURAL_ZEROS
from jaxpop.engine.backend.lanes import control, wholewise
from jaxpop.engine.backend.lanes.entrywise import INDEXED_MOVES, MOVES, Entrywise, TooManyOperations
from jaxpop.engine.backend.lanes.native import NotNative, native_call, native_closure
from jaxpop.engine.backend.lanes.repeats import Repeats
from jaxpop.engine.backend.lanes.sharing import stored_value, with_shared_values, worth_storing
from jaxpop.engine.backend.lanes.values import (
    Split,
    Value,
    Whole,
    entries_of,
    is_known,
    is_plain,
    joined,
    per_cell,
    varies,
)
from jaxpop.engine.backend.tuning import LONGEST_SUM, Tuning

LARGEST_SPLIT = 4096  # entries of one array
LARGEST_CARRIED = 256  # a larger array is a table or a record, and stays whole even in loops
FEW_ENTRIES = 6  # outside the innermost loops, larger arrays stay whole, which compiles sooner
OPERATION_BUDGET = 8000  # beyond this, compiling the split form takes too long

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def over_lanes(program: Callable[[Any, Any], Any], shared: Any, cells: Any, tuning: Tuning) -> Any:
    """Evaluate `program(shared, cell)` for each cell; cells lie along the last axis, in and out.

    A program that is too long for the split form keeps whole arrays.
    """
    one_cell = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), cells)
    jaxpr, result = jax.make_jaxpr(program, return_shape=True)(shared, one_cell)
    arguments, count = jax.tree.leaves((shared, cells)), len(jax.tree.leaves(shared))

    def run(tuning: Tuning) -> list[jax.Array]:
        interpreter = _Interpreter(tuning)

        def lanes(arguments: list[jax.Array]) -> list[jax.Array]:
            inputs: list[Value] = [*arguments[:count], *map(Whole, arguments[count:])]
            return [per_cell(value, tuning.width) for value in interpreter.run(jaxpr, inputs)]

        return interpreter.natively(lambda: native_call(lanes, arguments), lambda: lanes(arguments))

    try:
        outputs = run(tuning)
    except TooManyOperations:
        outputs = run(tuning._replace(form="written_out" if tuning.native else "whole"))
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _constant(value: Any, aval: Any) -> Value:
    if isinstance(value, jax.core.Tracer) or not is_plain(aval):
        return value
    return np.array(value, aval.dtype)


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


def _is_real(eqn: JaxprEqn) -> bool:
    return all(is_plain(var.aval) and var.aval.dtype.kind != "c" for var in eqn.outvars)  # type: ignore[attr-defined]


def _is_known_index(eqn: JaxprEqn, inputs: list[Value]) -> bool:
    """Whether it may make an index that can be worked out while tracing."""
    avals: list[Any] = [var.aval for var in eqn.outvars]
    return all(map(is_known, inputs)) and all(
        is_plain(aval) and aval.dtype.kind in "iub" and aval.size <= LARGEST_CARRIED
        for aval in avals
    )


def _is_cheap_apart(eqn: JaxprEqn, inputs: list[Value]) -> bool:
    """Whether the entrywise form is short, or keeps what is known about the entries."""
    name = eqn.primitive.name
    sizes = [math.prod(getattr(var.aval, "shape", ())) for var in (*eqn.invars, *eqn.outvars)]
    if max(sizes, default=0) <= FEW_ENTRIES or all(map(is_known, inputs)):
        return True
    if name in INDEXED_MOVES or name.startswith(("cum", "scatter")):
        return True
    if name.startswith(("reduce", "dot")) and not any(map(varies, inputs)):
        return True
    moves = name in MOVES or (name == "select_n" and is_known(inputs[0]))
    return moves and not any(isinstance(value, Whole) for value in inputs)


class _Interpreter:
    def __init__(self, tuning: Tuning) -> None:
        self.width, self.native = tuning.width, tuning.native
        self.written_out = tuning.form == "written_out"
        self.largest_split = LARGEST_SPLIT if tuning.form == "split" else 0
        self.entrywise = Entrywise(tuning.block * OPERATION_BUDGET)
        self.repeats = Repeats()
        self.inside_native = False
        self.hot = False  # inside an innermost loop

    def natively(self, native: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """`native()` if all of it can be; else each loop in `otherwise()` is tried by itself."""
        if self.native and not self.inside_native:
            before = self.entrywise.budget, self.hot
            try:
                self.inside_native = True
                with self.repeats.inner_trace():
                    return native()
            except NotNative:
                self.entrywise.budget, self.hot = before
            finally:
                self.inside_native = False
        return otherwise()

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
        equations = _live_equations(jaxpr)
        shared = worth_storing(equations, jaxpr.outvars) if self.native and not self.hot else ()
        for eqn in equations:
            ready = all(isinstance(var, Literal) or var in values for var in eqn.invars)
            if ready and not any(var in known for var in eqn.outvars):
                outside = self.entrywise.structural
                self.entrywise.structural |= STRUCTURAL_ZEROS in str(eqn.source_info.name_stack)
                try:
                    results = self._evaluate(eqn, [_read(values, var) for var in eqn.invars])
                finally:
                    self.entrywise.structural = outside
                for var, value in zip(eqn.outvars, results, strict=True):
                    values[var] = (
                        stored_value(value) if var in shared and is_plain(var.aval) else value
                    )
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
        return is_plain(aval) and math.prod(aval.shape) <= self.largest_split > 0

    def _carries_apart(self, aval: Any) -> bool:
        return self._splits(aval) and math.prod(aval.shape) <= (
            LARGEST_CARRIED if self.hot else FEW_ENTRIES
        )

    def _evaluate(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = eqn.primitive.name, eqn.params
        avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], inputs)
        if name == "optimization_barrier" and self.native and all(map(is_plain, avals)):
            return list(map(stored_value, inputs))
        if (rewritten := control.rewritten(eqn)) is not None:
            return self.run(rewritten, inputs)
        if name == "while" and all(map(is_plain, avals)):
            outside, self.hot = self.hot, self.hot or _is_hot(eqn)
            results = self._loop(eqn, inputs)
            self.hot = outside
            return results
        form = self.hot, self.entrywise.structural
        return self.repeats.once(eqn, inputs, form, lambda: self._primitive(eqn, inputs))

    def _primitive(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        params, avals = eqn.params, (var.aval for var in (*eqn.invars, *eqn.outvars))
        if (self.written_out and _is_known_index(eqn, inputs)) or (
            all(map(self._splits, avals)) and (self.hot or _is_cheap_apart(eqn, inputs))
        ):
            if eqn.primitive.name == "iota":
                return [np.indices(params["shape"], params["dtype"])[params["dimension"]]]
            if (apart := self.entrywise.evaluate(eqn, inputs)) is not None:
                return apart
        if self.written_out:
            results, native = wholewise.written_out(eqn, inputs, self.width)
        else:
            longest = LONGEST_SUM if self.largest_split else 5
            results, native = wholewise.evaluate(eqn, inputs, self.width, longest)
        if self.inside_native and not (native and _is_real(eqn)):
            raise NotNative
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
        if self.hot and self.largest_split and self.native:
            iterate = functools.partial(with_shared_values, advance)

        def loop() -> list[Any]:
            # New functions each time, or JAX would reuse the trace of an attempt that failed.
            return jax.lax.while_loop(lambda c: running(c).any(), lambda c: iterate(c), pack(start))

        return unpack(self.natively(lambda: native_closure(loop), loop))

    def _pack(self, value: Value, aval: Any, varying: bool) -> Any:
        if not self._carries_apart(aval):
            return per_cell(value, self.width) if varying else joined(value, self.width)
        lanes = (self.width,) if varying else ()
        return [
            jax.lax.broadcast(entry, lanes) if is_known(entry) or entry.shape != lanes else entry
            for entry in entries_of(value)
        ]
