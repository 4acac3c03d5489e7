"""Sums, extremes and products of arrays."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jaxpop.compiler import arrays
from jaxpop.compiler.arrays import Array, Index, Shape, as_value
from jaxpop.compiler.program import Unsupported, Value, constant, convert, fma, maximum, select
from jaxpop.compiler.rules.arithmetic import Scalar, adding, minimum
from jaxpop.compiler.rules.moves import padded
from jaxpop.compiler.rules.operation import Operation, Rule

_LONGEST_CHAIN = 8  # of multiply-adds, each of which waits for the last
_TERMS_PER_ENTRY = 4  # that may be written out, for each entry that may be held


def _pairwise(combine: Scalar, values: Sequence[Value]) -> Value:
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(_pairwise(combine, values[:half]), _pairwise(combine, values[half:]))


def _each(op: Operation, entry: Callable[[Index], Value], terms: int) -> Array:
    """The result, computed now, from so many terms for each entry."""
    array, dense = Array(op.shape, op.dtype, entry), arrays.limits.get().dense
    if array.size == 1 or array.size * terms <= _TERMS_PER_ENTRY * dense:
        return arrays.held(array)
    return arrays.held(array) if _is_sparse(op) else arrays.copied(array, terms)


def _is_sparse(op: Operation) -> bool:
    return any(a.is_sparse and a.size > arrays.limits.get().dense for a in op.operands)


def _total(
    shape: Shape, of_block: Callable[[list[Index]], Value], combine: Scalar, neutral: Value
) -> Value:
    def advance(block: list[Index], carries: list[Value]) -> list[Value]:
        part = of_block(block) if block else neutral
        return [part if carries[0] is neutral else combine(carries[0], part)]

    return arrays.fold(shape, advance, [neutral])[0]


def _merged(rank: int, *parts: tuple[Sequence[int], Sequence[arrays.Place]]) -> Index:
    """An index from several (axes, places)."""
    places = {axis: place for part in parts for axis, place in zip(*part, strict=True)}
    return tuple(places[axis] for axis in range(rank))


def _others(x: Array, *taken: int) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in taken]


def _reduce(combine: Scalar, neutral: float, op: Operation) -> Array:
    (x,), axes = op.operands, op.params["axes"]
    shape, kept = tuple(x.shape[axis] for axis in axes), _others(x, *axes)
    if math.isinf(neutral) and op.dtype.kind != "f":
        limits = (0, 1) if op.dtype == bool else (np.iinfo(op.dtype).min, np.iinfo(op.dtype).max)
        neutral = limits[neutral > 0]

    def entry(at: Index) -> Value:
        def of_block(block: list[Index]) -> Value:
            values = [x[_merged(len(x.shape), (kept, at), (axes, index))] for index in block]
            return _pairwise(combine, values)

        return _total(shape, of_block, combine, constant(neutral, op.dtype))

    return _each(op, entry, math.prod(shape))


def _extreme_place(beats: Scalar, op: Operation) -> Array:
    """The first of the best; NaN beats any number."""
    (x,), (axis,) = op.operands, op.params["axes"]

    def entry(at: Index) -> Value:
        def advance(block: list[Index], carries: list[Value]) -> list[Value]:
            for (place,) in block:
                best, value = carries[0], x[(*at[:axis], place, *at[axis:])]
                wins = beats(value, best) | (best.equals(best) & ~value.equals(value))
                carries = [
                    select(wins, *pair)
                    for pair in zip((value, as_value(place)), carries, strict=True)
                ]
            return carries

        first = [x[(*at[:axis], 0, *at[axis:])], as_value(0)]
        return convert(arrays.fold((x.shape[axis],), advance, first)[1], op.dtype)

    return _each(op, entry, x.shape[axis])


def _inner(
    op: Operation, shape: Shape, factors: Callable[[Index, Index], Sequence[Value]]
) -> Array:
    """Each entry is a sum of products, over the indices of `shape`."""
    if op.dtype == bool:
        raise Unsupported("a product of boolean matrices")
    zero, absorbing = constant(0, op.dtype), op.translator.absorbing

    def add(a: Value, b: Value) -> Value:
        return b if a is zero else a if b is zero else a + b

    def chain(pairs: list[list[Value]]) -> Value:
        return functools.reduce(
            lambda total, p: fma(p[0], p[1], total), pairs[1:], operator.mul(*pairs[0])
        )

    def entry(at: Index) -> Value:
        def of_block(block: list[Index]) -> Value:
            pairs = [[convert(v, op.dtype) for v in factors(at, index)] for index in block]
            real = [(p) for p in pairs if not (p[0].vanishes or p[1].vanishes)]
            chains = [
                chain(real[i : i + _LONGEST_CHAIN]) for i in range(0, len(real), _LONGEST_CHAIN)
            ]
            if not absorbing and len(real) < len(pairs):
                # Zero times NaN is NaN. Summed in halves, most of this is common to all the rows.
                chains.append(
                    _pairwise(add, [a * b if a.vanishes or b.vanishes else zero for a, b in pairs])
                )
            return _pairwise(add, chains or [zero])

        if _is_sparse(op):
            return of_block(list(arrays.indices(shape)))
        return _total(shape, of_block, add, zero)

    return _each(op, entry, math.prod(shape))


def _dot(op: Operation) -> Array:
    (summed, batched), count = op.params["dimension_numbers"], math.prod(op.shape)
    sides = [a if count == 1 else arrays.reusable(a) for a in op.operands]
    free = [_others(x, *s, *b) for x, s, b in zip(sides, summed, batched, strict=True)]
    first, middle = len(batched[0]), len(batched[0]) + len(free[0])

    def factors(at: Index, index: Index) -> list[Value]:
        owns = zip(sides, summed, batched, free, (at[first:middle], at[middle:]), strict=True)
        return [
            x[_merged(len(x.shape), (s, index), (b, at[:first]), (f, own))]
            for x, s, b, f, own in owns
        ]

    return _inner(op, tuple(sides[0].shape[axis] for axis in summed[0]), factors)


def _convolution(op: Operation) -> Array:
    p, (x, kernel) = op.params, map(arrays.reusable, op.operands)
    if p["feature_group_count"] * p["batch_group_count"] > 1:
        raise Unsupported("a grouped convolution")
    (of_x, of_kernel, of_result), widths = p["dimension_numbers"], [(0, 0, 0)] * len(x.shape)
    for axis, ends, dilation in zip(of_x[2:], p["padding"], p["lhs_dilation"], strict=True):
        widths[axis] = (*ends, dilation - 1)
    x = padded(x, constant(0, x.dtype), widths)
    x = arrays.held(x) if arrays.is_small(op.operands[0].size) else arrays.copied(x)

    def factors(at: Index, index: Index) -> list[Value]:
        batch, feature, *places = (at[axis] for axis in of_result)
        steps = zip(places, p["window_strides"], index[1:], p["rhs_dilation"], strict=True)
        places = [place * stride + tap * dilation for place, stride, tap, dilation in steps]
        return [
            x[_merged(len(at), (of_x, (batch, index[0], *places)))],
            kernel[_merged(len(at), (of_kernel, (feature, *index)))],
        ]

    return _inner(op, tuple(kernel.shape[axis] for axis in of_kernel[1:]), factors)


RULES: dict[str, Rule] = {
    "reduce_sum": lambda op: _reduce(adding(op), 0, op),
    "reduce_prod": functools.partial(_reduce, operator.mul, 1),
    "reduce_max": functools.partial(_reduce, maximum, -math.inf),
    "reduce_min": functools.partial(_reduce, minimum, math.inf),
    "reduce_and": functools.partial(_reduce, operator.and_, -1),
    "reduce_or": functools.partial(_reduce, operator.or_, 0),
    "argmax": functools.partial(_extreme_place, operator.gt),
    "argmin": functools.partial(_extreme_place, operator.lt),
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
}
