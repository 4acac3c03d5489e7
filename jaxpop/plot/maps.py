"""The three views of an atlas: regimes, Lyapunov exponent and dimension."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxpop.plot import bifurcations
from jaxpop.plot.canvas import axes_or_new, extend_legend, field, label_axis, paint, plain
from jaxpop.plot.communities import persistence
from jaxpop.plot.palette import (
    NO_VALUE,
    PERIOD_COLOURS,
    REGIME_COLOURS,
    SIGNED,
    cell_colours,
    period_colour,
)
from jaxpop.plot.paper import fitted, is_one_column
from jaxpop.regimes import Regime

_COUNTS, _MOST_COUNTS = ("peaks", "bands", "frequencies"), 12


def regimes(data: xr.Dataset, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """The regime chart, with a colour for each period.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.
        legend: whether to add a legend.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.regimes(atlas)
    """
    regime = field(data, "regime")
    period = field(data, "period").values if "period" in data else 0 * regime.values
    ax = axes_or_new(ax, (6.4, 4.2 if regime.ndim == 2 else 2.0))
    paint(ax, regime, cell_colours(regime.values, period))
    if legend:
        extend_legend(ax, legend_entries(regime.values, period), above=regime.ndim == 1)
    return ax


def legend_colours(regime: np.ndarray, period: np.ndarray) -> dict[str, list[Any]]:
    """A colour for each label that occurs; many long periods share one entry, with a ramp."""
    entries: dict[str, list[Any]] = {}
    for label in map(Regime, np.unique(regime)):
        if label != Regime.PERIODIC:
            entries[label.name.lower().replace("_", " ")] = [REGIME_COLOURS[label]]
            continue
        periods = np.unique(period[regime == label])
        long = periods[periods > max(PERIOD_COLOURS)]
        for p in periods if len(long) <= 3 else np.setdiff1d(periods, long):
            entries[f"period {p}" if p else "periodic"] = [period_colour(p or 2)]
        if len(long) > 3:
            shades = np.geomspace(long[0], long[-1], 4)
            entries[f"period {long[0]}–{long[-1]}"] = [period_colour(p + 0.5) for p in shades]
    return entries


def legend_entries(regime: np.ndarray, period: np.ndarray) -> dict[str, Any]:
    return {
        name: tuple(
            Patch(facecolor=c, edgecolor="#777777", linewidth=0.4 * (len(ramp) == 1)) for c in ramp
        )
        for name, ramp in legend_colours(regime, period).items()
    }


def lyapunov_style(
    values: np.ndarray, limits: tuple[float, float] | None = None
) -> tuple[Any, Any]:
    low, high = limits or _limits(values)
    return SIGNED.with_extremes(bad=NO_VALUE), TwoSlopeNorm(0, low, high)


def dimension_style(values: np.ndarray) -> tuple[Any, Any]:
    top = np.ceil(np.nanmax(values, initial=1.0))
    return plt.get_cmap("magma_r").with_extremes(bad=NO_VALUE), Normalize(0, top)


def lyapunov(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    exponent: int = 0,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """One Lyapunov exponent: blue below zero, red above, grey where undefined.

    Each side of zero has its own scale.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.
        exponent: which one; 0 is the largest.
        limits: the (low, high) of the scale.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.lyapunov(atlas, exponent=1)
    """
    if "lyapunov" in data and "exponent" in data.dims:
        if not 0 <= exponent < data.sizes["exponent"]:
            raise ValueError(f"exponent must be from 0 to {data.sizes['exponent'] - 1}.")
        data = data.isel(exponent=exponent)
    values, label = field(data, "lyapunov"), rf"Lyapunov exponent $\lambda_{{{exponent + 1}}}$"
    return _signed(axes_or_new(ax), values, label, limits)


def invasion(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The invasion rate: red where the rare states grow, and a black line where it is zero.

    Args:
        data: from `jp.invasion`.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.invasion(jp.models.ricker_competition(), {"a21": [0.5, 1.5]}, absent="N2")
        >>> ax = jp.plot.invasion(found)
    """
    rate = field(data, "invasion_rate")
    ax = _signed(axes_or_new(ax), rate, "invasion rate", None)
    if rate.ndim == 2 and min(rate.shape) > 1 and (rate > 0).any() and (rate < 0).any():
        across, up = (rate[dim] for dim in rate.dims)
        ax.contour(across, up, np.maximum(rate.values.T, -1e300), [0], colors="black", linewidths=1)
    return ax


def _signed(ax: Axes, values: xr.DataArray, label: str, limits: tuple[float, float] | None) -> Axes:
    colours, norm = lyapunov_style(values.values, limits)
    low, high = norm.vmin, norm.vmax
    if values.ndim == 1:
        ax.axhline(0, color="#888888", linewidth=0.6)
        _curve(ax, values, label)
        ax.set_ylim(limits or (1.1 * low, 1.5 * high))
        return ax
    clipped = np.clip(values.values, 2 * low, 2 * high)  # -inf is the darkest blue, not missing
    mesh = paint(ax, values, clipped, cmap=colours, norm=norm)
    ticks = [low, low / 2, 0, high / 2, high]
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="both", ticks=ticks, format="%.2g")
    return ax


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    sides = [
        np.quantile(s, 0.97) if s.size else 0.0 for s in (-finite[finite < 0], finite[finite > 0])
    ]
    # A side with only the scatter about zero must not be stretched until it looks like chaos.
    low, high = (float(f"{max(side, 0.1 * max(sides), 0.01):.1g}") for side in sides)
    return -low, high


def dimension(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The Kaplan-Yorke dimension, grey where it is undefined.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.dimension(atlas)
    """
    values, label = field(data, "kaplan_yorke"), "Kaplan–Yorke dimension"
    ax = axes_or_new(ax)
    colours, norm = dimension_style(values.values)
    if values.ndim == 1:
        _curve(ax, values, label)
        ax.set_ylim(-0.05 * norm.vmax, 1.05 * norm.vmax)
        return ax
    mesh = paint(ax, values, values.values, cmap=colours, norm=norm)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def values(variable: xr.DataArray, ax: Axes | None = None, **style: Any) -> Axes:
    """Any variable over one or two axes, such as a rotation number or `bands`.

    Args:
        variable: one variable of a result.
        ax: the axes to draw on; by default a new figure's.
        **style: for matplotlib's `pcolormesh`, such as `cmap`.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.values(atlas.maximum.sel(state="adults"))
    """
    shown, ax = field(variable.to_dataset(name="shown"), "shown"), axes_or_new(ax)
    label = plain(variable.attrs.get("long_name", variable.name))
    if shown.ndim == 1:
        _curve(ax, shown, label)
    elif variable.name in _COUNTS and not style:
        places, colours, names = _count_style(shown.values)
        scale = dict(vmin=-0.5, vmax=len(colours) - 0.5)
        mesh = paint(
            ax, shown, places, cmap=ListedColormap(colours).with_extremes(bad=NO_VALUE), **scale
        )
        ax.figure.colorbar(mesh, ax=ax, label=label).set_ticks(range(len(names)), labels=names)
    else:
        style["cmap"] = plt.get_cmap(style.get("cmap", "viridis")).with_extremes(bad=NO_VALUE)
        ax.figure.colorbar(paint(ax, shown, shown.values, **style), ax=ax, label=label)
    return ax


def _counts(name: str) -> Callable[[xr.Dataset, Axes], Axes]:
    """A view of one of the counts; `peaks` is drawn for the first state."""

    def view(data: xr.Dataset, ax: Axes) -> Axes:
        counts = data[name].isel(state=0, missing_dims="ignore")
        return values(counts, ax)

    return view


def _count_style(counts: np.ndarray) -> tuple[np.ndarray, list[Any], list[str]]:
    """A colour for each count that occurs; if many do, the largest share the last."""
    present = np.unique(counts[counts > 0])
    shown = present[:_MOST_COUNTS]
    names = [f"{n}+" if n == shown[-1] < present[-1] else str(n) for n in shown]
    colours = [period_colour(n + 1) for n in range(1, len(shown) + 1)]
    places = np.minimum(np.searchsorted(shown, counts), len(shown) - 1)
    return np.where(counts > 0, places, np.nan), colours or [NO_VALUE], names


def _curve(ax: Axes, values: xr.DataArray, label: str) -> None:
    across = values[values.dims[0]]
    ax.plot(across, values, color="#222222", linewidth=0.7, marker="." if len(across) < 50 else "")
    label_axis(ax, "x", across)
    ax.set_ylabel(label)
    ax.margins(x=0)


def atlas(data: xr.Dataset, curves: xr.Dataset | None = None) -> Figure:
    """Every view that the dataset allows: side by side, or stacked if it has one axis.

    Args:
        data: from `jp.sweep` or `jp.invasion`.
        curves: from `jp.bifurcation_curves`, to draw over each view.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> figure = jp.plot.atlas(atlas)
    """
    known: dict[str, Callable[..., Axes]] = {
        "regime": regimes,
        "lyapunov": lyapunov,
        "kaplan_yorke": dimension,
        "invasion_rate": invasion,
        "persists": persistence,
        **{name: _counts(name) for name in _COUNTS},
    }
    views = {name: view for name, view in known.items() if name in data}
    sample = field(data, next(iter(views), "regime"), ("exponent", "state"))
    if len(set(sample.dims) - {"exponent", "state"}) == 1:
        heights = [0.4 if name in ("regime", "persists") else 1.0 for name in views]
        layout: dict[str, Any] = dict(nrows=len(views), sharex=True, height_ratios=heights)
        size = (7.0, 1.4 + 1.9 * sum(heights))
    elif is_one_column():
        layout, size = dict(nrows=len(views), sharex=True), (5.0, 3.6 * len(views))
    else:
        layout, size = dict(ncols=len(views), sharey=True), (5.0 * len(views), 4.1)
    figure, axes = plt.subplots(figsize=fitted(size), layout="constrained", squeeze=False, **layout)
    for ax, view in zip(axes.flat, views.values(), strict=True):
        view(data, ax)
        ax.label_outer()
        if curves is not None:
            bifurcations.curves(curves, ax, legend=view is regimes)
    figure.suptitle(plain(caption(data)), fontsize="large")
    return figure


def caption(data: xr.Dataset | xr.DataArray) -> str:
    """The model's name, and the coordinates of a slice."""
    fixed = [
        f"{name} = {value.item():g}"
        for name, value in data.coords.items()
        if value.size == 1 and value.dtype.kind == "f"
    ]
    return ", ".join([data.attrs.get("model", ""), *fixed]).strip(", ")
