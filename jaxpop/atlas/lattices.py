"""Fills a patch of a grid from ever finer lattices, computing only where the label may change."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxpop.atlas.execute.work import Results
from jaxpop.measures.selection import SHAPES
from jaxpop.regimes import Regime

COARSEST_STRIDE = 8
_FEWEST_NODES = 16  # on an axis of the first lattice; a shorter axis gets a shorter stride
# A tongue thinner than a cell shows as a row of dots, so it is sought this far beyond its last one.
_TONGUE_REACH = 3
_LONGEST_TONGUE = 64  # period; longer cycles are mere specks
_TIP = 3  # a cell with no more of its label in the square round it may be the tip of one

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
    for seed, name in enumerate(("persists", *SHAPES)):
        if name in values:
            counts = values[name].reshape(*shape, math.prod(values[name].shape[len(shape) :]))
            codes = np.random.default_rng(seed).integers(
                2**31, size=counts.shape[-1], dtype=np.int32
            )
            labels ^= counts @ codes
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
        if self._refined:
            self._follow(np.nonzero(self.computed))

    @property
    def labels(self) -> np.ndarray:
        return labels_of(self.values, self.computed.shape)

    def run(self, wanted: np.ndarray) -> None:
        """Compute the wanted nodes that have not been."""
        self._run_at(np.nonzero(wanted & ~self.computed))

    def _run_at(self, places: Indices) -> None:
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
            doubtful |= ends[0] != ends[1]
            labels, self._nodes[axis] = ends[0], new
            self.computed = self.computed.take(before, axis) & ~between
            for name, array in self.values.items():
                self.values[name] = _interpolated(array, axis, before, share)
        return doubtful

    def _around(self, places: Indices, reach: int) -> Indices:
        """For each place, a row of those within reach."""
        shape = self.computed.shape
        steps = [range(-reach, reach + 1) if a in self._refined else [0] for a in range(len(shape))]
        moves = np.array([m for m in itertools.product(*steps) if np.count_nonzero(m) <= 2]).T
        sides = zip(places, moves, shape, strict=True)
        return tuple(np.clip(place[:, None] + move, 0, size - 1) for place, move, size in sides)

    def _follow(self, fresh: Indices) -> None:
        """Run the cells beside a computed one of another label, until there are none."""
        labels, regimes = self.labels, self.values["regime"]
        while len(fresh[0]):
            own, beside = labels[fresh][:, None], self._around(fresh, 1)
            differs = labels[beside] != own
            is_tip = (regimes[fresh] == Regime.PERIODIC) & ((~differs).sum(1) <= _TIP)
            is_tip &= (regimes[beside] == Regime.QUASIPERIODIC).any(1)
            if "period" in self.values:
                is_tip &= self.values["period"][fresh] <= _LONGEST_TONGUE
            beyond = self._around(tuple(place[is_tip] for place in fresh), _TONGUE_REACH)
            wanted = [np.r_[a[differs], b.ravel()] for a, b in zip(beside, beyond, strict=True)]
            numbers = np.ravel_multi_index(wanted, labels.shape)
            fresh = np.unravel_index(np.unique(numbers[~self.computed.flat[numbers]]), labels.shape)
            self._run_at(fresh)
            labels[fresh] = labels_of(
                {name: v[fresh] for name, v in self.values.items()}, fresh[0].shape
            )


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
