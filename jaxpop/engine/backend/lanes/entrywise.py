"""JAX's primitives written out entry by entry, with known zeros and ones folded away.

Zero times infinity is NaN, so a product with a known zero is dropped only where the program allows
it (`structural_zeros`), or in a matrix product that then checks what it left out.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive

from jaxpop.engine.backend.lanes.values import Entry, Value, entries_of, from_entries, is_known

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or pow rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square stop_gradient sub tan tanh xor""".split()
)

_ON_KNOWN: dict[str, Callable[..., Any]] = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "convert_element_type": lambda entry: entry,
    "eq": operator.eq,
    "ge": operator.ge,
    "gt": operator.gt,
    "le": operator.le,
    "lt": operator.lt,
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "sub": operator.sub,
}

COMBINERS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
    "cumsum": lax.add_p,
    "cumprod": lax.mul_p,
    "scatter-add": lax.add_p,
    "scatter-mul": lax.mul_p,
}
BINARY: dict[Primitive, Callable[[Any, Any], Any]] = {
    lax.add_p: lax.add,
    lax.mul_p: lax.mul,
    lax.max_p: lax.max,
    lax.min_p: lax.min,
    lax.and_p: lax.bitwise_and,
    lax.or_p: lax.bitwise_or,
}


_FEW_ZEROS = 4  # in a row of a matrix; so few are quicker multiplied than checked


class TooManyOperations(Exception):
    """Written out, the program would take too long to compile."""


def _broadcast_in_dim(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(a: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


# Primitives that only move entries, as NumPy functions to apply to the entries' positions.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: np.squeeze(a, tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
# The same for those that JAX itself is asked to evaluate, with the operands that hold entries.
INDEXED_MOVES = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "pad": (0, 1),
    "scatter": (0, 2),
}


def _equals(entry: Entry, number: int) -> bool:
    return is_known(entry) and bool(entry == number)


def positions_in(shape: Sequence[int], start: int = 0) -> np.ndarray:
    return np.arange(start, start + math.prod(shape), dtype=np.int32).reshape(shape)


def _folded(name: str, operands: Sequence[Entry], absorbing: bool) -> Entry | None:
    """The result, where an identity gives it without arithmetic; `absorbing` if 0 x NaN is 0."""
    if name == "select_n" and is_known(operands[0]):
        return operands[1 + int(np.clip(operands[0], 0, len(operands) - 2))]
    if name == "select_n" and all(_equals(case, 0) for case in operands[1:]):
        return operands[1]
    if len(operands) != 2:
        return None
    left, right = operands
    if name == "sub" and _equals(right, 0) or name == "div" and _equals(right, 1):
        return left
    if name == "div" and _equals(left, 0) and absorbing:
        return left
    for one, other in ((left, right), (right, left)):
        if name in ("add", "add_any", "or") and _equals(one, 0):
            return other
        if _equals(one, 0) and (name == "and" or (name == "mul" and absorbing)):
            return one
        if name == "mul" and _equals(one, 1):
            return other
    return None


class Entrywise:
    """Evaluates equations on split arrays, spending at most `budget` operations."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.structural = False  # inside `structural_zeros`
        self._vanishing: dict[int, Entry] = {}  # entries that are zero unless they are NaN
        self._counts: dict[tuple[int, ...], Entry] = {}

    def evaluate(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value] | None:
        """The equation's results, or None if it has no entrywise form."""
        name = eqn.primitive.name
        if name in MOVES:
            return self._move(eqn, inputs, range(len(inputs)))
        if name in INDEXED_MOVES:
            if eqn.params.get("update_jaxpr") is not None:  # x.at[i].apply(f)
                return None
            return self._move(eqn, inputs, INDEXED_MOVES[name])
        if name in ELEMENTWISE:
            entries = self._elementwise(eqn, inputs)
        elif name == "dot_general":
            entries = self._dot(eqn, *inputs)
        elif name.startswith("scatter") and name in COMBINERS:
            entries = self._scatter(eqn, *inputs)
        elif name in COMBINERS:
            entries = (self._accumulate if name.startswith("cum") else self._reduce)(eqn, *inputs)
        else:
            entries = None
        if entries is None:
            return None
        result: Any = eqn.outvars[0].aval
        return [from_entries(result.shape, entries, result.dtype)]

    def _apply(
        self, name: str, emit: Callable[..., Entry], operands: Sequence[Entry], dtype: Any
    ) -> Entry:
        if self.structural:
            operands = [a.dtype.type(0) if id(a) in self._vanishing else a for a in operands]
        if name in _ON_KNOWN and all(map(is_known, operands)):
            with np.errstate(all="ignore"):
                return _converted(np.asarray(_ON_KNOWN[name](*operands)), dtype)
        folded = _folded(name, operands, self.structural or np.dtype(dtype).kind in "iu")
        if folded is not None and folded.dtype == dtype:
            return folded
        zeros = list(map(self._is_zero, operands))
        self.budget -= 1
        if self.budget < 0:
            raise TooManyOperations
        if name in ("select_n", "clamp", "add_any"):  # these do not broadcast
            lanes = max(operand.shape for operand in operands)
            operands = [a if a.shape == lanes else lax.broadcast(a, lanes) for a in operands]
        result = emit(*operands)
        if (
            (name == "mul" and any(zeros))
            or (name in ("div", "neg") and zeros[0])
            or (name in ("add", "add_any", "sub") and all(zeros))
            or (name == "select_n" and all(zeros[1:]))
        ):
            self._vanishing[id(result)] = result
        return result

    def _is_zero(self, entry: Entry) -> bool:
        return _equals(entry, 0) or id(entry) in self._vanishing

    def _combine(self, primitive: Primitive, left: Entry, right: Entry) -> Entry:
        return self._apply(primitive.name, BINARY[primitive], (left, right), left.dtype)

    def _elementwise(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Entry] | None:
        result: Any = eqn.outvars[0].aval
        name = eqn.primitive.name
        source: Any = eqn.invars[0].aval
        if name == "bitcast_convert_type" and source.shape != result.shape:
            return None
        columns = []
        for value in inputs:
            entries = entries_of(value)
            positions = np.broadcast_to(positions_in(value.shape), result.shape)
            columns.append([entries[i] for i in positions.flat])
        emit = functools.partial(eqn.primitive.bind, **eqn.params)
        return [self._apply(name, emit, row, result.dtype) for row in zip(*columns, strict=True)]

    def _move(
        self, eqn: JaxprEqn, inputs: list[Value], carriers: Sequence[int]
    ) -> list[Value] | None:
        if not all(is_known(value) for i, value in enumerate(inputs) if i not in carriers):
            return None
        pool: list[Entry] = []
        arguments: list[Any] = list(inputs)
        for i in carriers:
            arguments[i] = positions_in(inputs[i].shape, len(pool))
            pool += entries_of(inputs[i])
        if not pool:
            return None
        if eqn.primitive.name in MOVES:
            moved = MOVES[eqn.primitive.name](*arguments, **eqn.params)
        else:
            moved = evaluate_now(eqn, arguments)
            if (moved < 0).any():
                return None
        dtype = getattr(eqn.outvars[0].aval, "dtype", None)
        return [
            from_entries(np.shape(part), [pool[i] for i in np.ravel(part)], dtype)
            for part in (moved if eqn.primitive.multiple_results else [moved])
        ]

    def _scatter(
        self, eqn: JaxprEqn, target: Value, indices: Value, updates: Value
    ) -> list[Entry] | None:
        if not isinstance(indices, np.ndarray):
            return None
        entries, changes = list(entries_of(target)), entries_of(updates)
        if (landed := landing(eqn, target.shape, indices, updates.shape)) is None:
            return None
        sources = landed.ravel()
        combiner = COMBINERS[eqn.primitive.name]
        for i in np.flatnonzero(sources >= 0):
            entries[i] = self._combine(combiner, entries[i], changes[sources[i]])
        return entries

    def _reduce(self, eqn: JaxprEqn, value: Value) -> list[Entry] | None:
        entries, axes = entries_of(value), tuple(eqn.params["axes"])
        if not entries:
            return None
        rows = _grouped(value.shape, (), axes)[0]
        combine = functools.partial(self._combine, COMBINERS[eqn.primitive.name])
        return [functools.reduce(combine, [entries[i] for i in row]) for row in rows]

    def _accumulate(self, eqn: JaxprEqn, value: Value) -> list[Entry]:
        entries = list(entries_of(value))
        combiner = COMBINERS[eqn.primitive.name]
        for row in _grouped(value.shape, (), (eqn.params["axis"],))[0]:
            order = row[::-1] if eqn.params["reverse"] else row
            for before, here in zip(order, order[1:], strict=False):
                entries[here] = self._combine(combiner, entries[before], entries[here])
        return entries

    def _dot(self, eqn: JaxprEqn, left: Value, right: Value) -> list[Entry] | None:
        dtypes = {getattr(var.aval, "dtype", None) for var in (*eqn.invars, *eqn.outvars)}
        a, b = entries_of(left), entries_of(right)
        if len(dtypes) > 1 or not a or not b or a[0].dtype == bool:
            return None
        summed, batched = eqn.params["dimension_numbers"]
        self._counts.clear()
        return [
            self._inner_product([a[i] for i in row], [b[j] for j in column])
            for rows, columns in zip(
                _grouped(left.shape, batched[0], summed[0]),
                _grouped(right.shape, batched[1], summed[1]),
                strict=True,
            )
            for row in rows
            for column in columns
        ]

    def _sum(self, terms: Iterable[Entry]) -> Entry:
        return functools.reduce(functools.partial(self._combine, lax.add_p), terms)

    def _inner_product(self, a: list[Entry], b: list[Entry]) -> Entry:
        """With many zeros on one side, it is quicker to count the other's non-finite entries."""
        a, b = sorted((a, b), key=lambda side: -sum(map(self._is_zero, side)))
        kept = [i for i, entry in enumerate(a) if not self._is_zero(entry)]
        if self.structural or a[0].dtype.kind != "f" or len(a) - len(kept) <= _FEW_ZEROS:
            return self._sum(self._combine(lax.mul_p, *pair) for pair in zip(a, b, strict=True))
        doubtful = {id(entry): entry for entry in a if id(entry) in self._vanishing}
        products = (self._combine(lax.mul_p, a[i], b[i]) for i in kept)
        total = self._sum([a[0].dtype.type(0), *doubtful.values(), *products])
        self.budget -= 3
        spoilt = self._not_finite(b) > self._not_finite([b[i] for i in kept])
        return jnp.where(spoilt, np.nan, total)

    def _not_finite(self, entries: list[Entry]) -> Entry:
        key = tuple(map(id, entries))
        if key not in self._counts or any(map(is_known, entries)):  # a known entry's id is reused
            if len(entries) == 1:
                self._counts[key] = (~jnp.isfinite(entries[0])).astype(entries[0].dtype)
            else:
                self._counts[key] = sum(self._not_finite([entry]) for entry in entries)
        return self._counts[key]


def _converted(value: np.ndarray, dtype: Any) -> Entry:
    """A float that does not fit an integer type goes to its nearer end, as on the device."""
    if value.dtype.kind == "f" and np.dtype(dtype).kind in "iu":
        limits = np.iinfo(dtype)
        return np.dtype(dtype).type(min(max(int(np.nan_to_num(value)), limits.min), limits.max))
    return (value.real if value.dtype.kind == "c" != np.dtype(dtype).kind else value).astype(dtype)[
        ()
    ]


def _grouped(shape: Sequence[int], first: Sequence[int], last: Sequence[int]) -> np.ndarray:
    """Entry positions on three axes: those in `first`, the rest, those in `last`."""
    rest = [axis for axis in range(len(shape)) if axis not in (*first, *last)]
    sizes = [math.prod(shape[axis] for axis in group) for group in (first, rest, last)]
    return positions_in(shape).transpose([*first, *rest, *last]).reshape(sizes)


def landing(
    eqn: JaxprEqn, target: Sequence[int], indices: np.ndarray, updates: Sequence[int]
) -> np.ndarray | None:
    """For each entry of a scatter's target, the position of its update or -1. None if an index is
    repeated or dropped."""
    numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
    with jax.ensure_compile_time_eval():
        blank = np.full(target, -1, np.int32)
        landed = np.asarray(lax.scatter(blank, indices, positions_in(updates), numbers, mode=mode))
    return landed if (landed >= 0).sum() == math.prod(updates) else None


def evaluate_now(eqn: JaxprEqn, arguments: list[Any]) -> np.ndarray:
    params = dict(eqn.params)
    if eqn.primitive.name.startswith("dynamic"):  # common, and each would cost a compilation
        array, *rest = arguments
        patch = rest.pop(0) if "update" in eqn.primitive.name else None
        sizes = params["slice_sizes"] if patch is None else patch.shape
        corner = np.clip(np.array(rest, int), 0, np.subtract(array.shape, sizes).astype(int))
        window = tuple(map(slice, corner, corner + np.array(sizes, int)))
        if patch is None:
            return np.asarray(array[window])
        array[window] = patch
        return array
    if "fill_value" in params:
        params["fill_value"] = -1
    with jax.ensure_compile_time_eval():
        if eqn.primitive.name == "scatter":  # its parameters name the operand's dtype
            target, indices, updates = arguments
            numbers, mode = params["dimension_numbers"], params["mode"]
            return np.asarray(lax.scatter(target, indices, updates, numbers, mode=mode))
        return np.asarray(eqn.primitive.bind(*arguments, **params))
