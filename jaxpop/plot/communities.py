"""Which states persist."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, to_rgb

from jaxpop.plot.canvas import CHART, STRIP, axes_or_new, paint
from jaxpop.plot.fields import field
from jaxpop.plot.guides import guides
from jaxpop.plot.key import Entries, swatch
from jaxpop.plot.lettering import plain
from jaxpop.plot.palette import CYCLE, DISTINCT, NO_VALUE, REGIME_COLOURS, spread_over
from jaxpop.regimes import Regime


def ranked(sets: np.ndarray) -> Counter[tuple[bool, ...]]:
    """How often each row of truth values occurs."""
    packed = np.ascontiguousarray(np.packbits(sets, axis=-1))
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
    return Counter({tuple(sets[i].tolist()): int(n) for i, n in zip(firsts, counts, strict=True)})


def describe_states(names: np.ndarray, which: Sequence[bool]) -> str:
    chosen, others = names[np.array(which)], names[~np.array(which)]
    if not len(chosen) or not len(others):
        return "all" if len(chosen) else "none"
    if len(chosen) <= 3:
        return plain(" and ".join(chosen))
    listed, lead = (others, "all but ") if len(others) < len(chosen) else (chosen, "")
    return plain(f"{lead}{', '.join(listed[:4])}{', …' * (len(listed) > 4)}")


def persistence(
    data: xr.Dataset, ax: Axes | None = None, *, cmap: str | Colormap | None = None
) -> Axes:
    """Which states persist, from a sweep with `"persists"` among its measures.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.
        cmap: a matplotlib colour map for the sets of states, from the commonest on.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.logistic(), {"r": [0.5, 2]}, measures=["persists"])
        >>> ax = jp.plot.persistence(atlas)
    """
    if "persists" not in data:
        raise ValueError("This has no 'persists'; sweep with measures=['default', 'persists'].")
    persists, guide = field(data, "persists", ["state"]), guides()
    like, sets = persists.isel(state=0), persists.values.astype(bool)
    shades = spread_over(cmap, len(DISTINCT))
    axes = axes_or_new(ax, CHART if like.ndim == 2 else STRIP)

    def finish(samples: list[Counter[tuple[bool, ...]]]) -> None:
        commonest = [kind for kind, _ in sum(samples, Counter()).most_common()]
        numbers, entries = np.full(like.shape, len(shades)), Entries()
        colours = [*shades, NO_VALUE]
        for number, kind in enumerate(commonest[: len(shades)]):
            numbers[(sets == kind).all(-1)] = number
            colours[number] = colours[number] if any(kind) else REGIME_COLOURS[Regime.EXTINCT]
            entries[describe_states(data.state.values, kind)] = swatch(colours[number])
        if len(commonest) > len(shades):
            entries["others"] = swatch(NO_VALUE)
        paint(axes, like, np.array(list(map(to_rgb, colours)))[numbers], CYCLE + numbers)
        guide.key(axes, entries)

    guide.scale("persists", ranked(sets.reshape(-1, sets.shape[-1])), finish)
    return axes
