"""Picks one cell to stand for each block of cells, so that thin features survive.

A block usually shows its commonest kind. But a kind that crosses the block, and fills no block
nearby, is a thin feature and is shown instead. A line one cell wide thus stays unbroken, while
single cells scattered in chaos do not grow into confetti.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpop.plot.palette import CYCLE
from jaxpop.regimes import Regime

_NONE = -1
_ABOUT_ZERO = 1e-3  # the scatter of a torus's exponent in a default run


class _Crossings(NamedTuple):
    """The kinds that have enough cells in a block to cross it."""

    row: np.ndarray
    column: np.ndarray
    kind: np.ndarray
    cells: np.ndarray
    offset: np.ndarray  # of the middle one of those cells, in the flattened grid


def representatives(
    strips: Iterable[np.ndarray], starts: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each block's cell.

    Args:
        strips: each cell's kind, such as its code; some rows of whole blocks at a time.
        starts: where the blocks begin, along each of the two axes.
    """
    fills, picks, crossings, top = [], [], [], 0
    for kinds in strips:
        first, last = np.searchsorted(starts[0], [top, top + len(kinds)])
        fill, pick, found = _survey(kinds, starts[0][first:last] - top, starts[1])
        shift, top = top * kinds.shape[1], top + len(kinds)
        fills.append(fill)
        picks.append(pick + shift)
        crossings.append(found._replace(row=found.row + first, offset=found.offset + shift))
    around, chosen = np.pad(np.concatenate(fills), 1, "edge"), np.concatenate(picks)
    found = _Crossings(*map(np.concatenate, zip(*crossings, strict=True)))
    is_thin = found.kind != Regime.UNRESOLVED  # which lines many a border, and is no feature
    for down, right in np.ndindex(3, 3):
        is_thin &= around[found.row + down, found.column + right] != found.kind
    thin = _Crossings(*(part[is_thin] for part in found))
    # A tongue goes before the gap between two tongues.
    best = _greatest(thin.row * chosen.shape[1] + thin.column, thin.cells, thin.kind >= CYCLE)
    chosen[thin.row[best], thin.column[best]] = thin.offset[best]
    return np.divmod(chosen, kinds.shape[1])


def _survey(
    kinds: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, _Crossings]:
    """For each block, the kind that fills it and a cell of its commonest kind."""
    low, high = (f.reduceat(f.reduceat(kinds, rows), columns, 1) for f in (np.minimum, np.maximum))
    heights, widths = np.diff(rows, append=len(kinds)), np.diff(columns, append=kinds.shape[1])
    picks = (rows + heights // 2)[:, None] * kinds.shape[1] + columns + widths // 2
    numbers = np.arange(low.size).reshape(low.shape)
    block = np.where(low < high, numbers, _NONE).repeat(heights, 0).repeat(widths, 1).ravel()
    cells, span = np.flatnonzero(block != _NONE), int(high.max()) + 1
    keys = block[cells] * span + kinds.ravel()[cells]
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.diff(firsts, append=len(keys))
    (block, kind), middle = np.divmod(keys[order[firsts]], span), cells[order[firsts + counts // 2]]
    commonest = _greatest(block, counts)
    picks.flat[block[commonest]] = middle[commonest]
    row, column = np.divmod(block, len(columns))
    # A line may be shared between two blocks, but one of them has at least half of it.
    crosses = 2 * counts >= np.minimum(heights[row], widths[column])
    found = _Crossings(*(part[crosses] for part in (row, column, kind, counts, middle)))
    return np.where(low < high, _NONE, low), picks, found


def _greatest(groups: np.ndarray, *ranks: np.ndarray) -> np.ndarray:
    """The position of each group's greatest member. The last rank counts most."""
    order = np.lexsort((*ranks, groups))
    return order[np.diff(groups[order], append=-1) != 0]


def kinds_of(values: np.ndarray) -> np.ndarray:
    """For a map with no regimes: its counts, or else whether it is below, about or above zero."""
    if values.dtype.kind in "biu":
        return CYCLE + np.clip(values.astype(np.int64) + 1, 0, 2**16)
    with np.errstate(invalid="ignore"):
        signs = [values < -_ABOUT_ZERO, values <= _ABOUT_ZERO, values > _ABOUT_ZERO]
    return np.select(signs, [CYCLE, Regime.QUASIPERIODIC, Regime.CHAOTIC], Regime.DIVERGED)
