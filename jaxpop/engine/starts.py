"""Starting points that fill a box evenly."""

from __future__ import annotations

import numpy as np


def quasi_random(count: int, size: int, seed: int) -> np.ndarray:
    """`count` points of a scrambled Halton sequence in the unit cube of `size` dimensions."""
    from scipy.stats import qmc  # slow to import, and most runs never need it

    return qmc.Halton(size, seed=seed).random(count)
