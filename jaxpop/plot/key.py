"""The key: a strip below the picture, which wraps to whatever width that has."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.offsetbox import DrawingArea, TextArea
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from jaxpop.plot.lettering import small
from jaxpop.plot.palette import ink_on

# In units of the font's size.
_LINE, _GAP, _CHIP_PAD, _FAMILY_GAP, _HANDLE_GAP = 1.5, 1.0, 0.2, 0.3, 0.35
# Laying out a figure changes its axes a little in the last round, which must not add a line.
_SLACK = 0.02


class Chip(NamedTuple):
    """An entry that is written on its own colour, as a region's label is."""

    colour: str
    follows: bool = False  # it touches the chip before it


class Note(NamedTuple):
    """A last line, written once the picture is drawn. The first wording that fits is used."""

    wordings: Callable[[], Sequence[str]]


Entry: TypeAlias = Artist | Chip | Note | None  # `None` is text alone
Entries: TypeAlias = dict[str, Entry]


def swatch(colour: Any, **style: Any) -> Patch:
    return Patch(facecolor=colour, **{"edgecolor": "#555555", "linewidth": 0.3, **style})


class Key(Legend):
    """It is matplotlib's usual table again once the user has given it a place."""

    def __init__(self, owner: Axes | Figure, entries: Entries) -> None:
        self.entries = dict(sorted(entries.items(), key=lambda item: isinstance(item[1], Note)))
        handles = [
            e if isinstance(e, Artist) else Patch(visible=False) for e in self.entries.values()
        ]
        super().__init__(
            owner,
            handles,
            list(self.entries),
            loc="lower left" if isinstance(owner, Axes) else "outside lower left",
            frameon=False,
            fontsize=small(),
            handlelength=1.5,
            handleheight=0.8,
        )
        for text, entry in zip(self.texts, self.entries.values(), strict=True):
            if isinstance(entry, Chip):
                text.set_bbox(dict(boxstyle=f"square,pad={_CHIP_PAD}", fc=entry.colour, lw=0))
                text.set_color(ink_on(entry.colour))
        self._flows, self._room = True, 0.0

    def set_loc(self, *arguments: Any, **options: Any) -> None:
        self._flows = False
        super().set_loc(*arguments, **options)

    def set_bbox_to_anchor(self, *arguments: Any, **options: Any) -> None:
        self._flows = False
        super().set_bbox_to_anchor(*arguments, **options)

    def remove(self) -> None:
        if isinstance(self.parent, Axes):
            self.parent.legend_ = None
        else:
            self.parent.legends.remove(self)

    def _arranged(self, renderer: RendererBase) -> tuple[Bbox, list[DrawingArea | TextArea]]:
        """Puts each part in its place. Gives the whole extent, and the parts to draw."""
        em = float(renderer.points_to_pixels(self.prop.get_size_in_points()))  # type: ignore[arg-type]
        left, right, top = self._bounds(renderer, em)
        if abs((right - left) / em - self._room) > _SLACK * self._room:
            self._room = (right - left) / em
        room = (1 - _SLACK) * self._room * em
        labels = [box for box in self.findobj(TextArea) if box.get_children()[0] in self.texts]
        x, line, end, before = 0.0, 0, 0.0, None
        places: list[tuple[DrawingArea | TextArea, float, int]] = []
        for entry, handle, label in zip(
            self.entries.values(), self.findobj(DrawingArea), labels, strict=True
        ):
            for wording in entry.wordings() if isinstance(entry, Note) else ():
                label.set_text(wording)
                if label.get_bbox(renderer).width <= room:
                    break
            lead = (
                handle.get_bbox(renderer).width + _HANDLE_GAP * em
                if isinstance(entry, Artist)
                else 0
            )
            pad = _CHIP_PAD * em * isinstance(entry, Chip)
            width = lead + label.get_bbox(renderer).width + 2 * pad
            gap = (not entry.follows) * _FAMILY_GAP if isinstance(entry, Chip) else _GAP
            begins_line = isinstance(entry, Note) or (
                isinstance(before, Chip) and not pad and x > room / 2
            )
            if x and (begins_line or x + gap * em + width > room):
                x, line = 0.0, line + 1
            x += gap * em * bool(x)
            places += [(handle, x, line)] * bool(lead) + [(label, x + lead + pad, line)]
            x, before = x + width, entry
            end = max(end, x)
        height = (line + 1) * _LINE * em
        top = height + 0.3 * em if top is None else top
        left += max(right - left - end, 0) / 2
        for part, x, line in places:
            part.set_offset((left + x, top - (line * _LINE + 1.05) * em))
        return Bbox.from_bounds(left, top - height, end, height), [part for part, _, _ in places]

    def _bounds(self, renderer: RendererBase, em: float) -> tuple[float, float, float | None]:
        """Left, right and top. A figure's key stands on its lower edge."""
        frame = self.parent.bbox
        if not isinstance(self.parent, Axes):
            return frame.x0 + em / 2, frame.x1 - em / 2, None
        ticks = (axis.get_tightbbox(renderer) for axis in (self.parent.xaxis, self.parent.yaxis))
        whole = Bbox.union([frame, *(box for box in ticks if box)])
        return whole.x0, frame.x1, whole.y0 - 0.4 * em

    def get_window_extent(self, renderer: RendererBase | None = None) -> Bbox:
        if not self._flows:
            return super().get_window_extent(renderer)
        return self._arranged(renderer or RendererAgg(1, 1, self.figure.dpi))[0]

    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox:
        return self.get_window_extent(renderer)

    def draw(self, renderer: RendererBase) -> None:
        if not self._flows:
            super().draw(renderer)
        elif self.get_visible():
            for part in self._arranged(renderer)[1]:
                part.draw(renderer)
            self.stale = False


def extend_key(owner: Axes | Figure, entries: Mapping[str, Entry]) -> None:
    """Add to the key that the axes or the figure have, or give them one."""
    had = [owner.get_legend()] if isinstance(owner, Axes) else list(owner.legends)
    merged: Entries = {}
    for key in had:
        if isinstance(key, Key):
            merged |= key.entries
            key.remove()
    if not (merged := merged | dict(entries)):
        return
    if isinstance(owner, Axes):
        owner.legend_ = Key(owner, merged)
    else:
        owner.legends.append(Key(owner, merged))
