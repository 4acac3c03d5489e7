"""A cell's record as one row of words, so that moving a cell is one copy whatever it holds."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class _Slot(NamedTuple):
    """An array has a word for each number. Narrow scalars, such as flags, share a word."""

    dtype: Any
    shape: tuple[int, ...]
    word: int
    byte: int

    @property
    def is_key(self) -> bool:
        return jax.dtypes.issubdtype(self.dtype, jax.dtypes.prng_key)

    @property
    def stored(self) -> tuple[np.dtype, tuple[int, ...]]:
        """Complex numbers and PRNG keys are kept as pairs."""
        if self.is_key:
            return np.dtype(np.uint32), (*self.shape, 2)
        if self.dtype.kind == "c":
            return np.finfo(self.dtype).dtype, (*self.shape, 2)
        return self.dtype, self.shape


@dataclass(frozen=True)
class Packing:
    """Where each array of a pytree lies in a row of `size` words."""

    structure: Any
    slots: tuple[_Slot, ...]
    size: int
    word: np.dtype

    @classmethod
    def of(cls, shapes: Any, word: np.dtype) -> Packing:
        leaves, structure = jax.tree.flatten(shapes)
        slots, size, shared, used = [], 0, 0, word.itemsize
        for leaf in leaves:
            slot = _Slot(leaf.dtype, leaf.shape, size, 0)
            dtype, shape = slot.stored
            if shape or dtype.itemsize == word.itemsize:
                size += math.prod(shape)
            else:
                used += -used % dtype.itemsize
                if used == word.itemsize:
                    shared, used, size = size, 0, size + 1
                slot, used = slot._replace(word=shared, byte=used), used + dtype.itemsize
            slots.append(slot)
        return cls(structure, tuple(slots), size, word)

    def pack(self, tree: Any) -> Array:
        """On the device: one cell's words."""
        pieces: dict[int, list[Array]] = {}
        for leaf, slot in zip(self.structure.flatten_up_to(tree), self.slots, strict=True):
            if slot.is_key:
                leaf = jax.random.key_data(leaf)
            elif slot.dtype.kind == "c":
                leaf = jnp.stack([jnp.real(leaf), jnp.imag(leaf)], -1)
            dtype, shape = slot.stored
            leaf = jnp.broadcast_to(jnp.asarray(leaf, dtype), shape)
            bits = leaf if dtype.kind == "b" else lax.bitcast_convert_type(leaf, _unsigned(dtype))
            bits = bits.astype(self.word).ravel()
            if bits.size:
                pieces.setdefault(slot.word, []).append(
                    bits << 8 * slot.byte if slot.byte else bits
                )
        words = [functools.reduce(lax.bitwise_or, pieces[first]) for first in sorted(pieces)]
        return jnp.concatenate(words) if words else jnp.zeros(0, self.word)

    def unpack(self, words: Array) -> Any:
        """On the device: the reverse of `pack`."""
        leaves = []
        for slot in self.slots:
            dtype, shape = slot.stored
            bits = words[slot.word : slot.word + math.prod(shape)].reshape(shape)
            bits = (bits >> 8 * slot.byte if slot.byte else bits).astype(_unsigned(dtype))
            leaf = bits != 0 if dtype.kind == "b" else lax.bitcast_convert_type(bits, dtype)
            if slot.is_key:
                leaf = jax.random.wrap_key_data(leaf, impl="threefry2x32")
            elif slot.dtype.kind == "c":
                leaf = lax.complex(leaf[..., 0], leaf[..., 1])
            leaves.append(leaf)
        return self.structure.unflatten(leaves)

    def _views(self, rows: np.ndarray) -> list[np.ndarray]:
        """On the host: each stored array, with the cell as first axis, as a view of `rows`."""
        views = []
        for slot in self.slots:
            dtype, shape = slot.stored
            words = rows[:, slot.word : slot.word + math.prod(shape)].view(dtype)
            narrow = words[:, slot.byte // dtype.itemsize :: self.word.itemsize // dtype.itemsize]
            views.append(narrow.reshape(len(rows), *shape))
        return views

    def to_rows(self, tree: Any, count: int) -> np.ndarray:
        """On the host: `count` rows, of which the first hold these cells."""
        rows = np.zeros((count, self.size), self.word)
        for view, leaf in zip(self._views(rows), self.structure.flatten_up_to(tree), strict=True):
            view[: len(leaf)] = leaf
        return rows

    def from_rows(self, chunks: list[np.ndarray]) -> Any:
        """On the host: the cells in these blocks of rows."""
        leaves = []
        for slot, *views in zip(self.slots, *map(self._views, chunks), strict=True):
            leaf = np.concatenate(views)
            leaves.append(leaf.view(slot.dtype)[..., 0] if slot.dtype.kind == "c" else leaf)
        return self.structure.unflatten(leaves)


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")
