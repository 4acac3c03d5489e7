"""Fills a patch of a grid from ever finer lattices, computing only where the label may change."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import uniform_filter

from jaxpop.atlas.execute.work import Results
from jaxpop.regimes import Regime

COARSEST_STRIDE = 8
_FEWEST_NODES = 16  # on an axis of the first lattice; a shorter axis gets a shorter stride
_ROUNDS = 2  # on the full grid, of following what the last cells brought to light
# Where over this share of a window's cells are bands one cell wide, many more such lie unseen.
_SPECKLED, _WINDOW = 0.03, 21
# A window of order may hide where the top exponent is less than this many times its own change.
_NEAR_ZERO = 1.0

Indices = tuple[np.ndarray, ...]


def first_stride(values: np.ndarray) -> int:
    """1 for an axis that is not in order, since its neighbours say nothing of one another."""
    steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        return 1
    return min(1 << max(len(values) // _FEWEST_NODES, 1).bit_length() - 1, COARSEST_STRIDE)


def labels_of(values: Results, shape: tuple[int, ...]) -> np.ndarray:
    """One number for all that makes a cell's colour."""
    labels = values["regime"].astype(np.int32)
    if "period" in values:
        labels += np.int32(len(Regime)) * values["period"]
    if "persists" in values:
        persists = values["persists"].reshape(*shape, -1)
        codes = np.random.default_rng(0).integers(2**31, size=persists.shape[-1], dtype=np.int32)
        labels ^= persists @ codes
    return labels


class Patch:
    """`compute` gives the results at some indices, with a row for each."""

    def __init__(
        self,
        axes: Sequence[np.ndarray],
        strides: Sequence[int],
        compute: Callable[[Indices], Results],
    ) -> None:
        self._axes, self._compute = axes, compute
        self._refined = [axis for axis, stride in enumerate(strides) if stride > 1]
        self._nodes = [_nodes(len(a), stride) for a, stride in zip(axes, strides, strict=True)]
        self.computed = np.ones([len(nodes) for nodes in self._nodes], bool)
        found = compute(self._indices(np.nonzero(self.computed)))
        self.values = {
            name: rows.reshape(*self.computed.shape, *rows.shape[1:]).copy()
            for name, rows in found.items()
        }
        while max(strides) > 1:
            strides = [max(stride // 2, 1) for stride in strides]
            self.run(self._subdivide(strides))
        for _ in range(_ROUNDS if self._refined else 0):
            self.run(self._newly_in_doubt())

    @property
    def labels(self) -> np.ndarray:
        return labels_of(self.values, self.computed.shape)

    def run(self, wanted: np.ndarray) -> None:
        """Compute the wanted nodes that have not been."""
        places = np.nonzero(wanted & ~self.computed)
        if len(places[0]):
            for name, rows in self._compute(self._indices(places)).items():
                self.values[name][places] = rows
            self.computed[places] = True

    def _indices(self, places: Indices) -> Indices:
        return tuple(nodes[place] for nodes, place in zip(self._nodes, places, strict=True))

    def _subdivide(self, strides: Sequence[int]) -> np.ndarray:
        """Go to a finer lattice. Gives the nodes that the coarser ones leave in doubt."""
        labels, doubtful = self.labels, np.zeros(self.computed.shape, bool)
        for axis in self._refined:
            old, new = self._nodes[axis], _nodes(len(self._axes[axis]), strides[axis])
            before, after = np.searchsorted(old, new, "right") - 1, np.searchsorted(old, new)
            between = (before != after).reshape(-1, *[1] * (labels.ndim - axis - 1))
            at = self._axes[axis]
            with np.errstate(invalid="ignore"):
                share = np.nan_to_num(
                    (at[new] - at[old[before]]) / (at[old[after]] - at[old[before]])
                )
            ends = [labels.take(side, axis) for side in (before, after)]
            doubtful = doubtful.take(before, axis) | doubtful.take(after, axis)
            doubtful |= (ends[0] != ends[1]) | between & self._may_hide_order(axis, before, after)
            labels, self._nodes[axis] = ends[0], new
            self.computed = self.computed.take(before, axis) & ~between
            for name, array in self.values.items():
                self.values[name] = _interpolated(array, axis, before, share)
        return doubtful

    def _may_hide_order(self, axis: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        if "lyapunov" not in self.values:
            return np.zeros((), bool)
        top = np.where(self.values["regime"] == Regime.CHAOTIC, self.values["lyapunov"][..., 0], 0)
        a, b = top.take(before, axis), top.take(after, axis)
        return np.minimum(a, b) < _NEAR_ZERO * np.abs(a - b)

    def _newly_in_doubt(self) -> np.ndarray:
        """The cells beside a computed one of another label, and those among many thin bands."""
        labels, (beside, thin) = self.labels, np.zeros((2, *self.computed.shape), bool)
        for axis in self._refined:
            own, known, marks, bands = (
                np.moveaxis(a, axis, 0) for a in (labels, self.computed, beside, thin)
            )
            differs = own[1:] != own[:-1]
            marks[1:] |= differs & known[:-1]
            marks[:-1] |= differs & known[1:]
            bands[1:-1] |= differs[1:] & differs[:-1]
        share = uniform_filter(thin.astype(np.float32), _WINDOW, axes=self._refined)
        return beside | (share > _SPECKLED)


def _nodes(size: int, stride: int) -> np.ndarray:
    return np.r_[np.arange(0, size - 1, stride), size - 1]


def _interpolated(
    array: np.ndarray, axis: int, before: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Numbers lie `share` of the way to the next node; labels are those of the node before."""
    finer = array.take(before, axis)
    if array.dtype.kind in "fc":
        new = np.flatnonzero(share)
        weight = share[new].reshape(-1, *[1] * (array.ndim - axis - 1)).astype(array.real.dtype)
        left, right = array.take(before[new], axis), array.take(before[new] + 1, axis)
        with np.errstate(invalid="ignore"):
            left *= 1 - weight
            right *= weight
            finer.swapaxes(0, axis)[new] = np.add(left, right, out=left).swapaxes(0, axis)
    return finer
