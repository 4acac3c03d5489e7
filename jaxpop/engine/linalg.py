"""Dense linear algebra for one cell, in operations that every device has."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.lanes import RARELY_RUN
from jaxpop.engine.loops import repeat

SMALL = 5  # up to this size, loops over rows are written out


def rounding(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def halved(array: Array) -> tuple[Array, Array]:
    """`array` divided by a power of two near its norm, and the power: exact, with no log."""
    limits = jnp.finfo(array.dtype)
    integer = jnp.int64 if array.dtype == jnp.float64 else jnp.int32
    bias, shift = integer(limits.maxexp - 1), integer(limits.nmant)
    power = lax.bitcast_convert_type(jnp.abs(array).sum(), integer) >> shift
    inverse = lax.bitcast_convert_type((2 * bias - power) << shift, array.dtype)
    return array * inverse, power - bias


def generic_vectors(count: int, size: int, dtype: Any) -> np.ndarray:
    """Fixed orthonormal rows that lie in no subspace a model is likely to leave invariant."""
    random = np.random.RandomState(1).uniform(0.5, 1.5, (count, size))
    return np.linalg.qr(random.T)[0].T.astype(dtype)


def _over_rows(count: int, body: Any, carry: Any) -> Any:
    return repeat(count, body, carry, block=count if count <= SMALL else 1)


def _take(array: Array, index: Any, axis: int) -> Array:
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def _eliminate(system: Array) -> tuple[Array, Array, Array]:
    """Gauss-Jordan elimination with partial pivoting: reduced rows, pivot rows, log |det|."""
    size = system.shape[0]
    rows = jnp.arange(size)

    def clear_column(j: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        system, used, log_determinant = carry
        column = _take(system, j, 1)
        weight = jnp.where(used, 0, jnp.abs(column))
        largest = weight.max()
        chosen = rows == jnp.where((weight == largest) & (largest > 0), rows, size).min()
        pivot_row = jnp.where(chosen[:, None], system, 0).sum(0)
        pivot = _take(pivot_row, j, 0)
        pivot_row = pivot_row / jnp.where(pivot == 0, 1, pivot)
        reduced = system - column[:, None] * pivot_row[None, :]
        # What is left of a cancellation is rounding error, and would hide a singular matrix.
        reduced = jnp.where(jnp.abs(reduced) <= 8 * rounding(system) * jnp.abs(system), 0, reduced)
        system = jnp.where(chosen[:, None], pivot_row[None, :], reduced)
        return system, used | chosen, log_determinant + jnp.log(largest)

    start = (system, jnp.zeros(size, bool), jnp.zeros((), system.dtype))
    return _over_rows(size, clear_column, start)


def log_abs_determinant(matrix: Array) -> Array:
    return _eliminate(matrix)[2]


def rank(matrix: Array) -> Array:
    """Of a finite matrix, with entries that cancel taken as zero; otherwise its size."""
    return jnp.where(jnp.isfinite(matrix).all(), _eliminate(matrix)[1].sum(), len(matrix))


def solve(matrix: Array, right_side: Array) -> Array:
    """The solution of one linear system; not finite if the matrix is singular."""
    if len(right_side) > SMALL:
        return jnp.linalg.solve(matrix, right_side)
    system, pivots, _ = _eliminate(jnp.concatenate([matrix, right_side[:, None]], 1))
    solution = system[:, -1] @ system[:, :-1]  # the left part is now a permutation
    return jnp.where(pivots.all(), solution, jnp.nan)


def orthonormalise(vectors: Array, *, pairwise: bool) -> tuple[Array, Array, Array]:
    """Modified Gram-Schmidt on rows: new rows, their lengths, and which were lost in rounding.

    A lost row is replaced by a generic one, and its length by the rounding level. `pairwise` takes
    two rows at a time, which is less arithmetic in many more operations.
    """
    count, size = vectors.shape
    rows = jnp.arange(count)
    magnitude = jnp.abs(vectors).max()
    vectors = vectors * (1 / jnp.where(magnitude > 0, magnitude, 1))  # keeps squares in range
    floor = 64 * rounding(vectors)
    spare = jnp.asarray(generic_vectors(count, size, vectors.dtype))

    def finish_row(j: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, lengths = carry

        def less_earlier(i: Any, row: Array) -> Array:
            earlier = _take(vectors, i, 0)
            return row - (row * earlier).sum() * earlier

        row = repeat(j if pairwise else 0, less_earlier, _take(vectors, j, 0))
        length = jnp.sqrt((row * row).sum())
        unit = jnp.where(length <= floor, _take(spare, j, 0), row * (1 / length))
        if pairwise:
            vectors = lax.dynamic_update_index_in_dim(vectors, unit, j, 0)
        else:
            overlap = jnp.where(rows > j, (vectors * unit[None, :]).sum(1), 0)
            vectors = jnp.where((rows == j)[:, None], unit, vectors - overlap[:, None] * unit)
        return vectors, jnp.where(rows == j, length, lengths)

    vectors, lengths = _over_rows(count, finish_row, (vectors, jnp.zeros(count, vectors.dtype)))
    return vectors, jnp.maximum(lengths, floor) * magnitude, lengths <= floor


def log_spectral_radius(matrix: Array, wanted: Any = True) -> Array:
    """log of the largest eigenvalue modulus, by repeated squaring.

    Good to about 1e-9 near zero (float64) and to a few percent far from it, which is what a
    verdict on stability needs. General eigensolvers run on the host alone.
    """

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        _, doublings, power = carry
        return wanted & (power < 2.0**36) & (jnp.abs(doublings) < 3000)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, doublings, power = carry
        matrix, gained = halved(matrix @ matrix)
        return matrix, 2 * doublings + gained.astype(power.dtype), 2 * power

    scaled, doublings = halved(matrix)
    start = (scaled, doublings.astype(matrix.dtype), jnp.ones((), matrix.dtype))
    with jax.named_scope(RARELY_RUN):
        scaled, doublings, power = lax.while_loop(undecided, square, start)
    return (math.log(2) * doublings + jnp.log(jnp.abs(scaled).max())) / power


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """On the host: each matrix's eigenvalues by falling modulus, NaN if it is not finite."""
    finite = np.einsum("...ij->...", np.isfinite(matrices), dtype=int) == matrices.shape[-1] ** 2
    safe = np.array(matrices, np.float64)
    safe[~finite] = 0
    if matrices.shape[-1] == 2 and matrices.ndim > 2:
        values = _eigenvalue_pairs(*(safe[..., i, j] for i in (0, 1) for j in (0, 1)))
    else:
        values = np.linalg.eigvals(safe).astype(complex)
        values = np.take_along_axis(values, np.argsort(-np.abs(values), -1, kind="stable"), -1)
    values[~finite] = np.nan
    return values


def _eigenvalue_pairs(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Of many 2 x 2 matrices, for which a call to LAPACK costs more than the formula."""
    values = np.empty((*a.shape, 2), complex)
    with np.errstate(all="ignore"):
        middle, square = (a + d) / 2, (a - d) ** 2 / 4 + b * c
        first = middle + np.copysign(np.sqrt(np.maximum(square, 0)), middle)
        second = np.where(square < 0, middle, (a * d - b * c) / np.where(first == 0, 1, first))
        swing = np.sqrt(np.maximum(-square, 0))
    values.real[..., 0], values.real[..., 1] = first, second
    values.imag[..., 0], values.imag[..., 1] = swing, 0 - swing
    return values
