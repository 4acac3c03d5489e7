"""Which states persist."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from jaxpop.plot.canvas import axes_or_new, extend_legend, field, paint, plain
from jaxpop.plot.palette import DISTINCT, NO_VALUE, REGIME_COLOURS
from jaxpop.regimes import Regime


def persistence(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Which states persist, from a sweep with `"persists"` among its measures.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.logistic(), {"r": [0.5, 2]}, measures=["persists"])
        >>> ax = jp.plot.persistence(atlas)
    """
    if "persists" not in data:
        raise ValueError("This has no 'persists'; sweep with measures=['default', 'persists'].")
    names = data.state.values
    layers = [field(data.isel(state=i), "persists") for i in range(len(names))]
    stacked = np.stack([layer.values for layer in layers], -1)
    kinds, which, counts = np.unique(
        stacked.reshape(-1, len(names)), axis=0, return_inverse=True, return_counts=True
    )
    colours, entries = np.empty((len(kinds), 3)), {}
    for rank, number in enumerate(np.argsort(-counts, kind="stable")):
        kind = kinds[number]
        label = "all" if kind.all() else " and ".join(names[kind]) if kind.any() else "none"
        if kind.sum() > 3 and not kind.all():
            label = f"all but {', '.join(names[~kind][:4])}"
        colour = DISTINCT[rank] if rank < len(DISTINCT) else NO_VALUE
        colours[number] = to_rgb(colour if kind.any() else REGIME_COLOURS[Regime.EXTINCT])
        entries[plain(label) if rank < len(DISTINCT) else "others"] = (
            Patch(facecolor=colours[number]),
        )
    ax = axes_or_new(ax, (6.4, 4.2 if layers[0].ndim == 2 else 2.0))
    paint(ax, layers[0], colours[which.reshape(layers[0].shape)])
    extend_legend(ax, entries, above=layers[0].ndim == 1)
    return ax
