"""Cells travel to and from a device as one array per dtype, since each transfer has a cost."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class _Slot(NamedTuple):
    dtype: str
    first: int
    last: int
    shape: tuple[int, ...]  # for one cell


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree of arrays over cells. Each array has a row per group of `width` cells."""

    arrays: dict[str, Any]
    slots: tuple[_Slot, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})


def blueprint(cells: Any, groups: int, width: int) -> Packed:
    """The shapes that cells like these, which lie along the first axis, are packed in."""
    leaves, structure = jax.tree.flatten(cells)
    used: Counter[str] = Counter()
    slots = []
    for leaf in leaves:
        dtype, size = np.dtype(leaf.dtype).name, width * math.prod(leaf.shape[1:])
        slots.append(_Slot(dtype, used[dtype], used[dtype] + size, leaf.shape[1:]))
        used[dtype] += size
    arrays = {dtype: jax.ShapeDtypeStruct((groups, size), dtype) for dtype, size in used.items()}
    return Packed(arrays, tuple(slots), structure, width)


def pack(cells: Any, like: Packed) -> Packed:
    """On the host. A short group is filled with copies of the last cell, which end when it does."""
    arrays = {dtype: _aligned(array.shape, array.dtype) for dtype, array in like.arrays.items()}
    for leaf, slot in zip(jax.tree.leaves(cells), like.slots, strict=True):
        rows = arrays[slot.dtype][:, slot.first : slot.last]
        full, rest = divmod(len(leaf), like.width)
        rows[:full] = leaf[: full * like.width].reshape(full, rows.shape[1])
        if rest:
            short = rows[full].reshape(like.width, *slot.shape)
            short[:rest], short[rest:] = leaf[-rest:], leaf[-1]
    return dataclasses.replace(like, arrays=arrays)


def unpack(packed: Packed, count: int) -> Any:
    """On the host: the first `count` cells."""
    groups = -(-count // packed.width)
    arrays = {dtype: np.asarray(array)[:groups] for dtype, array in packed.arrays.items()}
    leaves = (
        arrays[dtype][:, first:last].copy().reshape(groups * packed.width, *shape)[:count]
        for dtype, first, last, shape in packed.slots
    )
    return jax.tree.unflatten(packed.structure, leaves)


def open_group(packed: Packed, index: Any) -> Any:
    """On the device: one group, with its cells along the last axis."""
    rows = {dtype: array[index] for dtype, array in packed.arrays.items()}
    leaves = (
        jnp.moveaxis(rows[dtype][first:last].reshape(packed.width, *shape), 0, -1)
        for dtype, first, last, shape in packed.slots
    )
    return jax.tree.unflatten(packed.structure, leaves)


def close_group(group: Any, width: int) -> Packed:
    """The reverse of `open_group`."""
    cells = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), group)
    parts = defaultdict(list)
    for leaf in jax.tree.leaves(cells):
        parts[leaf.dtype.name].append(leaf.reshape(1, leaf.size))
    arrays = {dtype: jnp.concatenate(some, 1) for dtype, some in parts.items()}
    return dataclasses.replace(blueprint(cells, 1, width), arrays=arrays)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which XLA's CPU back end reads without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
