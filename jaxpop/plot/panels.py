"""Figures of several panels: every view of one atlas, or one view of several slices."""

from __future__ import annotations

import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from jaxpop.checks import unknown, whole_number
from jaxpop.plot import curve_chart, maps
from jaxpop.plot.communities import persistence
from jaxpop.plot.fields import LABELS, axes_of, fields
from jaxpop.plot.guides import Guides, Sample, guided_by, labelled
from jaxpop.plot.key import Entries, Entry, extend_key
from jaxpop.plot.lettering import add_caption, equation, letter, small, write
from jaxpop.plot.paper import fitted, is_one_column
from jaxpop.plot.regime_chart import regimes

MOST_FACETS = 26  # as there are letters
_BAR_FROM, _BAR_GAP, _BAR_HEIGHT = 0.55, 3, 4  # a share of the panel's width; and points


def _count(name: str, data: xr.Dataset, ax: Axes) -> Axes:
    """`peaks` is drawn for the first state."""
    return maps.values(data[name].isel(state=0, missing_dims="ignore"), ax)


# For each variable, its panel's title and what draws it.
VIEWS: dict[str, tuple[str, Callable[..., Axes]]] = {
    "regime": ("regime", regimes),
    "lyapunov": (r"exponent $\lambda_1$", maps.lyapunov),
    "kaplan_yorke": ("dimension", maps.dimension),
    "invasion_rate": ("invasion rate", maps.invasion),
    "persists": ("what persists", persistence),
    **{name: (name, functools.partial(_count, name)) for name in maps.COUNTS},
}


class _AtlasGuides(Guides):
    """A colour bar goes beside its panel's title, so that it takes none of the map's width."""

    def key(self, ax: Axes, entries: Mapping[str, Entry], *, overlay: bool = False) -> None:
        is_beside_others = ax.get_gridspec().ncols > 1  # type: ignore[union-attr]
        extend_key(_figure_of(ax) if overlay or is_beside_others else ax, entries)

    def bar(self, ax: Axes, shades: ScalarMappable, label: str, **options: Any) -> Colorbar:
        above = ax.inset_axes((0, 0, 1, 1))
        above.set_axes_locator(functools.partial(_above, ax))
        bar = ax.figure.colorbar(shades, above, location="top", **options)
        bar.ax.tick_params(labelsize=small(), pad=1, length=2)
        return bar


def _above(ax: Axes, bar: Axes, renderer: RendererBase) -> Bbox:
    frame, point = ax.bbox, ax.figure.dpi / 72
    left, bottom = frame.x0 + _BAR_FROM * frame.width, frame.y1 + _BAR_GAP * point
    box = Bbox.from_extents(left, bottom, frame.x1 - 6 * point, bottom + _BAR_HEIGHT * point)
    return box.transformed(ax.figure.transSubfigure.inverted())


def _figure_of(ax: Axes) -> Figure:
    assert isinstance(ax.figure, Figure)
    return ax.figure


def atlas(data: xr.Dataset, curves: xr.Dataset | None = None, *, boundary: bool = False) -> Figure:
    """Every view that the dataset allows, as panels (a), (b) and so on.

    Args:
        data: from `jp.sweep` or `jp.invasion`.
        curves: from `jp.bifurcation_curves`, to draw over each view. The first names them.
        boundary: also draw the curves of unstable cycles on an invariant boundary.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> figure = jp.plot.atlas(atlas)
    """
    views = [name for name in VIEWS if name in data] or ["regime"]
    is_map = len(axes_of(data, views[0], ("exponent", "state"))) == 2
    data = fields(data.isel(exponent=0, missing_dims="ignore"), [*views, *LABELS], ["state"])
    if is_map and "regime" in views and "persists" in views:
        views.remove("persists")  # the regime chart is hatched instead
    figure, axes = _maps(len(views), curves is not None) if is_map else _strips(views)
    with guided_by(_AtlasGuides() if len(views) > 1 else Guides()):
        for number, (ax, name) in enumerate(zip(axes, views, strict=True)):
            VIEWS[name][1](data, ax)
            if curves is not None:
                is_first = number == 0
                curve_chart.curves(curves, ax, legend=is_first, labels=is_first, boundary=boundary)
            if not is_map and name in ("lyapunov", "kaplan_yorke"):
                write(ax.yaxis.label, VIEWS[name][0])
            if len(views) > 1:
                letter(ax, number, VIEWS[name][0] * is_map)
    _label_outer(axes)
    add_caption(figure, data)
    return figure


def _maps(count: int, has_curves: bool) -> tuple[Figure, list[Axes]]:
    columns = 1 if is_one_column() else 2 if count == 4 else min(count, 3)
    rows, width = -(-count // columns), 5.8 if columns == 1 else 1 + 3.7 * columns
    height = 1.5 + 0.5 * has_curves + rows * (3.9 if columns == 1 else 3.2)
    return _grid(count, columns, (width, height))


def _strips(views: Sequence[str]) -> tuple[Figure, list[Axes]]:
    heights = [0.3 if name in ("regime", "persists") else 1.0 for name in views]
    return _grid(
        len(views), 1, (7.0, 1.6 + 1.9 * sum(heights)), sharey=False, height_ratios=heights
    )


def _grid(
    count: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = plt.figure(figsize=fitted(size), layout="constrained")
    shared: dict[str, Any] = {"sharex": True, "sharey": True} | options
    axes = list(figure.subplots(-(-count // columns), columns, squeeze=False, **shared).flat)
    for number in range(count, len(axes)):
        axes[number].remove()
        axes[number - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def _label_outer(axes: Sequence[Axes]) -> None:
    columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for number, ax in enumerate(axes):
        if number + columns < len(axes):
            ax.set_xlabel("")
        if number % columns:
            ax.set_ylabel("")


class _FacetGuides(Guides):
    """Scales wait until every panel is drawn. There is one key, and one bar for each scale."""

    is_shared = True

    def __init__(self, axes: list[Axes]) -> None:
        self.axes, self.entries, self.overlays = axes, Entries(), Entries()
        self.waiting: dict[str, list[tuple[Any, Callable[[list[Any]], None]]]] = defaultdict(list)
        self.bars: dict[str, Colorbar] = {}

    def scale(self, topic: str, sample: Sample, finish: Callable[[list[Sample]], None]) -> None:
        self.waiting[topic].append((sample, finish))

    def key(self, ax: Axes, entries: Mapping[str, Entry], *, overlay: bool = False) -> None:
        (self.overlays if overlay else self.entries).update(entries)

    def bar(self, ax: Axes, shades: ScalarMappable, label: str, **options: Any) -> Colorbar:
        if label not in self.bars:
            rows = self.axes[0].get_gridspec().nrows  # type: ignore[union-attr]
            bar = ax.figure.colorbar(
                shades, ax=self.axes, aspect=10 + 15 * rows, pad=0.02, **options
            )
            self.bars[label] = labelled(bar, label)
        return self.bars[label]

    def close(self) -> None:
        for panels in self.waiting.values():
            for _, finish in panels:
                finish([sample for sample, _ in panels])
        extend_key(_figure_of(self.axes[0]), self.entries | self.overlays)


@contextmanager
def sharing(axes: list[Axes]) -> Iterator[None]:
    """What is drawn on these axes inside the block has the same scales, and one key."""
    with guided_by(shared := _FacetGuides(axes)):
        yield
    shared.close()


def facets(
    draw: Callable[..., object],
    dataset: xr.Dataset | xr.DataArray,
    by: str,
    *,
    columns: int | None = None,
    **options: Any,
) -> Figure:
    """One panel for each value of an axis, with shared scales and one key.

    Args:
        draw: a function of `jp.plot` that takes axes, or your own `draw(slice, ax)`.
        dataset: what `draw` takes, with one more axis.
        by: that axis. It may have up to 26 values; choose them with `sel` or `isel`.
        columns: panels in a row.
        **options: for `draw`.

    Examples:
        >>> import jaxpop as jp
        >>> over = {"r": [10, 20, 30], "v": [0.1, 0.3], "b": [0.1, 0.2]}
        >>> figure = jp.plot.facets(jp.plot.regimes, jp.sweep(jp.models.two_age(), over), "b")
    """
    if not callable(draw) or draw is atlas or len(inspect.signature(draw).parameters) < 2:
        raise TypeError("draw must take a result and axes, as jp.plot.regimes does.")
    if not isinstance(dataset, xr.Dataset | xr.DataArray):
        raise TypeError(f"Expected the result of an analysis, not {type(dataset).__name__}.")
    if by not in dataset.dims:
        raise unknown("axis", by, map(str, dataset.dims))
    if not 1 <= (count := dataset.sizes[by]) <= MOST_FACETS:
        raise ValueError(
            f"{by} has {count} values, and a figure takes 1 to {MOST_FACETS} panels; "
            f"choose some, as in atlas.isel({{{by!r}: [0, -1]}})."
        )
    usual = min(count, 2 if is_one_column() or count == 4 else int(max(3, np.ceil(count**0.5))))
    columns = min(whole_number("columns", usual if columns is None else columns, 1), count)
    side = 2.4 if is_one_column() and columns > 1 else 3.7 if columns < 4 else 2.9
    figure, axes = _grid(
        count, columns, (1 + side * columns, 1.3 + 0.85 * side * -(-count // columns))
    )
    try:
        with sharing(axes):
            for number, ax in enumerate(axes):
                draw(part := dataset.isel({by: number}), ax, **options)
                letter(ax, number, equation(part[by] if by in part.coords else dataset[by][number]))
    except Exception:
        plt.close(figure)
        raise
    _label_outer(axes)
    add_caption(figure, dataset.drop_vars(by, errors="ignore"))
    return figure
