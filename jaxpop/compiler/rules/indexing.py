"""Reads and updates at computed places. Whatever the index, no access leaves its array."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax.lax import GatherScatterMode

from jaxpop.compiler import arrays
from jaxpop.compiler.arrays import Array, Index, Place, as_value, clamped, place_of
from jaxpop.compiler.program import Value, constant, select
from jaxpop.compiler.rules.operation import Operation, Rule

_MOST_COMPARISONS = 64  # for an update of a held array at computed places; more go through memory


class _Windows(NamedTuple):
    """How gather and scatter find their places; see XLA's operation semantics."""

    window_axes: Sequence[int]  # of the gathered array, or the updates
    collapsed: Sequence[int]  # axes of the operand
    indexed: Sequence[int]
    batched: Sequence[int]
    batched_in_indices: Sequence[int]

    def locate(
        self, x: Array, starts: Array, shape: arrays.Shape, at: Index
    ) -> tuple[Index, Value]:
        """The operand's entry for entry `at` of the windows, and whether its window was inside."""
        outer = [place for axis, place in enumerate(at) if axis not in self.window_axes]
        index: list[Place] = [0] * len(x.shape)
        room, inside = [size - 1 for size in x.shape], constant(True, bool)
        spanned = [a for a in range(len(index)) if a not in (*self.collapsed, *self.batched)]
        for axis, own in zip(spanned, self.window_axes, strict=True):
            index[axis], room[axis] = at[own], x.shape[axis] - shape[own]
        for axis, own in zip(self.batched, self.batched_in_indices, strict=True):
            index[axis] = outer[own]
        for number, axis in enumerate(self.indexed):
            start = place_of(starts[(*outer, number)])
            inside &= (as_value(start) >= 0) & (as_value(start) <= room[axis])
            index[axis] = clamped(start, room[axis]) + index[axis]
        return tuple(index), inside


def _gather(op: Operation) -> Array:
    (x, starts), windows = (
        map(arrays.reusable, op.operands),
        _Windows(*op.params["dimension_numbers"]),
    )

    def entry(at: Index) -> Value:
        index, inside = windows.locate(x, starts, op.shape, at)
        if op.params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return x[index]
        return select(inside, x[index], constant(op.params["fill_value"], op.dtype))

    return Array(op.shape, op.dtype, entry, [x, starts])


def _corner(x: Array, starts: Sequence[Array], shape: arrays.Shape) -> list[Place]:
    return [clamped(place_of(s[()]), n - m) for s, n, m in zip(starts, x.shape, shape, strict=True)]


def _dynamic_slice(op: Operation) -> Array:
    corner = _corner(op.operands[0], op.operands[1:], op.shape)
    return arrays.view(op.operands[0], op.shape, lambda index: map(operator.add, corner, index))


def _updated(
    op: Operation,
    updates: Array,
    locate: Callable[[Index], tuple[Index, Value]],
    combine: Callable[[Value, Value], Value],
) -> Array:
    x, *others = op.operands

    def changed(old: Value, at: Index, wanted: Value) -> Value:
        return select(wanted, combine(old, updates[at]), old)

    known = all(a.is_known for a in others if a is not updates)
    if arrays.is_small(x.size, [x]) and (known or x.size * updates.size <= _MOST_COMPARISONS):
        items = [x[index] for index in arrays.indices(x.shape)]
        for at in arrays.indices(updates.shape):
            index, inside = locate(at)
            place = arrays.offset(index, x.shape)
            for i in range(x.size) if isinstance(place, Value) else [place]:
                items[i] = changed(items[i], at, inside & as_value(place).equals(i))
        return arrays.of_items(x.shape, x.dtype, items)
    if x.buffer in updates.reads and updates.size < x.size:  # or all of x would be copied
        others, updates = [a for a in others if a is not updates], arrays.copied(updates)
    target = op.translator.writable(x, others)

    def update(block: list[Index], carries: list[Value]) -> list[Value]:
        assert target.buffer is not None
        for at in block:
            index, inside = locate(at)
            target.buffer[arrays.offset(index, x.shape)] = changed(target[index], at, inside)
        return carries

    arrays.fold(updates.shape, update, [])
    return target


def _dynamic_update_slice(op: Operation) -> Array:
    x, updates, *starts = op.operands
    corner, always = _corner(x, starts, updates.shape), constant(True, bool)
    return _updated(
        op, updates, lambda at: (tuple(map(operator.add, corner, at)), always), lambda _, new: new
    )


def _scatter(op: Operation) -> Array:
    (x, starts, updates), windows = op.operands, _Windows(*op.params["dimension_numbers"])

    def locate(at: Index) -> tuple[Index, Value]:
        index, inside = windows.locate(x, starts, updates.shape, at)
        return index, inside | (op.params["mode"] == GatherScatterMode.CLIP)

    def combine(*pair: Value) -> Value:
        if (jaxpr := op.params["update_jaxpr"]) is None:
            return pair[1]
        return op.translator.run(jaxpr, [arrays.of_items((), x.dtype, [v]) for v in pair])[0][()]

    return _updated(op, updates, locate, combine)


RULES: dict[str, Rule] = {
    **{f"scatter{how}": _scatter for how in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
