"""Maps of one number: an exponent, a dimension, a count, or any other variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, TwoSlopeNorm

from jaxpop.plot.canvas import as_plane, axes_or_new, label_axis, paint
from jaxpop.plot.fields import LABELS, field, fields, kinds_in
from jaxpop.plot.guides import guides
from jaxpop.plot.lettering import typeset, write
from jaxpop.plot.palette import NO_VALUE, checked_limits, colour_map, spread_over
from jaxpop.plot.scales import Scale, dimension_scale, signed_scale

COUNTS, _MOST_COUNTS = ("peaks", "bands", "frequencies"), 8

Sample = tuple[np.ndarray, np.ndarray]  # values, and their cells' kinds


def lyapunov(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    exponent: int = 0,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """One Lyapunov exponent: blue below zero, red above, grey where undefined.

    Each side of zero has its own scale. Extinct and failed cells do not count towards it.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.
        exponent: which one; 0 is the largest.
        limits: the (low, high) of the scale.
        cmap: a matplotlib colour map, whose middle stands for zero.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.lyapunov(atlas, exponent=1)
    """
    if "lyapunov" in data and "exponent" in data.dims:
        if not 0 <= exponent < data.sizes["exponent"]:
            raise ValueError(f"exponent must be from 0 to {data.sizes['exponent'] - 1}.")
        data = data.isel(exponent=exponent)
    label = rf"Lyapunov exponent $\lambda_{{{exponent + 1}}}$"
    return _signed(fields(data, ["lyapunov", *LABELS]), "lyapunov", ax, label, cmap, limits)


def invasion(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """The invasion rate: red where the rare states grow, and a black line where it is zero.

    Args:
        data: from `jp.invasion`.
        ax: the axes to draw on; by default a new figure's.
        limits: the (low, high) of the scale.
        cmap: a matplotlib colour map, whose middle stands for zero.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.invasion(jp.models.ricker_competition(), {"a21": [0.5, 1.5]}, absent="N2")
        >>> ax = jp.plot.invasion(found)
    """
    data = fields(data, ["invasion_rate"])
    ax, rate = _signed(data, "invasion_rate", ax, "invasion rate", cmap, limits), data.invasion_rate
    if rate.ndim == 2 and min(rate.shape) > 1 and (rate > 0).any() and (rate < 0).any():
        across, up = (rate[dim] for dim in rate.dims)
        ax.contour(across, up, np.maximum(rate.values.T, -1e300), [0], colors="black", linewidths=1)
    return ax


def _signed(
    data: xr.Dataset,
    name: str,
    ax: Axes | None,
    label: str,
    cmap: str | Colormap | None,
    limits: tuple[float, float] | None,
) -> Axes:
    def scale_of(values: np.ndarray, kinds: np.ndarray) -> Scale:
        return signed_scale(values, kinds, cmap, limits)

    room = (1.0, 1.0) if limits else (1.1, 1.5)
    ax = scaled_map(data, name, ax, label, scale_of, lambda ends: np.multiply(ends, room), "both")
    if data[name].ndim == 1:
        ax.axhline(0, color="#888888", linewidth=0.6, zorder=1)
    return ax


def dimension(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """The Kaplan-Yorke dimension, grey where it is undefined.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.
        limits: the (low, high) of the scale.
        cmap: a matplotlib colour map.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.dimension(atlas)
    """
    return scaled_map(
        fields(data, ["kaplan_yorke", *LABELS]),
        "kaplan_yorke",
        ax,
        "Kaplan–Yorke dimension",
        lambda values, _: dimension_scale(values, cmap, limits),
        lambda ends: np.add(ends, 0 if limits else np.multiply(ends[1], [-0.05, 0.05])),
    )


def values(
    variable: xr.DataArray,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    **style: Any,
) -> Axes:
    """Any variable over one or two axes, such as a rotation number or `bands`.

    Args:
        variable: one variable of a result.
        ax: the axes to draw on; by default a new figure's.
        limits: the (low, high) of the scale.
        cmap: a matplotlib colour map.
        **style: as for matplotlib's `pcolormesh`, such as `norm`.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.values(atlas.maximum.sel(state="adults"))
    """
    if not isinstance(variable, xr.DataArray):
        raise TypeError(
            f"Expected one variable, such as atlas.period, not {type(variable).__name__}."
        )
    shown = field(variable.to_dataset(name="shown"), "shown")
    label = typeset(variable) if variable.name is not None else ""
    if variable.name in COUNTS and shown.ndim == 2 and not (style or limits):
        return _counts(shown, axes_or_new(ax), label, cmap)
    given = checked_limits(limits) or (style.pop("vmin", None), style.pop("vmax", None))
    chosen = style.pop("norm", None)

    def scale_of(numbers: np.ndarray, _: np.ndarray) -> Scale:
        norm: Any = chosen if isinstance(chosen, Normalize) else ScalarMappable(chosen).norm
        norm.vmin = norm.vmin if given[0] is None else given[0]
        norm.vmax = norm.vmax if given[1] is None else given[1]
        finite = numbers[np.isfinite(numbers)]
        norm.autoscale_None(finite if finite.size else np.array([0.0, 1.0]))
        return Scale(colour_map(cmap or "viridis"), norm)

    return scaled_map(shown.to_dataset(), "shown", ax, label, scale_of, lambda _: limits, **style)


def scaled_map(
    data: xr.Dataset,
    name: str,
    ax: Axes | None,
    label: str,
    scale_of: Callable[[np.ndarray, np.ndarray], Scale],
    span_of: Callable[[tuple[float, float]], Any],
    extend: str = "neither",
    **style: Any,
) -> Axes:
    """A map with a colour bar; or along one axis a curve, whose height spans `span_of(limits)`."""
    shown, kinds, guide = data[name], kinds_in(data, name), guides()
    numbers = shown.values.astype(float)
    scale_of(np.ones(1), np.ones(1, int))  # refuses bad options before there is a figure
    axes = axes_or_new(ax)
    if shown.ndim == 1:
        across = shown[shown.dims[0]]
        marker = "." if len(across) < 50 else ""
        axes.plot(across, numbers, color="#222222", linewidth=0.7, marker=marker)
        label_axis(axes, "x", across)
        write(axes.yaxis.label, label)
        axes.margins(x=0)
    mesh = paint(axes, shown, None, kinds, **style) if shown.ndim == 2 else None

    def finish(samples: list[Sample]) -> None:
        scale = scale_of(*map(np.concatenate, zip(*samples, strict=True)))
        low, high = scale.limits
        if mesh is None:
            if (span := span_of((low, high))) is not None:
                axes.set_ylim(*span)
            return
        # An infinity has the colour at its end of the scale; it is not missing.
        mesh.fill(as_plane(np.nan_to_num(numbers, nan=np.nan, neginf=low, posinf=high), shown))
        mesh.set(cmap=scale.cmap, norm=scale.norm)
        bar = guide.bar(axes, mesh, label, extend=extend)
        if isinstance(scale.norm, TwoSlopeNorm):
            ticks = (
                [low, 0, high]
                if bar.orientation == "horizontal"
                else [low, low / 2, 0, high / 2, high]
            )
            bar.set_ticks(ticks, labels=[f"{tick:.3g}".replace("-", "−") for tick in ticks])

    guide.scale(label, (numbers.ravel(), kinds.ravel()), finish)
    return axes


def _counts(shown: xr.DataArray, ax: Axes, label: str, cmap: str | Colormap | None) -> Axes:
    """A colour for each count that occurs; if many do, the largest share the last."""
    counts, guide = shown.values, guides()
    mesh = paint(ax, shown, None)

    def finish(samples: list[np.ndarray]) -> None:
        present = np.unique(np.concatenate(samples))
        own = present[:_MOST_COUNTS]
        names = [f"{n}+" if n == own[-1] < present[-1] else str(n) for n in own]
        shades = colour_map(ListedColormap(spread_over(cmap, len(own)) or [NO_VALUE]))
        mesh.fill(
            np.where(counts > 0, np.minimum(np.searchsorted(own, counts), len(own) - 1), np.nan)
        )
        mesh.set(cmap=shades, norm=Normalize(-0.5, shades.N - 0.5))
        guide.bar(ax, mesh, label).set_ticks(range(len(names)), labels=names)

    guide.scale(label, np.unique(counts[counts > 0]), finish)
    return ax
