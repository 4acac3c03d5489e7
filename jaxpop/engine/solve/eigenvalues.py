"""Eigenvalues of real matrices, by falling modulus, and NaN for a matrix that is not finite."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.iterate import repeat, when
from jaxpop.engine.solve.linalg import (
    SMALL,
    descending,
    generic_vectors,
    halved,
    own_or_library,
    rounding,
    take,
)

_SWEEPS_PER_ROW = 40  # two or three are usual, but defective eigenvalues converge linearly
_STALLED_SWEEPS = 8  # after so many with no new eigenvalue, an odd shift breaks any symmetry
_SPARE_VECTORS, _SUBSPACE_STEPS = 8, 10  # enough if the spare eigenvalues fall by a factor of 15
_INVARIANT = (
    0.75  # power of the rounding level, 2e-12: what may leave a subspace that has converged
)


def eigenvalues_on_host(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan, complex)
    values = np.linalg.eigvals(matrix).astype(complex)
    return values[np.argsort(-np.abs(values), kind="stable")]


def eigenvalues(matrix: Array) -> tuple[Array, Array]:
    """On the device, for one cell: the real and the imaginary parts."""
    size, finite = len(matrix), jnp.isfinite(matrix).all()
    if size == 1:
        return jnp.where(finite, matrix[0], jnp.nan), jnp.zeros(1, matrix.dtype)
    matrix = jnp.where(finite, matrix, 0)
    if size > 2:
        matrix = own_or_library(size, lambda: _irreducible_blocks(matrix), lambda: matrix, "cpu")
    scaled = halved(matrix)[0]  # keeps squares in range
    largest = jnp.abs(scaled).max()
    factor = jnp.where(finite, jnp.abs(matrix).max() / jnp.where(largest > 0, largest, 1), jnp.nan)
    if size == 2:
        first, second, swing = _of_pair(*scaled.ravel())
        return factor * jnp.stack([first, second]), factor * jnp.stack([swing, 0 - swing])

    def by_library() -> tuple[Array, Array]:
        values = jnp.linalg.eigvals(scaled)
        return values.real, values.imag

    # A GPU's library takes the matrices one at a time.
    real, imaginary = own_or_library(
        size, lambda: _of_blocks(_real_schur(scaled)), by_library, "cpu"
    )
    real, imaginary = descending(real**2 + imaginary**2, real, imaginary)
    return factor * real, factor * imaginary


def leading_eigenvalues(matrix: Array, count: int) -> tuple[Array, Array]:
    """At least the `count` largest. A large matrix whose eigenvalues fall away quickly, as an
    integral model's do, needs only a small invariant subspace."""
    size, width = len(matrix), count + _SPARE_VECTORS
    if size <= max(4 * width, 64):
        return eigenvalues(matrix)

    def iterate(_: Any, basis: Array) -> Array:
        return jnp.linalg.qr(matrix @ basis)[0]

    basis = repeat(
        _SUBSPACE_STEPS, iterate, jnp.asarray(generic_vectors(width, size, matrix.dtype).T)
    )
    images = matrix @ basis
    within = basis.T @ images
    outside = jnp.abs(images - basis @ within)[:, : count + 1].max()  # one more, to finish a pair
    missed = outside > rounding(matrix) ** _INVARIANT * jnp.abs(matrix).max()

    def in_full(matrix: Array) -> tuple[Array, Array]:
        real, imaginary = eigenvalues(matrix)
        return real[:width], imaginary[:width]

    return when(missed, in_full, matrix, eigenvalues(within))


def _of_pair(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array]:
    """Of [[a, b], [c, d]]: the real parts, the larger modulus first, and the imaginary part."""
    middle, square = (a + d) / 2, (a - d) ** 2 / 4 + b * c
    root = jnp.sqrt(jnp.abs(square))
    first = middle + jnp.where(square < 0, 0, jnp.where(middle < 0, -root, root))
    second = jnp.where(square < 0, middle, (a * d - b * c) / jnp.where(first == 0, 1, first))
    return first, second, jnp.where(square < 0, root, 0)


def _irreducible_blocks(matrix: Array) -> Array:
    """Without the entries that lie on no loop of its graph, such as those of post-reproductive
    classes. They change no eigenvalue, but would magnify the rounding of repeated ones."""

    def twice_as_far(_: Any, reach: Array) -> Array:
        return jnp.minimum(reach @ reach, 1)

    edges = ((matrix != 0) | np.eye(len(matrix), dtype=bool)).astype(matrix.dtype)
    reach = repeat((len(matrix) - 1).bit_length(), twice_as_far, edges)
    return jnp.where(reach * reach.T > 0, matrix, 0)


def _diagonal(matrix: Array, offset: int = 0) -> Array:
    """Entry i is matrix[i, i + offset], or zero if there is none."""
    size = len(matrix)
    entries = lax.slice_in_dim(matrix.ravel(), size * (offset < 0) + (offset > 0), None, size + 1)
    return jnp.pad(entries, (int(offset < 0), int(offset > 0)))


def _shifted(vector: Array, by: int) -> Array:
    """Entry i is vector[i + by], or zero if there is none."""
    return lax.pad(vector, np.zeros((), vector.dtype), [(-by, by, 0)])


def _chased(matrix: Array, first: Array, low: Array, high: Array, reach: int) -> Array:
    """Reflect `first` onto axis `low`, then restore the Hessenberg form down to row `high`.

    A reflection mixes only `reach` rows and columns.
    """

    def reflect(k: Array, matrix: Array) -> Array:
        corner = jnp.minimum(k, len(matrix) - reach)
        rows, band = corner + jnp.arange(reach), lax.dynamic_slice_in_dim(matrix, corner, reach)
        given = lax.dynamic_slice_in_dim(first, corner, reach)
        column = jnp.where(k == low, given, take(band, jnp.maximum(k - 1, 0), 1))
        v = halved(jnp.where((rows >= k) & (rows <= high) & (k >= low), column, 0))[0]
        head, tail = take(v, k - corner, 0), jnp.where(rows > k, v * v, 0).sum()
        norm = jnp.sqrt(head * head + tail)
        v = jnp.where(rows == k, head + jnp.where(head < 0, -norm, norm), v)
        w = v * jnp.where(tail > 0, 1 / (norm * (norm + jnp.abs(head))), 0)
        matrix = lax.dynamic_update_slice_in_dim(matrix, band - jnp.outer(w, v @ band), corner, 0)
        band = lax.dynamic_slice_in_dim(matrix, corner, reach, 1)
        return lax.dynamic_update_slice_in_dim(matrix, band - jnp.outer(band @ v, w), corner, 1)

    return repeat(len(matrix) - 1, reflect, matrix)


class _Sweep(NamedTuple):
    matrix: Array
    column: Array  # the first column of the shift polynomial
    low: Array  # the block of rows that is being worked on
    high: Array
    stalls: Array
    done: Array


def _real_schur(matrix: Array) -> Array:
    """Block triangular, with blocks of one or two rows, by Francis's double-shift QR steps."""
    size, zero = len(matrix), jnp.zeros((), int)
    rows, axis = jnp.arange(size), jnp.asarray(np.eye(size, dtype=matrix.dtype)[0])
    reach = size if size <= SMALL else 3  # then the first step is also the reduction to that form
    if reach < size:
        matrix = _chased(matrix, axis, zero, zero + size - 1, size)

    def step(sweep: _Sweep) -> _Sweep:
        matrix = _chased(sweep.matrix, sweep.column, sweep.low, sweep.high, reach)
        below = _diagonal(matrix, -1)
        below = jnp.where(jnp.abs(below) > rounding(matrix) / 2, below, 0)  # the norm is about 1
        matrix = jnp.where(
            rows[:, None] <= rows, matrix, jnp.where(rows[:, None] == rows + 1, below[:, None], 0)
        )
        high = jnp.where((below != 0) & (_shifted(below, -1) != 0), rows, 0).max()
        low = jnp.where((below == 0) & (rows <= high), rows, 0).max()
        stalls = jnp.where(high == sweep.high, sweep.stalls + 1, 0)
        odd = jnp.round(stalls / _STALLED_SWEEPS) * _STALLED_SWEEPS == stalls
        column = _shift_column(matrix, below, low, high, odd & (stalls > 0))
        return _Sweep(matrix, column, low, high, stalls, sweep.done + 1)

    def unfinished(sweep: _Sweep) -> Array:
        return (sweep.high > 0) & (sweep.done < _SWEEPS_PER_ROW * size)

    start = _Sweep(matrix, axis, zero, zero + size - 1, zero - 1, zero)
    end = lax.while_loop(unfinished, step, start)
    return jnp.where(end.high > 0, jnp.nan, end.matrix)


def _shift_column(matrix: Array, below: Array, low: Array, high: Array, odd: Array) -> Array:
    """Column `low` of (H - s1)(H - s2), where the shifts are the last two rows' eigenvalues."""
    rows = jnp.arange(len(matrix))

    def at(vector: Array, row: Array) -> Array:
        return jnp.where(rows == row, vector, 0).sum()

    # Measured from the last diagonal entry, or a cluster of eigenvalues would be lost in rounding.
    matrix = matrix - at(_diagonal(matrix), high) * np.eye(len(matrix), dtype=matrix.dtype)
    nudge = jnp.abs(at(below, high)) + jnp.abs(at(below, high - 1))
    trace = jnp.where(odd, 1.5 * nudge, at(_diagonal(matrix), high - 1))
    product = jnp.where(odd, nudge**2, -at(_diagonal(matrix, 1), high - 1) * at(below, high))
    first = jnp.where(rows[None, :] == low, matrix, 0).sum(1)
    return matrix @ first - trace * first + jnp.where(rows == low, product, 0)


def _of_blocks(schur: Array) -> tuple[Array, Array]:
    diagonal, below = _diagonal(schur), _diagonal(schur, -1)
    opens, closes = _shifted(below, 1) != 0, below != 0
    first, second, swing = _of_pair(
        diagonal, _diagonal(schur, 1), _shifted(below, 1), _shifted(diagonal, 1)
    )
    real = jnp.where(opens, first, jnp.where(closes, _shifted(second, -1), diagonal))
    return real, jnp.where(opens, swing, jnp.where(closes, 0 - _shifted(swing, -1), 0))
