"""The critical curves of a planar map: where it folds the plane, and the images of the fold."""

from __future__ import annotations

import numpy as np
from contourpy import contour_generator

from jaxpop.geometry.saddles import Map

_SIDE = 512  # of the grid on which the determinant's sign is read
_REACH = 3  # of that grid, in units of the states' sizes
_CANCELLED = 1e-12  # a determinant this small beside its terms is zero but for rounding


def critical_curves(f: Map, images: int) -> list[tuple[int, np.ndarray]]:
    """Each curve's vertices, with the number of times that it has been mapped."""
    low = _REACH / _SIDE**2 if f.problem.model.nonnegative else -_REACH
    lengths = f.problem.dynamics.circumferences
    x, y = (
        np.linspace(0, 1, _SIDE) * size if length else np.linspace(low, _REACH, _SIDE) * size
        for size, length in zip(f.scale, lengths, strict=True)
    )
    slopes = f.jacobians(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    with np.errstate(all="ignore"):
        a, b = slopes[:, 0, 0] * slopes[:, 1, 1], slopes[:, 0, 1] * slopes[:, 1, 0]
        determinant = np.where(np.abs(a - b) > _CANCELLED * np.abs(a), a - b, 0)
    if not determinant.any():
        return []
    field = np.ma.masked_invalid(determinant.reshape(_SIDE, _SIDE))
    if not (field.min() < 0 < field.max()):
        return []
    folds = contour_generator(x, y, field, line_type="Separate").lines(0)
    return [
        (rank, f.images(np.asarray(fold), rank)) for fold in folds for rank in range(images + 1)
    ]
