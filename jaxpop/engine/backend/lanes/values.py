"""The forms an array of a one-cell program takes when many cells run together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy scalar known while tracing, a JAX scalar shared by all cells, or a vector over cells.
Entry = Any


@dataclass(frozen=True)
class Split:
    """A small array held entry by entry, in row-major order."""

    shape: tuple[int, ...]
    entries: list[Entry]


@dataclass(frozen=True)
class Whole:
    """An array that differs between cells, with the cell axis last."""

    array: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[:-1]


# A bare array is the same in every cell; a NumPy one is also known while tracing.
Value = Split | Whole | jax.Array | np.ndarray


def is_known(entry: Entry) -> bool:
    return isinstance(entry, np.generic | np.ndarray)


def is_plain(aval: Any) -> bool:
    """False for PRNG keys and the like, which have no arithmetic."""
    return hasattr(aval, "dtype") and isinstance(aval.dtype, np.dtype) and aval.dtype.kind != "V"


def varies(value: Value) -> bool:
    if isinstance(value, Split):
        return any(entry.ndim for entry in value.entries)
    return isinstance(value, Whole)


def from_entries(shape: tuple[int, ...], entries: list[Entry], dtype: Any) -> Value:
    if all(map(is_known, entries)):
        return np.array(entries, dtype).reshape(shape)
    return Split(shape, entries)


def entries_of(value: Value) -> list[Entry]:
    if isinstance(value, Split):
        return value.entries
    if isinstance(value, np.ndarray):
        return list(value.flat)
    array = value.array if isinstance(value, Whole) else value
    if not value.shape:
        return [array]
    size = math.prod(value.shape)
    flat = array.reshape(size, *array.shape[len(value.shape) :])
    return [jax.lax.index_in_dim(flat, i, keepdims=False) for i in range(size)]


def joined(value: Value, width: int) -> Any:
    """The value as one array, with a cell axis only if it varies."""
    if isinstance(value, Whole):
        return value.array
    if not isinstance(value, Split):
        return value
    if not value.shape:
        return value.entries[0]
    lanes = (width,) if varies(value) else ()
    rows = [jnp.broadcast_to(entry, lanes) for entry in value.entries]
    return jnp.stack(rows).reshape(value.shape + lanes)


def per_cell(value: Value, width: int) -> jax.Array:
    """The value as one array with a cell axis, repeated if all cells share it."""
    array = joined(value, width)
    if varies(value):
        return array
    return jnp.broadcast_to(jnp.expand_dims(array, -1), (*value.shape, width))
