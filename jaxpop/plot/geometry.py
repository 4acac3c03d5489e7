"""Manifolds, tangencies and Lyapunov vectors."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Colormap, Normalize
from matplotlib.lines import Line2D

from jaxpop.plot.canvas import CHART, HALO, STRIP, axes_or_new
from jaxpop.plot.fields import require, state_index
from jaxpop.plot.guides import guides
from jaxpop.plot.lettering import (
    name_axis,
    name_states,
    names_on,
)
from jaxpop.plot.palette import checked_limits, colour_map

# They differ in lightness and dashes too, for print in grey.
_LOOKS: dict[str, dict[str, Any]] = {
    "stable manifold": dict(color="#002b66", linewidth=0.9),
    "unstable manifold": dict(color="#e8601c", linewidth=0.7),
    "fold": dict(color="#117733", linewidth=0.9, linestyle=(0, (1, 1.5))),
    "image of the fold": dict(color="#117733", linewidth=0.7, linestyle=(0, (4, 2))),
}
_VIEW = 1.5  # times the states' sizes: a branch that runs off further is not followed by the axes


def _plane(data: xr.Dataset, ax: Axes, states: tuple[Any, Any] | None) -> list[int]:
    """The states on the axes: those asked for, or already there, or the first and the last."""
    names, labels = data.state.values.tolist(), names_on(ax)
    if states is None and set(labels) <= set(names):
        return [names.index(label) for label in labels]
    shown = [state_index(data, state) % len(names) for state in states or (0, -1)]
    name_states(ax, *(names[i] for i in shown))
    return shown


def manifolds(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    states: tuple[Any, Any] | None = None,
    critical: bool = True,
) -> Axes:
    """Saddles and their manifolds, alone or over a picture of basins or a portrait.

    Args:
        data: from `jp.manifolds`.
        ax: the axes to draw on; by default a new figure's.
        states: the two to draw, by name or position. By default they are those that `ax` shows.
        critical: also draw a planar map's critical curves.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.manifolds(jp.manifolds(jp.models.henon(), length=2))
    """
    require(data, "saddle_points", "jp.manifolds")
    ax = axes_or_new(ax, CHART)
    limits = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
    shown, angles = _plane(data, ax, states), json.loads(data.attrs.get("angles", "{}"))
    half_turns = np.array([angles.get(name, np.inf) / 2 for name in data.state.values[shown]])
    entries: dict[str, Any] = {}

    def draw(name: str, points: np.ndarray) -> None:
        wraps = np.flatnonzero((np.abs(np.diff(points, axis=0)) > half_turns).any(1))
        ax.plot(*np.insert(points, wraps + 1, np.nan, axis=0).T, **_LOOKS[name])
        entries[name] = Line2D([], [], **_LOOKS[name])

    points, kinds = data.point.values[:, shown], data.kind.values
    for number in np.unique(data.curve):
        own = data.curve.values == number
        draw(f"{kinds[own][0]} manifold", points[own])
    for number in np.unique(data.critical_curve) if critical else ():
        own = data.critical_curve.values == number
        name = "image of the fold" if data.critical_rank.values[own][0] else "fold"
        draw(name, data.critical_point.values[own][:, shown])
    if data.sizes["saddle_id"]:
        saddles = data.saddle_points.values[..., shown].reshape(-1, 2).T
        look: dict[str, Any] = dict(color="black", markerfacecolor="white", markersize=4.5)
        (entries["saddle"],) = ax.plot(*saddles, "s", **look)
    if limits is None and len(points):
        reach = _VIEW * np.array(json.loads(data.attrs["sizes"]))[shown]
        low, high = np.maximum(points.min(0), -reach), np.minimum(points.max(0), reach)
        margin = 0.03 * np.where(high > low, high - low, reach)
        limits = (
            (low[0] - margin[0], high[0] + margin[0]),
            (low[1] - margin[1], high[1] + margin[1]),
        )
    if limits:
        ax.set(xlim=limits[0], ylim=limits[1])
    guides().key(ax, entries)
    return ax


def tangencies(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """A line at each tangency, on an orbit diagram or any picture along the same parameter.

    Args:
        data: from `jp.tangencies`.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.tangencies(jp.models.henon(), "a", (1.15, 1.16), length=4, resolution=1)
        >>> ax = jp.plot.tangencies(found)
    """
    require(data, "event_source", "jp.tangencies")
    ax, name = axes_or_new(ax, STRIP), data.attrs["parameter"]
    if not ax.has_data():
        name_axis(ax, "x", name)
        ax.set(yticks=[], xlim=json.loads(data.attrs["interval"]))
    line = ax.axhline if names_on(ax)[1] == name else ax.axvline
    looks = {"homoclinic": ("#d55e00", "-"), "heteroclinic": ("#0072b2", "--")}
    entries = {}
    # The dashed ones go last, so that they show where two tangencies all but coincide.
    events = zip(data.event_kind.values, data.event_parameter.values, strict=True)
    for kind, value in sorted(events, reverse=True):
        colour, dashes = looks[kind]
        entries[f"{kind} tangency"] = line(
            value, color=colour, linestyle=dashes, linewidth=1, path_effects=HALO
        )
    guides().key(ax, entries)
    return ax


def lyapunov_vectors(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    show: str = "local_exponent",
    states: tuple[Any, Any] | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """The attractor, coloured by how fast errors grow on it or by how hyperbolic it is.

    Args:
        data: from `jp.lyapunov_vectors`.
        ax: the axes to draw on; by default a new figure's.
        show: `"local_exponent"`, of the leading vector, or `"angle"`.
        states: the two to draw, by name or position; by default the first and the last.
        limits: the (low, high) of the scale.
        cmap: a matplotlib colour map.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.lyapunov_vectors(jp.lyapunov_vectors(jp.models.henon(), 5000))
    """
    require(data, "local_exponent", "jp.lyapunov_vectors")
    if show not in ("local_exponent", "angle"):
        raise ValueError(f"show must be 'local_exponent' or 'angle', not {show!r}.")
    ax = axes_or_new(ax, (5.6, 4.2))
    across, up = _plane(data, ax, states)
    x, y = data.point.values.T[[across, up]]
    if show == "angle":
        shade, label = np.degrees(data.angle.values), "angle between the directions, degrees"
        colours, norm = "viridis", Normalize(0, 90)
    else:
        shade, label = data.local_exponent.values[:, 0], "local exponent"
        sizes = np.abs(shade[np.isfinite(shade)])
        colours, norm = "coolwarm", CenteredNorm(0, np.quantile(sizes, 0.98) if sizes.any() else 1)
    if across == up:
        x, y, shade = x[:-1], y[1:], shade[:-1]
    size = 2 if len(x) > 500 else 14
    norm = Normalize(*ends) if (ends := checked_limits(limits)) else norm
    shades = colour_map(cmap or colours)
    dots = ax.scatter(x, y, size, shade, cmap=shades, norm=norm, linewidths=0, rasterized=True)
    guides().bar(ax, dots, label)
    return ax
