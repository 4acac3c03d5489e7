"""Branch diagrams and multipliers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxpop.plot.canvas import axes_or_new
from jaxpop.plot.curve_chart import DASHED, KINDS, runs
from jaxpop.plot.fields import require, state_index
from jaxpop.plot.guides import guides
from jaxpop.plot.lettering import (
    name_axis,
    typeset,
)
from jaxpop.plot.palette import spread_over

_UNSTABLE: dict[str, Any] = dict(linestyle=DASHED, linewidth=0.7)


def branch(data: xr.Dataset, ax: Axes | None = None, *, state: str | int = 0) -> Axes:
    """The result of `jp.branch`: solid where stable, dashed where not, with events marked.

    Args:
        data: from `jp.branch`.
        ax: the axes to draw on; by default a new figure's.
        state: the one to draw, by name or position.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.branch(jp.branch(jp.models.logistic(), "r", (2.0, 3.5), params={"r": 2.5}))
    """
    require(data, "event_kind", "jp.branch")
    ax, name = axes_or_new(ax, (6.0, 4.6)), data.attrs["parameter"]
    data = data.isel(state=state_index(data, state))
    entries: dict[str, Any] = {}
    has_unstable = False
    periods = np.setdiff1d(data.period, 1).tolist()
    colours = {1: "#222222"} | dict(zip(periods, spread_over(None, len(periods)), strict=True))
    for number in np.unique(data.branch):
        part = data.isel(vertex=data.branch.values == number)
        period, radius = int(part.period[0]), part.spectral_radius.values
        colour = colours[period]
        entries["equilibrium" if period == 1 else f"period {period}"] = Line2D([], [], color=colour)
        stable = radius[1:] + radius[:-1] < 2 - 1e-9
        for run in runs(stable):
            look: dict[str, Any] = dict(linewidth=1.2) if stable[run.start] else _UNSTABLE
            ax.plot(part[name].values[run], part.cycle.values[run, :period], color=colour, **look)
        has_unstable |= not stable.all()
    if has_unstable:
        entries["unstable"] = Line2D([], [], color="#222222", **_UNSTABLE)
    for kind in np.unique(data.event_kind):
        events, (_, title, colour, marker) = data.isel(event=data.event_kind == kind), KINDS[kind]
        (entries[title],) = ax.plot(
            events.event_parameter,
            events.event_point,
            marker,
            color=colour,
            markersize=4.5,
            markerfacecolor="white",
        )
    guides().key(ax, entries)
    name_axis(ax, "x", name)
    name_axis(ax, "y", data.state.item())
    ax.margins(x=0)
    return ax


def multipliers(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The multipliers from `jp.equilibria` or `jp.branch`, about the unit circle.

    Args:
        data: from either of those.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.multipliers(jp.equilibria(jp.models.logistic()))
    """
    require(data, "multipliers", "jp.equilibria or jp.branch")
    ax = axes_or_new(ax, (4.6, 4.2))
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    ax.plot(turn.real, turn.imag, color="#888888", linewidth=0.8)
    values, name = data.multipliers, data.attrs.get("parameter")
    if name in data and data[name].size > 1:
        shade = data[name].broadcast_like(values).values.ravel()
        dots = ax.scatter(
            values.real.values.ravel(), values.imag.values.ravel(), 6, shade, cmap="viridis"
        )
        guides().bar(ax, dots, typeset(name))
    else:
        flat = values.values.ravel()
        for outside, marker, colour in ((False, "o", "#0072b2"), (True, "x", "#d55e00")):
            chosen = flat[(np.abs(flat) > 1) == outside]
            ax.plot(chosen.real, chosen.imag, marker, color=colour, markersize=5)
    reach = 1.1 * float(np.clip(np.nanmax(np.abs(values.values), initial=1), 1, 4))
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        aspect="equal",
        xlabel="real part",
        ylabel="imaginary part",
    )
    return ax
