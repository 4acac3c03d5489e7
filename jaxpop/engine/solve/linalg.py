"""Dense linear algebra for one cell, in operations that every device has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.iterate import repeat

Result = TypeVar("Result")

SMALL = 5  # up to this size, loops over rows are written out
WITHOUT_LIBRARY = 16  # and up to this, many matrices at once are quicker than LAPACK one by one
_SMALL_FRAME = 32  # entries; native code holds them in registers, where a loop cannot index


def rounding(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def exponent_bits(sizes: Array) -> Array:
    """Each number's bits, with its sign and mantissa cleared."""
    infinity = np.array(np.inf, sizes.dtype).view(f"i{sizes.dtype.itemsize}")
    return lax.bitcast_convert_type(sizes, infinity.dtype) & infinity


def _power_of_two(sizes: Array) -> tuple[Array, Array]:
    """The inverse of a power of two near each size, and the power: exact, with no log."""
    bits, limits = exponent_bits(sizes), jnp.finfo(sizes.dtype)
    bias, shift = bits.dtype.type(limits.maxexp - 1), bits.dtype.type(limits.nmant)
    inverse = lax.bitcast_convert_type((2 * bias << shift) - bits, sizes.dtype)
    return inverse, lax.shift_right_logical(bits, shift) - bias


def norm(array: Array) -> Array:
    """The 1-norm; of a single number, up to its sign."""
    return array.sum() if array.size == 1 else jnp.abs(array).sum()


def halved(array: Array) -> tuple[Array, Array]:
    """`array` divided by a power of two near its norm, and the power."""
    inverse, power = _power_of_two(norm(array))
    return array * inverse, power


def mantissas(sizes: Array) -> tuple[Array, Array]:
    """The same for each entry by itself."""
    inverse, power = _power_of_two(sizes)
    return sizes * inverse, power.astype(np.int32).astype(sizes.dtype)


def generic_vectors(count: int, size: int, dtype: Any) -> np.ndarray:
    """Fixed orthonormal rows that lie in no subspace a model is likely to leave invariant."""
    random = np.random.RandomState(1).uniform(0.5, 1.5, (count, size))
    return np.linalg.qr(random.T)[0].T.astype(dtype)


def own_or_library(
    size: int, own: Callable[[], Result], library: Callable[[], Result], platforms: str
) -> Result:
    """Above a size, XLA on these platforms is better served by its library."""
    if size <= WITHOUT_LIBRARY:
        return own()
    return lax.platform_dependent(default=own, **dict.fromkeys(platforms.split(), library))


def take(array: Array, index: Any, axis: int) -> Array:
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def put(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _eliminate(system: Array) -> tuple[Array, Array, Array]:
    """Gauss-Jordan elimination with partial pivoting: reduced rows, pivot rows, log |det|."""
    size = system.shape[0]
    rows = jnp.arange(size)

    def clear_column(j: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        system, used, log_determinant = carry
        column = take(system, j, 1)
        weight = jnp.where(used, 0, jnp.abs(column))
        largest = weight.max()
        chosen = rows == jnp.where((weight == largest) & (largest > 0), rows, size).min()
        pivot_row = jnp.where(chosen[:, None], system, 0).sum(0)
        pivot = take(pivot_row, j, 0)
        pivot_row = pivot_row / jnp.where(pivot == 0, 1, pivot)
        reduced = system - column[:, None] * pivot_row[None, :]
        # What is left of a cancellation is rounding error, and would hide a singular matrix.
        reduced = jnp.where(jnp.abs(reduced) <= 8 * rounding(system) * jnp.abs(system), 0, reduced)
        system = jnp.where(chosen[:, None], pivot_row[None, :], reduced)
        return system, used | chosen, log_determinant + jnp.log(largest)

    start = (system, jnp.zeros(size, bool), jnp.zeros((), system.dtype))
    return repeat(size, clear_column, start, size if size <= SMALL else 1)


def log_abs_determinant(matrix: Array) -> Array:
    return _eliminate(matrix)[2]


def rank(matrix: Array) -> Array:
    """Of a finite matrix, with entries that cancel taken as zero; otherwise its size."""
    return jnp.where(jnp.isfinite(matrix).all(), _eliminate(matrix)[1].sum(), len(matrix))


def solve(matrix: Array, right_sides: Array) -> Array:
    """The solution for each column of `right_sides`; not finite if the matrix is singular."""
    size = len(matrix)

    def own() -> Array:
        system, pivots, _ = _eliminate(jnp.concatenate([matrix, right_sides], 1))
        solution = system[:, :size].T @ system[:, size:]  # the left part is now a permutation
        return jnp.where(pivots.all(), solution, jnp.nan)

    return own_or_library(size, own, lambda: jnp.linalg.solve(matrix, right_sides), "cpu cuda rocm")


def descending(key: Array, *arrays: Array) -> list[Array]:
    """The arrays in order of falling `key`; NaN comes last, and ties keep their order."""
    index = jnp.arange(len(key))
    key = jnp.where(jnp.isnan(key), -jnp.inf, key)
    ahead = (key[None, :] > key[:, None]) | (
        (key[None, :] == key[:, None]) & (index[None, :] < index[:, None])
    )
    placed = ahead.sum(1)[None, :] == index[:, None]
    return [jnp.where(placed, values[None, :], 0).sum(1) for values in arrays]


def orthonormalise(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal rows, and the lower triangle that gives `vectors` when it multiplies them."""
    count, size = vectors.shape

    def add(i: Array, frame: Array) -> Array:
        def remainder(vector: Array) -> Array:
            for _ in range(2):  # once leaves rounding errors as large as a small remainder
                vector = vector - (frame @ vector) @ frame
            return vector

        vector = take(vectors, i, 0)
        rest, spare = remainder(vector), take(spares, i, 0)
        lost = jnp.abs(rest).max() <= rounding(vector) ** 1.5 * jnp.abs(vector).max()
        rest = halved(jnp.where(lost, remainder(spare), rest))[0]
        return put(frame, i, rest / jnp.linalg.norm(rest))

    spares = jnp.asarray(generic_vectors(count, size, vectors.dtype))
    frame = repeat(count, add, jnp.zeros_like(vectors), count if count <= SMALL else 1)
    return frame, jnp.tril(vectors @ frame.T)


class _Elimination(NamedTuple):
    rows: Array
    free: Array  # 1 for each entry that has not been a pivot
    sizes: Array  # each row's pivot and share


def triangularise(vectors: Array, by_rows: bool = False) -> tuple[Array, Array, Array, Array]:
    """Gaussian elimination on rows, with each row's largest entry as its pivot.

    Returns:
        Rows that span the same nested subspaces, each with a pivot of 1 and zeros at the earlier
        pivots; the pivots' moduli; the share of each row that elimination left; and which rows were
        lost in rounding. A lost row is replaced by a generic one, and its pivot by the rounding.
    """
    count, size = vectors.shape
    floor, entries = 64 * rounding(vectors), np.arange(size, dtype=vectors.dtype)
    spares = np.abs(generic_vectors(1, size, vectors.dtype)[0])
    spares = jnp.asarray(np.stack([np.roll(spares, j) for j in range(count)]))
    overall = jnp.abs(vectors).max()
    block = count if by_rows and vectors.size <= _SMALL_FRAME else 1

    def eliminate(i: Array, done: _Elimination) -> _Elimination:
        row = take(done.rows, i, 0)
        largest, original = jnp.abs(row).max(), (jnp.abs(take(vectors, i, 0)) * done.free).max()
        lost = largest <= floor * original
        row = jnp.where(lost, take(spares, i, 0) * done.free, row)
        place = jnp.where(jnp.abs(row) == jnp.abs(row).max(), entries, size).min()
        chosen = (entries == place).astype(row.dtype)
        unit = jnp.where(entries == place, 1, row * (1 / (row @ chosen)))

        def reduce(k: Array, rows: Array) -> Array:
            other = take(rows, i + 1 + k, 0)
            return put(rows, i + 1 + k, other - (other @ chosen) * unit)

        if by_rows:
            rows = repeat(count - 1 - i, reduce, done.rows, block)
        else:
            rows = done.rows - jnp.outer(
                jnp.where(jnp.arange(count) > i, done.rows @ chosen, 0), unit
            )
        pivot = jnp.where(lost, floor * jnp.where(original > 0, original, overall), largest)
        share = jnp.where(lost, 0, largest / original)
        return _Elimination(
            put(rows, i, unit), done.free - chosen, put(done.sizes, i, jnp.stack([pivot, share]))
        )

    start = _Elimination(
        vectors, jnp.ones(size, vectors.dtype), jnp.zeros((count, 2), vectors.dtype)
    )
    rows, _, sizes = repeat(count, eliminate, start, block)
    return rows, sizes[:, 0], sizes[:, 1], sizes[:, 1] == 0
