"""Axes, and fields over one or two parameters laid on them."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.legend_handler import HandlerTuple
from matplotlib.ticker import LogLocator

from jaxpop.checks import unknown
from jaxpop.plot.paper import fitted

MOST_PIXELS = 2000  # per side; a larger grid is thinned before it is read
HALO = [patheffects.withStroke(linewidth=2.4, foreground="white")]  # for lines over a map


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5.6, 4.2)) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=fitted(size), layout="constrained")[1]


def plain(text: Any) -> str:
    """A user's name, kept from being read as mathtext."""
    return str(text).replace("$", r"\$")


def field(
    data: xr.Dataset, name: str, inner: tuple[str, ...] = (), most: int | None = None
) -> xr.DataArray:
    """A variable over one or two axes, besides `inner`: sorted, thinned and loaded."""
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"Expected the Dataset of an analysis, not {type(data).__name__}.")
    if name not in data:
        raise ValueError(f"The dataset has no {name!r}; include it in the sweep's measures.")
    values = data[name]
    dims = [dim for dim in values.dims if dim not in inner]
    if long := [dim for dim in dims if values.sizes[dim] > 1]:
        values, dims = values.squeeze([dim for dim in dims if dim not in long]), long
    if not 1 <= len(dims) <= 2:
        remedy = f"select first, as in atlas.isel({{{dims[-1]!r}: 0}})" if dims else "sweep one"
        raise ValueError(f"A picture needs one or two axes, not {len(dims)}; {remedy}.")
    most = most or (MOST_PIXELS if len(dims) == 2 else 10 * MOST_PIXELS)
    thinned = values.isel({dim: slice(None, None, -(-values.sizes[dim] // most)) for dim in dims})
    return thinned.load().sortby(dims)


def is_logarithmic(values: np.ndarray) -> bool:
    if len(values) < 3 or values[0] <= 0 or values[-1] < 2 * values[0]:
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def edges(values: np.ndarray) -> np.ndarray:
    """Cell boundaries around sorted centres."""
    return np.exp(_between(np.log(values))) if is_logarithmic(values) else _between(values)


def _between(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values + np.array([-0.5, 0.5])
    middle = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middle[0]], middle, [2 * values[-1] - middle[-1]]])


def label_axis(ax: Axes, which: str, coordinate: xr.DataArray) -> None:
    ax.set(**{f"{which}label": plain(coordinate.name)})
    if is_logarithmic(coordinate.values):
        ax.set(**{f"{which}scale": "log"})
        if 3 <= coordinate.values[-1] / coordinate.values[0] < 100:  # 2 x 10^0 and so on collide
            axis = getattr(ax, f"{which}axis")
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")


def paint(ax: Axes, like: xr.DataArray, values: np.ndarray, **style: Any) -> Any:
    """Fill the cells of `like`, its first axis across. One axis gives a strip."""
    across = like[like.dims[0]]
    label_axis(ax, "x", across)
    if like.ndim == 1:
        up, values = np.array([0.0, 1.0]), values[:, None]
        ax.set_yticks([])
    else:
        up = edges(like[like.dims[1]].values)
        label_axis(ax, "y", like[like.dims[1]])
    cells = np.swapaxes(values, 0, 1)
    return ax.pcolormesh(edges(across.values), up, cells, rasterized=True, **style)


def require(data: Any, name: str, source: str) -> None:
    if not isinstance(data, xr.Dataset) or name not in data:
        raise TypeError(f"This picture is drawn from the result of {source}.")


def state_index(data: xr.Dataset | xr.DataArray, state: str | int) -> int:
    names = data.state.values.tolist()
    if isinstance(state, int) and -len(names) <= state < len(names):
        return state
    if state not in names:
        raise unknown("state", state, names)
    return names.index(state)


_BESIDE: dict[str, Any] = dict(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
_ABOVE: dict[str, Any] = dict(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderpad=0)


def extend_legend(ax: Axes, entries: dict[str, Any], *, above: bool = False) -> None:
    """Add entries to the legend outside the axes. A tuple of patches is drawn as one ramp."""
    entries = {**getattr(ax.get_legend(), "jaxpop_entries", {}), **entries}
    if not entries:
        return
    legend = ax.legend(
        entries.values(),
        entries.keys(),
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        **(_ABOVE if above else {**_BESIDE, "ncols": 1 + len(entries) // 24}),
        frameon=False,
        fontsize="small",
        handlelength=1.4,
        labelspacing=0.25,
        columnspacing=1.0,
    )
    legend.jaxpop_entries = entries  # type: ignore[attr-defined]
