"""A fit, its likelihood, and where a real population lies on an atlas."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from jaxpop.checks import whole_number
from jaxpop.plot.canvas import HALO, axes_or_new, paint
from jaxpop.plot.fields import field, require
from jaxpop.plot.guides import guides
from jaxpop.plot.lettering import (
    name_axis,
    names_on,
    plain,
    small,
)
from jaxpop.plot.palette import DISTINCT, checked_limits, colour_map
from jaxpop.plot.paper import fitted


def fit(data: xr.Dataset, *, replicate: int = 0) -> Figure:
    """Each series of one replicate with its predictions, and the residuals of all replicates.

    Args:
        data: from `jp.fit`.
        replicate: which one, counted from 0. The others' counts are drawn in grey.

    Examples:
        >>> import jaxpop as jp
        >>> model, counts = jp.models.ricker(), [20, 66, 180, 185, 190, 212, 195, 199, 207, 196]
        >>> figure = jp.plot.fit(jp.fit(model, counts))
    """
    require(data, "residuals", "jp.fit")
    count = data.sizes["replicate"]
    replicate = whole_number("replicate", replicate, 0, count - 1)
    rows = min(data.sizes["stage"], 8)
    figure, axes = plt.subplots(
        rows,
        2,
        figsize=fitted((10, 1 + 1.9 * rows)),
        squeeze=False,
        width_ratios=(3, 1),
        layout="constrained",
    )
    for i, (left, right) in enumerate(axes):
        series = data.isel(stage=i)
        others = np.delete(series.observed.values, replicate, 0)
        if others.size:
            times = np.resize(series.time.values, others.size)
            left.plot(times, others.ravel(), ".", color="#cccccc", ms=2.5, label="other replicates")
        own = series.isel(replicate=replicate)
        left.plot(own.time, own.observed, ".", color="#222222", ms=4, label="observed", zorder=3)
        own = own.dropna("time", subset=["predicted"])
        left.plot(own.time, own.predicted, "+-", color=DISTINCT[1], lw=0.7, ms=4, label="predicted")
        left.set_ylabel(plain(series.stage.item()) if "stage" in series.coords else f"series {i}")
        right.plot(
            series.predicted.values.ravel(),
            series.residuals.values.ravel(),
            ".",
            markersize=3,
            color=DISTINCT[0],
        )
        right.axhline(0, color="#888888", linewidth=0.6)
        right.set_ylabel("residual")
    left.set_xlabel("time")
    right.set_xlabel("predicted")
    axes[0, 0].legend(
        frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1)
    )
    title = f"{data.attrs['model']}, {data.attrs['method']}"
    if count > 1:
        name = f" ({data.replicate.values[replicate]})" if "replicate" in data.coords else ""
        title += f": replicate {replicate + 1} of {count}{name}, and the residuals of all"
    figure.suptitle(plain(title), fontsize="medium")
    return figure


def _on_axes(ax: Axes, names: list[str]) -> list[str] | None:
    """The names that label a map's axes."""
    return shown if set(shown := names_on(ax)) <= set(names) else None


def _add_to_key(ax: Axes, name: str, line: Line2D) -> None:
    """If there is a key."""
    if ax.get_legend() or guides().is_shared:
        guides().key(ax, {name: line}, overlay=True)


def confidence_region(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The estimate and its joint region, on a map over two fitted parameters, or alone.

    Args:
        data: from `jp.fit`.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> model, counts = jp.models.ricker(), [20, 66, 180, 185, 190, 212, 195, 199, 207, 196]
        >>> ax = jp.plot.confidence_region(jp.fit(model, counts))
    """
    require(data, "confidence_region", "jp.fit")
    names = data.parameter.values.tolist()
    if ax is None or not ax.has_data():
        ax = axes_or_new(ax)
        name_axis(ax, "x", names[0])
        name_axis(ax, "y", names[1] if len(names) > 1 else "")
    if (shown := _on_axes(ax, names)) is None:
        raise ValueError(
            f"The map's axes must be two of the fitted parameters ({', '.join(names)})."
        )
    outline = [data.confidence_region.sel(parameter=a, against=b) for a, b in (shown, shown[::-1])]
    fresh = not ax.has_data()
    (line,) = ax.plot(
        *outline, color="black", linewidth=1.2, path_effects=HALO, scalex=fresh, scaley=fresh
    )
    mark(dict(zip(names, data.estimate.values, strict=True)), ax, "estimate")
    _add_to_key(ax, f"{data.attrs['level']:.0%} region", line)
    return ax


def mark(values: Mapping[str, float], ax: Axes, label: str = "observed") -> Axes:
    """A star on a map, where its axes have these values.

    Args:
        values: by the axes' names.
        ax: a map's axes.
        label: the star's entry in the legend.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.mark({"r": 20, "v": 0.2}, jp.plot.regimes(atlas))
    """
    if (shown := _on_axes(ax, list(values))) is not None:
        star: dict[str, Any] = dict(linestyle="None", marker="*", mfc="white", mec="black", mew=0.6)
        place = (values[name] for name in shown)
        ax.plot(*place, markersize=1.5 * small(), zorder=3, scalex=False, scaley=False, **star)
        _add_to_key(ax, plain(label), Line2D([], [], markersize=1.2 * small(), **star))
    elif names_on(ax)[0] in values:
        ax.axvline(values[names_on(ax)[0]], color="black", linestyle=":")
    return ax


def likelihood(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """The 50%, 95% and 99% regions of a likelihood surface, on a map or alone; or its curve.

    Args:
        data: from `jp.likelihood_surface`.
        ax: the axes to draw on; by default a new figure's.
        limits: the (low, high) of the deviance's scale, when it is drawn alone.
        cmap: a matplotlib colour map for that.

    Examples:
        >>> import jaxpop as jp
        >>> model, counts = jp.models.ricker(), [20, 66, 180, 185, 190, 212, 195, 199, 207, 196]
        >>> surface = jp.likelihood_surface(model, jp.fit(model, counts), {"K": [190, 200, 210]})
        >>> ax = jp.plot.likelihood(surface)
    """
    require(data, "deviance", "jp.likelihood_surface")
    ends, shades = checked_limits(limits), colour_map(cmap or "Blues_r")
    deviance, ax = field(data, "deviance"), axes_or_new(ax)
    levels = np.array([0.5, 0.95, 0.99])
    cuts = stats.chi2.ppf(levels, data.deviance.ndim)
    if deviance.ndim == 1:
        ax.plot(deviance[deviance.dims[0]], deviance, color="#222222")
        ax.axhline(cuts[1], color="#888888", linestyle="--", linewidth=0.8)
        name_axis(ax, "x", deviance[deviance.dims[0]])
        ax.set(ylabel="deviance", ylim=ends or (-0.5, 4 * cuts[1]))
        return ax
    if not ax.has_data():
        mesh = paint(ax, deviance, deviance.values, cmap=shades, clim=ends or (0, 4 * cuts[1]))
        guides().bar(ax, mesh, "deviance", extend="max")
    if (shown := _on_axes(ax, list(map(str, deviance.dims)))) is None:
        raise ValueError(f"The map's axes must be {' and '.join(map(str, deviance.dims))}.")
    view = dict(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    styles: list[Any] = [":", "-", "--"]
    # The root is nearly linear between cells, so its contours are smooth on a coarse grid.
    roots = np.sqrt(np.maximum(deviance.transpose(*shown[::-1]).values, 0))
    look: dict[str, Any] = dict(colors="black", linewidths=1, linestyles=styles)
    ax.contour(*(deviance[name] for name in shown), roots, np.sqrt(cuts), **look).set(
        path_effects=HALO
    )
    lines = (Line2D([], [], color="black", linestyle=style, linewidth=1) for style in styles)
    entries = {f"{level:.0%} region": line for level, line in zip(levels, lines, strict=True)}
    guides().key(ax, entries, overlay=True)
    ax.set(**view)
    return ax
