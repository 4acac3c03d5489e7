"""The regime chart."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.transforms import Bbox, BboxTransformFrom

from jaxpop.plot.canvas import CHART, STRIP, Cells, as_plane, axes_or_new, paint
from jaxpop.plot.communities import describe_states, ranked
from jaxpop.plot.fields import LABELS, fields, kinds_in
from jaxpop.plot.guides import guides
from jaxpop.plot.key import Chip, Entries, swatch
from jaxpop.plot.lettering import small
from jaxpop.plot.palette import OTHER_PERIODS, Palette, census, ink_on, is_dark, odd_part
from jaxpop.plot.placement import Label, Labels, Role
from jaxpop.plot.regions import borders_of, regions_of, sampled
from jaxpop.regimes import Regime

HATCHES = ("////", "\\\\\\\\", "||||", "----", "xxxx")  # the last is for all the rarer losses
_HATCH_INK, _HATCH_WIDTH = "#333333", 0.3
_MOST_HATCHED = 600  # cells a side
_DARK_FOR_COLOURED_INK = 0.36  # luminance; a curve's name is lighter than black
_WIDE = 0.03  # of the map: a region this deep has room for its label and for others

Loss = tuple[bool, ...]  # for each state, whether it is lost


def regimes(
    data: xr.Dataset,
    ax: Axes | None = None,
    *,
    legend: bool = True,
    labels: bool = True,
    cmap: str | Colormap | None = None,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """The regime chart. A period and its doubles share a hue.

    Where `persists` was measured, regions that have lost a state are hatched.

    Args:
        data: from `jp.sweep`, with one or two axes.
        ax: the axes to draw on; by default a new figure's.
        legend: whether to add a key.
        labels: whether the larger regions carry their period.
        cmap: a matplotlib colour map for the periods, from the shortest to the longest.
        limits: the shortest and the longest period that may get a colour of its own.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> ax = jp.plot.regimes(atlas)
    """
    data, guide = fields(data, [*LABELS, "persists"], ["state"]), guides()
    codes, lost = kinds_in(data, "regime"), losses_in(data)
    Palette({}, cmap, limits)  # refuses bad options before there is a figure
    axes = axes_or_new(ax, CHART if codes.ndim == 2 else STRIP)
    mesh = paint(axes, data.regime, None, codes)
    mesh.is_light = cmap is None

    def finish(samples: list[tuple[Counter[int], Counter[Loss]]]) -> None:
        palette = Palette(sum((cells for cells, _ in samples), Counter()), cmap, limits)
        mesh.fill(as_plane(palette(codes), data.regime))
        losses = [loss for loss, _ in sum((s[1] for s in samples), Counter()).most_common()]
        hatches = as_plane(hatch_numbers(lost, losses), data.regime)
        _hatch(axes, mesh, hatches)
        if labels and codes.ndim == 2:
            _label(axes, mesh, palette, hatches)
        if legend:
            guide.key(axes, key_entries(palette, losses, data))

    guide.scale("regime", (census(codes), count_losses(lost)), finish)
    return axes


def losses_in(data: xr.Dataset) -> np.ndarray:
    """For each cell and state, whether that is lost while others live on."""
    if "persists" not in data or "state" not in data.persists.dims:
        return np.zeros((*data.regime.shape, 1), bool)
    persists = data.persists.transpose(..., "state").values.astype(bool)
    has_failed = np.isin(data.regime, [Regime.NOT_COMPUTED, Regime.DIVERGED, Regime.INFEASIBLE])
    return ~persists & (persists.any(-1) & ~has_failed)[..., None]


def count_losses(lost: np.ndarray) -> Counter[Loss]:
    return ranked(lost[lost.any(-1)])


def hatch_numbers(lost: np.ndarray, losses: list[Loss]) -> np.ndarray:
    """For each cell its hatching, counted from 1."""
    numbers = np.where(lost.any(-1), len(HATCHES), 0)
    for number, loss in enumerate(losses[: len(HATCHES) - 1], 1):
        numbers[(lost == loss).all(-1)] = number
    return numbers


def key_entries(palette: Palette, losses: list[Loss], data: xr.Dataset) -> Entries:
    entries: Entries = {"period": None} if palette.periods else {}
    before = 0
    for period, colour in palette.periods.items():
        entries[str(period)], before = Chip(colour, odd_part(period) == before), odd_part(period)
    if palette.has_others:
        entries["other" if palette.periods else "periodic"] = Chip(OTHER_PERIODS)
    for regime in palette.regimes:
        entries[regime.name.lower().replace("_", " ")] = swatch(palette.colour(regime))
    for loss, hatch in zip(losses, HATCHES, strict=False):
        which = "other states" if hatch == HATCHES[-1] else describe_states(data.state.values, loss)
        look = dict(hatch=hatch + hatch[:2], edgecolor=_HATCH_INK, hatch_linewidth=_HATCH_WIDTH)
        entries[f"{which} lost"] = swatch("white", **look)
    return entries


def _hatch(ax: Axes, mesh: Cells, numbers: np.ndarray) -> None:
    """The outlines run between the cells' centres, and out to the edges of the map."""
    picks, places = [], []
    for ends in (mesh.across, mesh.up):
        kept = np.arange(0, len(ends) - 1, -(-len(ends) // _MOST_HATCHED))
        picks.append(np.r_[0, kept, -1])
        places.append(np.r_[ends[0], (ends[kept] + ends[kept + 1]) / 2, ends[-1]])
    numbers = numbers[np.ix_(*picks)].T
    for number in np.unique(numbers[numbers > 0]):
        look: dict[str, Any] = dict(colors="none", hatches=[HATCHES[number - 1]], zorder=1.5)
        hatched = ax.contourf(*places, 1.0 * (numbers == number), [0.5, 1.5], **look)
        hatched.set(edgecolor=_HATCH_INK, linewidth=0, hatch_linewidth=_HATCH_WIDTH)


def _label(ax: Axes, mesh: Cells, palette: Palette, hatches: np.ndarray) -> None:
    corners = np.transpose([mesh.across[[0, -1]], mesh.up[[0, -1]]])
    to_shares = ax.transScale + BboxTransformFrom(Bbox(ax.transScale.transform(corners)))
    grid = np.asarray(mesh.get_coordinates())
    shares = to_shares.transform(grid[0])[:, 0], to_shares.transform(grid[:, 0])[:, 1]
    codes, to_data, labels = sampled(mesh.kinds.T, *shares), to_shares.inverted(), Labels.of(ax)
    labels.extent = corners
    labels.borders = to_data.transform((np.argwhere(borders_of(codes)) + 0.5) / codes.shape)
    hatches = sampled(hatches, *shares)
    is_busy = is_dark(palette(codes), _DARK_FOR_COLOURED_INK) | (hatches > 0)
    labels.dark = to_data.transform((np.argwhere(is_busy) + 0.5) / codes.shape)
    for region in regions_of(codes, hatches):
        anchors, is_wide = to_data.transform(region.places), region.depths[0] > _WIDE
        colour = palette.colour(region.code)
        box = dict(boxstyle="round,pad=0.1", fc=colour, ec="black", lw=0)
        size = small() * (1.25 if is_wide else 1)
        x, y = anchors[0]
        text = ax.text(x, y, str(region.period), color=ink_on(colour), size=size, bbox=box)
        role = Role.WIDE_REGION if is_wide else Role.REGION
        labels.add(Label(text, role, anchors, region.depths, region.area))
