"""How tangled the boundaries between basins are, from a grid of labels."""

from __future__ import annotations

import numpy as np
from scipy.special import entr

from jaxpop.attractors.census import NO_ATTRACTOR

BOX = 5  # cells per side of the boxes for the basin entropy
_SHIFTS = (1, 2, 4, 8)  # in cells; the shortest, since the power law is a limit
_SHIFTS_PER_AXIS = 16  # a longer shift would see the basins' outlines, not their boundary


def basin_entropy(labels: np.ndarray) -> tuple[float, float]:
    """Mean entropy in nats (Daza et al. 2016), over all boxes and over those on a boundary."""
    sides = [min(BOX, size) for size in labels.shape]
    whole = labels[
        tuple(slice(size // side * side) for size, side in zip(labels.shape, sides, strict=True))
    ]
    boxes = whole.reshape(
        [n for size, side in zip(whole.shape, sides, strict=True) for n in (size // side, side)]
    )
    inner = tuple(range(1, boxes.ndim, 2))
    labelled = np.maximum((boxes != NO_ATTRACTOR).sum(inner), 1)
    entropy = np.zeros(labelled.shape)
    for label in range(labels.max() + 1):
        entropy += entr((boxes == label).sum(inner) / labelled)
    mixed = entropy > 1e-12
    return float(entropy.mean()), float(entropy[mixed].mean()) if mixed.any() else 0.0


def uncertainty_exponent(labels: np.ndarray) -> float:
    """The power by which the share of starts that a shift sends elsewhere grows with the shift."""
    lines = [np.moveaxis(labels, i, 0) for i, size in enumerate(labels.shape) if size > 1]
    shifts = [s for s in _SHIFTS if s * _SHIFTS_PER_AXIS <= min(map(len, lines), default=0)]

    def uncertain(shift: int) -> float:
        pairs = [(line[shift:], line[:-shift]) for line in lines]
        return sum(((a != b) & (np.minimum(a, b) != NO_ATTRACTOR)).mean() for a, b in pairs)

    shares = list(map(uncertain, shifts))
    if len(shifts) < 3 or not all(shares):
        return np.nan
    return float(np.polyfit(np.log(shifts), np.log(shares), 1)[0])
