"""Orbits, orbit diagrams and basins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import maximum_filter1d

from jaxpop.plot import maps
from jaxpop.plot.canvas import CHART, STRIP, axes_or_new, label_axis, paint
from jaxpop.plot.fields import field, fields, require, state_index
from jaxpop.plot.guides import guides
from jaxpop.plot.key import swatch
from jaxpop.plot.lettering import (
    add_caption,
    equation,
    letter,
    name_axis,
    name_states,
    names_on,
    small,
    typeset,
    write,
)
from jaxpop.plot.palette import (
    CYCLE,
    DASHES,
    DISTINCT,
    REGIME_COLOURS,
    checked_limits,
    colour_map,
    describe_attractor,
    spread_over,
)
from jaxpop.plot.paper import fitted
from jaxpop.regimes import Regime

_INKS = {"up": "#0072b2", "down": "#d55e00"}


def _require_orbit(orbit: Any) -> None:
    if not isinstance(orbit, xr.DataArray) or "state" not in orbit.dims or orbit.ndim != 2:
        raise TypeError("This picture is drawn from the result of jp.simulate.")


def time_series(orbit: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Each state against time; the total, for more than eight.

    Args:
        orbit: from `jp.simulate`.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.time_series(jp.simulate(jp.models.two_age(), 50))
    """
    _require_orbit(orbit)
    ax, orbit = axes_or_new(ax, (6.4, 3.1)), orbit.transpose(..., "state")
    series = dict(zip(orbit.state.values, orbit.values.T, strict=True))
    series = series if len(series) <= 8 else {"total": orbit.values.sum(1)}
    style: dict[str, Any] = dict(
        linewidth=0.8, marker="." if len(orbit) <= 150 else "", markersize=4
    )
    lines = {
        typeset(name): ax.plot(
            orbit[orbit.dims[0]], values, color=colour, linestyle=dashes, **style
        )[0]
        for (name, values), colour, dashes in zip(
            series.items(), DISTINCT, 2 * DASHES, strict=False
        )
    }
    ax.set_xlabel("time")
    name_axis(ax, "y", next(iter(series)) if len(series) == 1 else "abundance")
    guides().key(ax, lines if len(lines) > 1 else {})
    return ax


def portrait(
    orbit: xr.DataArray,
    ax: Axes | None = None,
    *,
    states: tuple[Any, Any] = (0, -1),
    color: Any = "#222222",
) -> Axes:
    """Two states against each other; or one against its next value.

    Args:
        orbit: from `jp.simulate`.
        ax: the axes to draw on; by default a new figure's.
        states: the two to draw, by name or position.
        color: of the points.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.portrait(jp.simulate(jp.models.two_age(), 500))
    """
    _require_orbit(orbit)
    ax, values = axes_or_new(ax, (4.2, 4.0)), orbit.transpose(..., "state").values
    across, up = (state_index(orbit, state) % values.shape[1] for state in states)
    x, y = (
        (values[:-1, across], values[1:, up])
        if across == up
        else (values[:, across], values[:, up])
    )
    distinct = len(np.unique(np.round(x / (np.nanmax(np.abs(x), initial=0) or 1), 5)))
    ax.plot(
        x,
        y,
        ".",
        color=color,
        markersize=6 if distinct <= 100 else 1.2,
        markeredgewidth=0,
        rasterized=True,
    )
    name_states(ax, *orbit.state.values[[across, up]])
    return ax


def orbit_diagram(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The density as ink. With both directions, up is blue, down is orange, and both is dark.

    Args:
        data: from `jp.orbit_diagram`.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> diagram = jp.orbit_diagram(jp.models.logistic(), {"r": [2.8, 3.2, 3.5]})
        >>> ax = jp.plot.orbit_diagram(diagram)
    """
    require(data, "density", "jp.orbit_diagram")
    density = field(data, "density", ("value", "direction"), most=8000)
    if len(set(density.dims) - {"value", "direction"}) != 1:
        raise ValueError("An orbit diagram is drawn along one axis; select a value of the others.")
    ax, density = axes_or_new(ax, (7.0, 4.2)), density.transpose(..., "value")
    along = next(dim for dim in density.dims if dim != "direction")
    # Columns are merged down to about the picture's width, so that none is skipped in drawing.
    merged = max(density.sizes[along] // 1200, 1)
    density = density.coarsen({along: merged}, boundary="trim").mean()  # type: ignore[attr-defined]
    both = "direction" in density.dims
    inks = {way: density.sel(direction=way) for way in _INKS} if both else {"": density}
    colours = np.ones((density.sizes[along], density.sizes["value"], 3))
    for way, layer in inks.items():
        shares = np.nan_to_num(layer.values)
        even = 1 / np.maximum(
            (shares > 0).sum(1, keepdims=True), 1
        )  # each column sets its own scale
        strength = 1 - np.exp(-np.where(even > 0.02, 4, 0.9) * shares / even)
        # A line one bin thick could fall between two rows of pixels.
        strength = np.where(
            even > 0.02, maximum_filter1d(strength, 1 + shares.shape[1] // 250, 1), strength
        )
        colours *= 1 - strength[..., None] * (1 - np.array(to_rgb(_INKS.get(way, "black"))))
    paint(ax, layer, colours, np.where(colours.min(-1) < 0.5, CYCLE, 0))
    name_axis(ax, "y", data.attrs.get("observed", ""))
    if both:
        guides().key(ax, {way: swatch(colour) for way, colour in _INKS.items()})
    return ax


def basins(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    phase: bool = False,
    cmap: str | Colormap | None = None,
) -> Axes:
    """Each start in its attractor's colour.

    Args:
        data: from `jp.basins`.
        ax: the axes to draw on; by default a new figure's.
        phase: give each phase of a cycle its own shade.
        cmap: a matplotlib colour map for the attractors, in their order.

    Examples:
        >>> import jaxpop as jp
        >>> starts = {"juveniles": [1, 16], "adults": [1, 2]}
        >>> ax = jp.plot.basins(jp.basins(jp.models.two_age(), starts, params={"r": 30}))
    """
    require(data, "attractor_points", "jp.basins")
    shown, shades = (
        fields(data, ["attractor", "phase"]),
        spread_over(cmap, data.sizes["attractor_id"]),
    )
    labels, phases = shown.attractor, shown.phase.values
    ax = axes_or_new(ax, CHART if labels.ndim == 2 else STRIP)
    colours, entries = np.ones((*labels.shape, 3)), {}
    for number in range(data.sizes["attractor_id"]):
        one, inside = data.isel(attractor_id=number), labels.values == number
        regime, period = Regime(int(one.attractor_regime)), int(one.attractor_period)
        escapes = regime in (Regime.DIVERGED, Regime.INFEASIBLE)
        colour = np.array(to_rgb(REGIME_COLOURS[regime] if escapes else shades[number]))
        paleness = 0.85 * phases[inside] / max(period, 1) if phase else np.full(inside.sum(), 0.25)
        colours[inside] = colour + np.outer(paleness, 1 - colour)
        if number < 2 * len(DISTINCT):
            name = f"{number}: {describe_attractor(regime, period)}, {float(one.fraction):.1%}"
            entries[name] = swatch(colour + 0.25 * (1 - colour))
    paint(ax, labels, colours)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # or the attractors' points would widen them
    if (labels < 0).any():
        entries["no attractor"] = swatch("white")
    if labels.ndim == 2 and data.sizes["state"] == 2:
        points = data.attractor_points.sel(state=list(labels.dims)).values
        for number, (x, y) in enumerate(points.transpose(0, 2, 1)):
            look: dict[str, Any] = dict(
                markersize=4 if data.attractor_period[number] else 2, markeredgewidth=0.5
            )
            ax.plot(
                x,
                y,
                "o",
                color=shades[number],
                markeredgecolor="black",
                scalex=False,
                scaley=False,
                **look,
            )
    guides().key(ax, entries)
    return ax


def multistability(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """Over two axes, the number of attractors; along one, each attractor's share of the starts.

    Args:
        data: from `jp.multistability`.
        ax: the axes to draw on; by default a new figure's.
        limits: the least and the greatest number on a map's scale.
        cmap: a matplotlib colour map.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.multistability(jp.multistability(jp.models.two_age(), {"r": [29, 30]}))
    """
    require(data, "attractors", "jp.multistability")
    count, ends = field(data, "attractors"), checked_limits(limits)
    if count.ndim == 2 or "identity" not in data:
        return _counted(count, axes_or_new(ax), colour_map(cmap or "YlGnBu"), ends)
    ax, numbers = axes_or_new(ax, (6.4, 4.2)), np.unique(data.identity.values[data.identity >= 0])
    data = data.sortby(count.dims[0])
    across, below, entries = data[count.dims[0]], 0.0, {}
    for number, colour in zip(numbers, spread_over(cmap, len(numbers)), strict=True):
        own = data.identity.values == number
        share = np.where(own, data.fraction, 0).sum(1)
        ax.fill_between(
            across, below, below := below + share, step="mid", color=colour, linewidth=0
        )
        kinds = zip(
            data.attractor_regime.values[own], data.attractor_period.values[own], strict=True
        )
        names = list(dict.fromkeys(describe_attractor(Regime(r), p) for r, p in kinds))
        if share.mean() > 0.003:
            entries[f"{number}: {', '.join(names[:2])}{', …' * (len(names) > 2)}"] = swatch(colour)
    label_axis(ax, "x", across)
    ax.set(ylabel="share of starts", ylim=(0, 1), xlim=(across.min(), across.max()))
    guides().key(ax, entries)
    return ax


def _counted(
    count: xr.DataArray, ax: Axes, cmap: Colormap, limits: tuple[float, float] | None
) -> Axes:
    mesh, guide = paint(ax, count, count.values), guides()

    def finish(greatest: list[int]) -> None:
        low, high = np.round(limits or (0, max(2, *greatest)))
        shades = ListedColormap(cmap(np.linspace(0, 0.95, min(int(high - low) + 1, cmap.N))))
        mesh.set(cmap=shades, clim=(low - 0.5, high + 0.5))
        guide.bar(ax, mesh, "attractors", ticks=MaxNLocator(integer=True))

    guide.scale("attractors", int(count.max()), finish)
    return ax


def stacked(
    diagram: xr.Dataset, atlas: xr.Dataset, portraits: Mapping[float, xr.DataArray] | None = None
) -> Figure:
    """Dimension, top exponent and orbit diagram on one axis, over portraits at chosen values.

    Args:
        diagram: from `jp.orbit_diagram`.
        atlas: from `jp.sweep`, along the same parameter.
        portraits: an orbit from `jp.simulate` for each chosen value.

    Examples:
        >>> import jaxpop as jp
        >>> diagram = jp.orbit_diagram(jp.models.logistic(), {"r": [2.8, 3.2, 3.5]})
        >>> figure = jp.plot.stacked(diagram, jp.sweep(jp.models.logistic(), {"r": diagram.r}))
    """
    portraits = portraits or {}
    figure = plt.figure(figsize=fitted((7.5, 6.4 + 1.9 * bool(portraits))), layout="constrained")
    upper: Any = figure
    if portraits:
        upper, lower = np.ravel(figure.subfigures(2, height_ratios=(6.4, 1.9)))  # type: ignore[arg-type]
    axes = upper.subplots(3, sharex=True, height_ratios=(1, 1, 2.6))
    atlas = atlas.isel(direction=0) if "direction" in atlas.dims else atlas
    maps.dimension(atlas, axes[0]).set_ylabel("dimension")
    write(maps.lyapunov(atlas, axes[1]).yaxis.label, r"$\lambda_1$")
    name = names_on(orbit_diagram(diagram, axes[2]))[0]
    for i, (value, orbit) in enumerate(portraits.items()):
        inset = portrait(orbit, lower.add_subplot(1, len(portraits), i + 1))
        letter(inset, len(axes) + i, equation(xr.DataArray(float(value), name=name)))
        inset.tick_params(labelsize=small())
        inset.set_ylabel(inset.get_ylabel() if i == 0 else "")
        for ax in axes:
            ax.axvline(value, color="#d55e00", linewidth=0.5, alpha=0.7)
    for number, ax in enumerate(axes):
        ax.label_outer()
        letter(ax, number)
    add_caption(figure, diagram)
    return figure
