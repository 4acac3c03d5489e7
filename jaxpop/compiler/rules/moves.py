"""Primitives that only rearrange entries, at places that are known."""

from __future__ import annotations

import bisect
import itertools
import math
import operator
from collections.abc import Sequence

from jaxpop.compiler import arrays
from jaxpop.compiler.arrays import Array, Index, Shape, as_value, view
from jaxpop.compiler.program import Value, constant, convert, select
from jaxpop.compiler.rules.operation import Operation, Rule


def replaced(index: Index, axis: int, *places: arrays.Place) -> Index:
    return (*index[:axis], *places, *index[axis + 1 :])


def _broadcast(op: Operation) -> Array:
    (x,), axes = op.operands, op.params["broadcast_dimensions"]
    if x.size == math.prod(op.shape):
        return reshaped(x, op.shape)
    pairs = list(zip(axes, x.shape, strict=True))
    return view(arrays.reusable(x), op.shape, lambda i: (i[a] if n > 1 else 0 for a, n in pairs))


def reshaped(x: Array, shape: Shape) -> Array:
    if x.items is not None:
        return arrays.of_items(shape, x.dtype, x.items)
    if x.buffer is None and [n for n in shape if n != 1] == [n for n in x.shape if n != 1]:

        def where(index: Index) -> Index:
            places = (place for place, n in zip(index, shape, strict=True) if n != 1)
            return tuple(next(places) if n != 1 else 0 for n in x.shape)

        return view(x, shape, where)
    return arrays.of_buffer(shape, x.buffer or arrays.copied(x).buffer)  # type: ignore[arg-type]


def _transposed(x: Array, order: Sequence[int]) -> Array:
    back = [list(order).index(axis) for axis in range(len(order))]
    return view(x, (x.shape[axis] for axis in order), lambda index: (index[i] for i in back))


def _reshape(op: Operation) -> Array:
    order = op.params["dimensions"]
    return reshaped(_transposed(op.operands[0], order) if order else op.operands[0], op.shape)


def _slice(op: Operation) -> Array:
    starts, strides = op.params["start_indices"], op.params["strides"] or [1] * len(op.shape)
    return view(
        op.operands[0],
        op.shape,
        lambda index: (i * int(n) + int(s) for i, n, s in zip(index, strides, starts, strict=True)),
    )


def _reverse(op: Operation) -> Array:
    def where(index: Index) -> Index:
        for axis in op.params["dimensions"]:
            index = replaced(index, axis, op.shape[axis] - 1 - index[axis])
        return index

    return view(op.operands[0], op.shape, where)


def row(x: Array, place: arrays.Place, axis: int = 0) -> Array:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return view(x, shape, lambda index: (*index[:axis], place, *index[axis:]))


def _split(op: Operation) -> list[Array]:
    def part(shape: Shape, first: int) -> Array:
        return view(op.operands[0], shape, lambda i: replaced(i, axis, i[axis] + first))

    axis = op.params["axis"]
    return list(map(part, op.shapes, itertools.accumulate([0, *(s[axis] for s in op.shapes)])))


def _joined(parts: Sequence[Array], axis: int, shape: Shape) -> Array:
    firsts = list(itertools.accumulate((part.shape[axis] for part in parts), initial=0))

    def entry(index: Index) -> Value:
        number = bisect.bisect(firsts, operator.index(index[axis])) - 1  # type: ignore[arg-type]
        return parts[number][replaced(index, axis, index[axis] - firsts[number])]

    room = arrays.limits.get().sparse if all(p.items is not None for p in parts) else 0
    if math.prod(shape) <= max(room, arrays.limits.get().dense):
        return arrays.held(Array(shape, parts[0].dtype, entry))
    whole = arrays.empty(shape, parts[0].dtype)
    for part, first in zip(parts, firsts, strict=False):
        arrays.write(whole, part, lambda i, first=first: replaced(i, axis, i[axis] + first))  # type: ignore[misc]
    return whole


def stacked(parts: Sequence[Array], axis: int, shape: Shape) -> Array:
    return _joined(
        [reshaped(p, (*shape[:axis], 1, *shape[axis + 1 :])) for p in parts], axis, shape
    )


def padded(x: Array, filler: Value, widths: Sequence[tuple[int, int, int]]) -> Array:
    """`widths` are those before, after and between the entries, along each axis."""
    sides = list(zip(x.shape, widths, strict=True))

    def entry(index: Index) -> Value:
        inside, source = constant(x.size > 0, bool), []
        for place, (size, (before, _, gap)) in zip(index, sides, strict=True):
            moved = as_value(place - int(before))
            inside &= (moved >= 0) & (moved < size * (gap + 1)) & (moved % (gap + 1)).equals(0)
            source.append(arrays.clamped(arrays.place_of(moved // (gap + 1)), size - 1))
        return filler if inside.number == 0 else select(inside, x[source], filler)

    shape = (low + high + size + max(size - 1, 0) * gap for size, (low, high, gap) in sides)
    return Array(shape, x.dtype, entry, [x])


def _iota(op: Operation) -> Array:
    axis = op.params["dimension"]
    return Array(op.shape, op.dtype, lambda index: convert(as_value(index[axis]), op.dtype))


def _counters(op: Operation) -> list[Array]:
    """The high and the low word of each entry's number."""

    def number(index: Index) -> Value:
        return convert(as_value(arrays.offset(index, op.shape)), op.dtype)

    return [_zeros(op), Array(op.shape, op.dtype, number)]


def _zeros(op: Operation) -> Array:
    return Array(op.shape, op.dtype, lambda _: constant(0, op.dtype))


def _tile(op: Operation) -> Array:
    x = arrays.reusable(op.operands[0])
    return view(x, op.shape, lambda index: map(operator.mod, index, x.shape))


RULES: dict[str, Rule] = {
    **dict.fromkeys(("copy", "stop_gradient", "name", "random_clone"), lambda op: op.operands[0]),
    **{"empty": _zeros, "empty2": _zeros, "iota": _iota, "iota_2x32_shape": _counters},
    **{"broadcast_in_dim": _broadcast, "reshape": _reshape, "slice": _slice, "rev": _reverse},
    **{"split": _split, "tile": _tile},
    "squeeze": lambda op: reshaped(op.operands[0], op.shape),
    "transpose": lambda op: _transposed(op.operands[0], op.params["permutation"]),
    "concatenate": lambda op: _joined(op.operands, op.params["dimension"], op.shape),
    "stack": lambda op: stacked(op.operands, op.params["axis"], op.shape),
    "unstack": lambda op: [
        row(op.operands[0], i, op.params["axis"]) for i in range(len(op.shapes))
    ],
    "pad": lambda op: padded(op.operands[0], op.operands[1][()], op.params["padding_config"]),
}
