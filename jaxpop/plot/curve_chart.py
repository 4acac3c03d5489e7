"""Bifurcation curves, alone or over a map."""

from __future__ import annotations

import functools
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from jaxpop.plot.canvas import CHART, Cells, axes_or_new
from jaxpop.plot.fields import require
from jaxpop.plot.guides import guides
from jaxpop.plot.key import Entries, Note
from jaxpop.plot.lettering import name_axis, names_on, raised, small
from jaxpop.plot.placement import Label, Labels, Role


class Kind(NamedTuple):
    letters: str
    title: str
    ink: str  # darker than any region
    marker: str  # of an event on a branch


KINDS = {
    "fold": Kind("LP", "fold", "#000000", "s"),
    "flip": Kind("PD", "flip", "#0018b4", "o"),
    "neimark_sacker": Kind("NS", "Neimark–Sacker", "#a80000", "D"),
    "branch_point": Kind("BP", "branch point", "#005a1e", "^"),
    "transcritical": Kind("TC", "transcritical", "#005a1e", "^"),
    "border_collision": Kind("BC", "border collision", "#6e0087", "X"),
}
SPECIAL = {
    "cusp": ("CP", "cusp"),
    "generalised_flip": ("GF", "generalised flip"),
    "chenciner": ("CH", "Chenciner"),
    "fold_flip": ("FF", "fold–flip"),
    "transcritical_flip": ("TF", "transcritical–flip"),
    **{f"resonance_1_{q}": (f"R{q}", f"1:{q} resonance") for q in range(1, 5)},
}
DASHED = (0, (4, 2.5))
# A rim, for a map that is dark in places.
_CASING = [patheffects.withStroke(linewidth=1.1, foreground="white", alpha=0.75)]


class Stretch(NamedTuple):
    curve: int
    kind: str
    period: int
    points: np.ndarray  # (n, 2)
    is_stable: bool


def name_of(letters: str, period: int) -> str:
    return letters + (raised(period) if period > 1 else "")


def runs(flags: np.ndarray) -> Iterator[slice]:
    """The vertices of each run of segments that have the same flag."""
    breaks = [0, *(np.flatnonzero(np.diff(flags)) + 1), len(flags)]
    return (slice(a, b + 1) for a, b in zip(breaks, breaks[1:], strict=False) if b > a)


def in_the_picture(data: xr.Dataset, boundary: bool) -> xr.Dataset:
    if boundary or "unstable_on_boundary" not in data:
        return data
    # The numbers say which vertices were neighbours.
    data = data.assign(order=("vertex", np.arange(data.sizes["vertex"])))
    hidden = data.unstable_on_boundary.values, data.special_unstable_on_boundary.values
    return data.isel(vertex=~hidden[0], special=~hidden[1])


def stretches_of(data: xr.Dataset, names: list[str]) -> Iterator[Stretch]:
    """The parts of the curves along which the cycle's stability is the same."""
    points, stable = np.stack([data[n].values for n in names], 1), data.bounds_stability.values
    curve, kind, period = (data[name].values for name in ("curve", "kind", "period"))
    is_joined = (np.diff(curve) == 0) & (
        np.diff(data.order.values) == 1 if "order" in data else True
    )
    for run in runs(np.where(is_joined, stable[1:] & stable[:-1], -1)):
        if is_joined[first := run.start]:
            yield Stretch(curve[first], kind[first], period[first], points[run], stable[run].all())


def curves(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    legend: bool = True,
    labels: bool = True,
    boundary: bool = False,
) -> Axes:
    """The result of `jp.bifurcation_curves`, alone or on the axes of a map.

    A curve is solid where it bounds a stable cycle, and dashed where that is already unstable.

    Args:
        data: from `jp.bifurcation_curves`.
        ax: the axes to draw on; by default a new figure's.
        legend: whether to add to the key.
        labels: whether to name curves and codimension-2 points. The key says what had no room.
        boundary: also draw the curves of unstable cycles on an invariant boundary.

    Examples:
        >>> import jaxpop as jp
        >>> window = {"r": (2, 60), "v": (0.01, 0.6)}
        >>> ax = jp.plot.curves(jp.bifurcation_curves(jp.models.two_age(), window, max_period=1))
    """
    require(data, "special_kind", "jp.bifurcation_curves")
    ax, window = axes_or_new(ax, CHART), json.loads(data.attrs["window"])
    data, names = in_the_picture(data, boundary), list(window)
    if any(a == b for a, b in zip(names[::-1], names_on(ax), strict=True)):
        names.reverse()
    limits = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else [window[name] for name in names]
    if not ax.has_data():
        name_axis(ax, "x", names[0])
        name_axis(ax, "y", names[1])
    maps = [one for one in (*ax.collections, *ax.images) if one.get_zorder() <= 1]
    casing = [] if all(isinstance(one, Cells) and one.is_light for one in maps) else _CASING
    stretches, weight = list(stretches_of(data, names)), small() / 6
    for one in stretches:
        look = _look(KINDS[one.kind].ink, one.is_stable, weight)
        ax.plot(*one.points.T, path_effects=casing, **look)
    places = np.stack([data[f"special_{name}"].values for name in names], 1)
    if len(places):
        ax.plot(*places.T, **_dot(weight))
    ax.set(xlim=limits[0], ylim=limits[1])
    if labels:
        _label(ax, stretches, data, places)
    if legend:
        entries = key_entries(stretches, data.special_kind.values.tolist(), weight)
        if labels and entries:
            entries[" "] = Note(
                functools.partial(_wordings, ax.figure if guides().is_shared else ax)
            )
        guides().key(ax, entries, overlay=True)
    return ax


def _look(ink: str, is_stable: bool, weight: float) -> dict[str, Any]:
    return dict(
        color=ink,
        linewidth=weight * (0.5 if is_stable else 0.35),
        linestyle="-" if is_stable else DASHED,
    )


def _dot(weight: float) -> dict[str, Any]:
    return dict(
        linestyle="None",
        marker="o",
        color="black",
        mfc="white",
        ms=2.4 * weight,
        mew=0.45 * weight,
        zorder=3,
    )


def key_entries(stretches: list[Stretch], special: list[str], weight: float = 1) -> Entries:
    entries: Entries = {
        f"{kind.letters} {kind.title}": Line2D([], [], **_look(kind.ink, True, 1.5 * weight))
        for name, kind in KINDS.items()
        if any(one.kind == name for one in stretches)
    }
    if not all(one.is_stable for one in stretches):
        entries["unstable cycle"] = Line2D([], [], **_look("black", False, 1.5 * weight))
    meanings = (
        "Rq 1:q resonance" if name.startswith("resonance") else " ".join(words)
        for name, words in SPECIAL.items()
        if name in special
    )
    for number, meaning in enumerate(dict.fromkeys(meanings)):
        entries[meaning] = None if number else Line2D([], [], **_dot(weight))
    return entries


def _label(ax: Axes, stretches: list[Stretch], data: xr.Dataset, places: np.ndarray) -> None:
    def add(words: str, ink: str, role: Role, anchors: np.ndarray) -> None:
        box = dict(boxstyle="round,pad=0.08", fc="white", alpha=0.75, lw=0)
        x, y = anchors[len(anchors) // 2]
        text = ax.text(x, y, words, color=ink, fontsize=small(), bbox=box)
        Labels.of(ax).add(Label(text, role, anchors))

    kinds, periods = data.special_kind.values, data.special_period.values
    for i in np.argsort(periods, kind="stable"):  # long periods are the first to be left out
        add(name_of(SPECIAL[kinds[i]][0], periods[i]), "black", Role.POINT, places[[i]])
    extent = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    for number in dict.fromkeys(one.curve for one in stretches):
        # The name goes on the stretch that explains most: a long one, and rather a stable one.
        one = max(
            (one for one in stretches if one.curve == number),
            key=lambda s: (1 + 3 * s.is_stable) * np.abs(np.diff(s.points, axis=0) / extent).sum(),
        )
        add(
            name_of(KINDS[one.kind].letters, one.period),
            KINDS[one.kind].ink,
            Role.CURVE,
            one.points,
        )


def _wordings(owner: Axes | FigureBase) -> list[str]:
    """What was left unnamed when the maps were last drawn, from the fullest wording on."""
    maps = [artist for artist in owner.findobj() if isinstance(artist, Labels)]
    unnamed = [labels.unnamed for labels in maps]
    texts = "".join(label.text.get_text() for labels in maps for label in labels.labels)
    points, lines = (
        sum((one.get(role, Counter()) for one in unnamed), Counter())
        for role in (Role.POINT, Role.CURVE)
    )
    lead = "A superscript is the period." * any(raised(digit) in texts for digit in range(10))
    if not points and not lines:
        return [lead]

    def listed(names: Counter[str]) -> list[str]:
        return [name + f" (×{count})" * (count > 1) for name, count in sorted(names.items())]

    def counted(names: Counter[str], noun: str) -> list[str]:
        return [f"{names.total()} {noun}{'s' * (names.total() > 1)}"] * bool(names)

    lists = [
        listed(points) + listed(lines),
        listed(points) + counted(lines, "curve"),
        counted(points, "point") + counted(lines, "curve"),
    ]
    ends = [f"Unnamed: {', '.join(names)}." for names in lists]
    full = [f"{lead} {end}".lstrip() for end in ends]
    return [*full[:2], ends[1], full[2], ends[2]]
