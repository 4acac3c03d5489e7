"""An array is a function from an index to a value, so each rule is written once for any size.

A small array is *held*: each entry is a value of its own, and indexing costs nothing. A large one
is computed only when it is read, or *stored* in memory by a loop.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpop.compiler.program import INDEX, Buffer, Value, constant, convert, count, once, select

Place: TypeAlias = int | Value
Index: TypeAlias = tuple[Place, ...]
Shape: TypeAlias = tuple[int, ...]

_LONGEST_CHOICE = 4  # entries among which an index picks by comparisons, and not through memory
_MOSTLY = 2 / 3  # of the entries of a sparse array are zero


class Limits(NamedTuple):
    """The most entries that are held."""

    dense: int
    sparse: int = 0  # if they are known, or mostly zero


limits: ContextVar[Limits] = ContextVar("limits")


class Array:
    items: list[Value] | None = None  # if it is held
    buffer: Buffer | None = None  # if it is stored
    is_known = is_sparse = False

    def __init__(
        self,
        shape: Iterable[int],
        dtype: np.dtype,
        entry: Callable[[Index], Value],
        sources: Sequence[Array] = (),
        *,
        computes: bool = False,
    ) -> None:
        """If it `computes`, an entry is made from the sources' entries at the same index."""
        self.shape, self.dtype, self._entry = tuple(map(int, shape)), dtype, entry
        self.size = math.prod(self.shape)
        self.is_costly: bool = computes or any(source.is_costly for source in sources)
        # The memory that reading it touches, and that which is touched at another index.
        self.reads: set[Buffer] = set().union(*(source.reads for source in sources))
        self.shifts: set[Buffer] = set().union(
            *(a.shifts if computes and a.shape == self.shape else a.reads for a in sources)
        )

    def __getitem__(self, index: Iterable[Place]) -> Value:
        return self._entry(tuple(index))


@functools.lru_cache(256)
def indices(shape: Shape) -> list[tuple[int, ...]]:
    return list(itertools.product(*map(range, shape)))


def offset(index: Index, shape: Shape) -> Place:
    """Known parts are added last, where they become part of an address."""
    stride, known, computed = 1, 0, []
    for place, size in zip(reversed(index), reversed(shape), strict=True):
        if isinstance(place, Value):
            computed.append(place * stride)
        else:
            known += place * stride
        stride *= size
    return sum(computed[1:], computed[0]) + known if computed else known


def place_of(value: Value) -> Place:
    return convert(value, INDEX) if value.number is None else int(value.number.item())


def clamped(place: Place, last: int) -> Place:
    if isinstance(place, Value) and last > 0:
        return select(place < 0, 0, select(place > last, last, place))
    return 0 if isinstance(place, Value) else max(min(place, last), 0)


def as_value(place: Place) -> Value:
    return place if isinstance(place, Value) else constant(place, INDEX)


def of_items(shape: Shape, dtype: np.dtype, items: list[Value]) -> Array:
    def spill() -> Buffer:
        if array.is_known:
            return Buffer("table", dtype, len(items), np.array([v.number for v in items], dtype))
        buffer = Buffer("scratch", dtype, len(items))
        for place, item in enumerate(items):
            buffer[place] = item
        return buffer

    def entry(index: Index) -> Value:
        if not isinstance(place := offset(index, shape), Value):
            return items[place]
        if len(set(items)) > 1 and len(items) > _LONGEST_CHOICE:
            return once(tuple(items), items, spill)[place]
        value = items[0] if items else constant(0, dtype)
        for number, item in enumerate(items[1:], 1):
            value = select(place.equals(number), item, value)
        return value

    array = Array(shape, dtype, entry)
    array.items, array.is_known = items, all(item.number is not None for item in items)
    array.is_sparse = sum(item.vanishes for item in items) >= _MOSTLY * len(items)
    return array


def of_buffer(shape: Shape, buffer: Buffer) -> Array:
    array = Array(shape, buffer.dtype, lambda index: buffer[offset(index, shape)])
    array.buffer, array.reads = buffer, {buffer}
    return array


def of_constant(numbers: np.ndarray) -> Array:
    if numbers.size > max(limits.get()):
        return of_buffer(numbers.shape, Buffer("table", numbers.dtype, numbers.size, numbers))
    items = [constant(number, numbers.dtype) for number in numbers.flat]
    return of_items(numbers.shape, numbers.dtype, items)


def is_small(size: int, operands: Sequence[Array] = ()) -> bool:
    """Whether so many entries, made from these operands, should be held."""
    dense, sparse = limits.get()
    return size <= dense or (
        size <= sparse
        and (all(a.is_known for a in operands) or any(a.is_sparse for a in operands if a.size > 1))
    )


def held(array: Array) -> Array:
    if array.items is not None:
        return array
    return of_items(array.shape, array.dtype, [array[index] for index in indices(array.shape)])


def fold(
    shape: Shape,
    advance: Callable[[list[Index], list[Value]], list[Value]],
    carries: list[Value],
    cost: int = 1,
) -> list[Value]:
    """`advance(some indices, carries)` for all of them: loops outside, a small block inside."""
    if not shape or math.prod(shape) * cost <= limits.get().dense:
        return advance(list(indices(shape)), carries)

    def row(first: Place, carries: list[Value]) -> list[Value]:
        return fold(
            shape[1:], lambda rest, c: advance([(first, *i) for i in rest], c), carries, cost
        )

    return count(shape[0], row, carries) if shape[0] > 1 else row(0, carries)


def write(
    target: Array, array: Array, where: Callable[[Index], Index] = tuple, cost: int = 1
) -> None:
    def put(block: list[Index], carries: list[Value]) -> list[Value]:
        assert target.buffer is not None
        for index in block:
            target.buffer[offset(where(index), target.shape)] = array[index]
        return carries

    fold(array.shape, put, [], 0 if array.items is not None else cost)


def empty(shape: Shape, dtype: np.dtype) -> Array:
    return of_buffer(shape, Buffer("scratch", dtype, math.prod(shape)))


def copied(array: Array, cost: int = 1) -> Array:
    """`cost` is the operations in one entry, where they are many."""
    write(copy := empty(array.shape, array.dtype), array, cost=cost)
    return copy


def reusable(array: Array) -> Array:
    """An array whose entries may be read many times."""
    return copied(array) if array.is_costly else array


def view(array: Array, shape: Iterable[int], where: Callable[[Index], Iterable[Place]]) -> Array:
    return Array(shape, array.dtype, lambda index: array[where(index)], [array])


def mapped(
    function: Callable[..., Value], shape: Shape, dtype: np.dtype, operands: Sequence[Array]
) -> Array:
    """Entry by entry. An operand may be a scalar, or have axes of length 1."""
    size = math.prod(shape)
    columns = [a.items * size if a.size == 1 else a.items for a in operands if a.items is not None]
    if is_small(size, operands) and list(map(len, columns)) == [size] * len(operands):
        return of_items(shape, dtype, list(map(function, *columns)))
    operands = [a if a.size == size else reusable(a) for a in operands]

    def entry(index: Index) -> Value:
        return function(
            *(
                a[(i if n > 1 else 0 for i, n in zip(index, a.shape, strict=False))]
                for a in operands
            )
        )

    return Array(shape, dtype, entry, operands, computes=True)
