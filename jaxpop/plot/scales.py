"""Colour scales, and their limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.colors import Colormap, ListedColormap, Normalize, TwoSlopeNorm

from jaxpop.plot.palette import CYCLE, SIGNED, checked_limits, colour_map
from jaxpop.regimes import Regime

# Their exponents are those of an empty or a failed orbit, and may be of any size.
_BESIDE_THE_POINT = [Regime.NOT_COMPUTED, Regime.EXTINCT, Regime.DIVERGED, Regime.INFEASIBLE]


class Scale(NamedTuple):
    cmap: Colormap
    norm: Normalize

    @property
    def limits(self) -> tuple[float, float]:
        assert self.norm.vmin is not None and self.norm.vmax is not None
        return self.norm.vmin, self.norm.vmax


def signed_scale(
    values: np.ndarray,
    kinds: np.ndarray,
    cmap: str | Colormap | None = None,
    limits: tuple[float, float] | None = None,
) -> Scale:
    """Each side of zero has half of the colours."""
    low, high = checked_limits(limits) or signed_limits(values, kinds)
    shades = colour_map(cmap or SIGNED)
    if low < 0 < high:
        return Scale(shades, TwoSlopeNorm(0, low, high))
    if cmap is None:  # blue must still mean negative
        half = shades(np.linspace(0, 0.5, 256) + 0.5 * (low >= 0))
        shades = colour_map(ListedColormap(half))
    return Scale(shades, Normalize(low, high))


def signed_limits(values: np.ndarray, kinds: np.ndarray) -> tuple[float, float]:
    """Cycles set the lower one, if there are any. A wide region counts less than its area."""
    matters = np.isfinite(values) & ~np.isin(kinds, _BESIDE_THE_POINT)
    matters = matters if matters.any() else np.isfinite(values)
    negative, positive = matters & (values < 0), matters & (values > 0)
    if (cycles := negative & (kinds >= CYCLE)).any():
        negative = cycles
    _, which, counts = np.unique(kinds[negative], return_inverse=True, return_counts=True)
    sides = [
        np.quantile(side, share, weights=weights, method="inverted_cdf") if side.size else 0.0
        for side, share, weights in [
            (-values[negative], 0.85, counts[which] ** -0.5),
            (values[positive], 0.97, None),
        ]
    ]
    # A side with only the scatter about zero must not be stretched until it looks like chaos.
    low, high = (float(f"{max(side, 0.1 * max(sides), 0.01):.1g}") for side in sides)
    return -low, high


def dimension_scale(
    values: np.ndarray,
    cmap: str | Colormap | None = None,
    limits: tuple[float, float] | None = None,
) -> Scale:
    ends = checked_limits(limits) or (0, np.ceil(np.nanmax(values, initial=1.0)))
    return Scale(colour_map(cmap or "magma_r"), Normalize(*ends))
