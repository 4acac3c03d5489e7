"""Branch diagrams, multipliers, and bifurcation curves over an atlas."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxpop.plot.canvas import HALO, axes_or_new, extend_legend, plain, require, state_index
from jaxpop.plot.palette import period_colour

# Colour, and marker of an event; both differ, for readers who cannot rely on colour.
KINDS = {
    "fold": ("#000000", "s"),
    "flip": ("#0072b2", "o"),
    "neimark_sacker": ("#d55e00", "D"),
    "branch_point": ("#009e73", "^"),
    "transcritical": ("#009e73", "^"),
    "border_collision": ("#777777", "X"),
}
_SPECIAL = {
    "cusp": "CP",
    "generalised_flip": "GF",
    "chenciner": "CH",
    "fold_flip": "FF",
    "transcritical_flip": "TF",
    **{f"resonance_1_{q}": f"R{q}" for q in range(1, 5)},
}


def _title(kind: str) -> str:
    return "Neimark–Sacker" if kind == "neimark_sacker" else kind.replace("_", " ")


def _stretches(ax: Axes, x: np.ndarray, y: np.ndarray, solid: np.ndarray, **style: Any) -> None:
    """A line that is solid along the segments marked so, and dashed along the others."""
    breaks = [0, *(np.flatnonzero(np.diff(solid)) + 1), len(solid)]
    for first, last in zip(breaks, breaks[1:], strict=False) if len(solid) else ():
        look: dict[str, Any] = (
            dict(linestyle="-", linewidth=1.2)
            if solid[first]
            else dict(linestyle=(0, (3, 2)), linewidth=0.7)
        )
        ax.plot(x[first : last + 1], y[first : last + 1], **look, **style)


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
    ax, name = axes_or_new(ax, (6.8, 4.2)), data.attrs["parameter"]
    data = data.isel(state=state_index(data, state))
    entries: dict[str, Any] = {}
    for number in np.unique(data.branch):
        part = data.isel(vertex=data.branch.values == number)
        period, radius = int(part.period[0]), part.spectral_radius.values
        colour = "#222222" if period == 1 else period_colour(period)
        entries["equilibrium" if period == 1 else f"period {period}"] = Line2D([], [], color=colour)
        stable = radius[1:] + radius[:-1] < 2 - 1e-9
        _stretches(ax, part[name].values, part.cycle.values[:, :period], stable, color=colour)
    for kind in np.unique(data.event_kind):
        events, (colour, marker) = data.isel(event=data.event_kind.values == kind), KINDS[kind]
        (entries[_title(kind)],) = ax.plot(
            events.event_parameter,
            events.event_point,
            marker,
            color=colour,
            markersize=4.5,
            markerfacecolor="white",
        )
    extend_legend(ax, entries)
    ax.set(xlabel=plain(name), ylabel=plain(data.state.item()))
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
        ax.figure.colorbar(dots, ax=ax, label=plain(name))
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


def curves(data: xr.Dataset, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """The result of `jp.bifurcation_curves`, alone or on the axes of a map.

    A curve is solid where it bounds a stable cycle, and dashed where that is already unstable.

    Args:
        data: from `jp.bifurcation_curves`.
        ax: the axes to draw on; by default a new figure's.
        legend: whether to add a legend.

    Examples:
        >>> import jaxpop as jp
        >>> window = {"r": (2, 60), "v": (0.01, 0.6)}
        >>> ax = jp.plot.curves(jp.bifurcation_curves(jp.models.two_age(), window, max_period=1))
    """
    require(data, "special_kind", "jp.bifurcation_curves")
    ax, window = axes_or_new(ax, (6.4, 4.2)), json.loads(data.attrs["window"])
    across, up = list(window)
    if plain(up) == ax.get_xlabel() or plain(across) == ax.get_ylabel():
        across, up = up, across
    limits = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else (window[across], window[up])
    if not ax.has_data():
        ax.set(xlabel=plain(across), ylabel=plain(up))
    entries: dict[str, Any] = {}
    for number in np.unique(data.curve):
        part = data.isel(vertex=data.curve.values == number)
        kind, solid = part.kind.values[0], part.bounds_stability.values
        colour = KINDS[kind][0]
        _stretches(
            ax,
            part[across].values,
            part[up].values,
            solid[1:] & solid[:-1],
            color=colour,
            path_effects=HALO,
        )
        entries[_title(kind)] = Line2D([], [], color=colour)
    places = zip(data[f"special_{across}"].values, data[f"special_{up}"].values, strict=True)
    for kind, period, place in zip(
        data.special_kind.values, data.special_period.values, places, strict=True
    ):
        (entries["codimension 2"],) = ax.plot(
            *place, "o", color="black", markerfacecolor="white", markersize=3
        )
        if period == 1 or data.sizes["special"] <= 4:  # more labels would hide the map
            ax.annotate(
                _SPECIAL[kind],
                place,
                (3, 3),
                textcoords="offset points",
                fontsize="x-small",
                path_effects=HALO,
            )
    if legend:
        extend_legend(ax, entries)
    ax.set(xlim=limits[0], ylim=limits[1])
    return ax
