"""Finds the regions of a regime chart that are large enough to carry their period."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxpop.plot.palette import CYCLE
from jaxpop.regimes import Regime

_SIDE = 400  # samples: about one for each point of a printed chart
_LEAST_AREA = 2e-4  # of the map
_MOST_REGIONS, _MOST_PLACES = 80, 60


class Region(NamedTuple):
    code: int
    area: float  # as a share of the map
    places: np.ndarray  # (n, 2), as shares of its width and height; the deepest first
    depths: np.ndarray  # from each place to the region's edge, likewise

    @property
    def period(self) -> int:
        return 1 if self.code == Regime.EQUILIBRIUM else self.code - CYCLE


def sampled(cells: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """On an even grid, from cells whose edges lie at these shares of the map."""
    even = (np.arange(_SIDE) + 0.5) / _SIDE
    return cells[np.ix_(*(np.searchsorted(edges[1:-1], even) for edges in (across, up)))]


def borders_of(kinds: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(kinds, 2) != ndimage.minimum_filter(kinds, 2)


def regions_of(codes: np.ndarray, parts: np.ndarray | int = 0) -> list[Region]:
    """The largest first. Where `parts` changes, so does the region."""
    kinds = codes + (codes.max() + 1) * np.asarray(parts, np.int64)
    depth = ndimage.distance_transform_edt(np.pad(~borders_of(kinds), 1))[1:-1, 1:-1] / len(codes)
    found, counts = np.unique(
        kinds[(codes > CYCLE) | (codes == Regime.EQUILIBRIUM)], return_counts=True
    )
    regions = []
    for kind in found[counts >= _LEAST_AREA * codes.size]:
        pieces = ndimage.label(kinds == kind, np.ones((3, 3)))[0]
        for cells in ndimage.value_indices(pieces, ignore_value=0).values():
            if (area := len(cells[0]) / codes.size) >= _LEAST_AREA:
                order = np.argsort(-depth[cells], kind="stable")
                tried = order[np.unique(np.linspace(0, 0.6 * len(order), _MOST_PLACES).astype(int))]
                places = (np.transpose(cells)[tried] + 0.5) / codes.shape
                regions.append(Region(int(codes[cells][0]), area, places, depth[cells][tried]))
    return sorted(regions, key=lambda region: -region.area)[:_MOST_REGIONS]
