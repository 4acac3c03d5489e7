"""Places a map's labels where they collide with nothing.

That is done each time the map is drawn, since only then is its size known. Lengths are in points.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, IdentityTransform, Transform
from numpy.typing import ArrayLike

_MARGIN = 0.7  # around a label
_REACHES = np.array([2.6, 5, 8, 12, 17, 23, 30])  # from what is named to the edge of its label
_TURN = np.exp(2j * np.pi * (np.arange(16) + 2) / 16)
_SHORTEST_CURVE, _SHORTEST_REPEAT = 3, 40  # that is named; and if another has that name already
# Labels may cover this share of the surroundings, within this reach; more would hide the map.
_MOST_COVER, _SURROUNDINGS = 0.2, 22
_POINTS_NAMED_ANYHOW = 20


class Role(IntEnum):
    """In the order in which they choose their places."""

    WIDE_REGION = 0
    POINT = 1
    REGION = 2
    CURVE = 3


@dataclass
class Label:
    text: Text
    role: Role
    anchors: np.ndarray  # (n, 2): the point, the curve, or places in the region, deepest first
    depths: np.ndarray | None = None  # from those to the region's edge, as shares of the map
    area: float = 0.0  # of the region, likewise
    placed: tuple[object, bool] | None = None  # if the text now differs, the user has moved it


class Labels(Artist):
    """All the labels of one map. It draws their leaders; they are ordinary texts of the axes."""

    zorder = 2.9

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[Label] = []
        self.extent = np.zeros((0, 2))  # two corners of the map
        self.borders = np.zeros((0, 2))  # between regions; a label should rather not hide them
        self.dark: np.ndarray | None = None  # where a label needs its backing, if that is known
        self.unnamed: dict[Role, Counter[str]] = {}
        self.set_in_layout(False)

    @staticmethod
    def of(ax: Axes) -> Labels:
        found = (artist for artist in ax.artists if isinstance(artist, Labels))
        return next(found, None) or ax.add_artist(Labels())  # type: ignore[return-value]

    def add(self, label: Label) -> None:
        label.text.set(in_layout=False, ha="center", va="center_baseline", zorder=4)
        label.placed = label.text.get_position(), True
        self.labels.append(label)

    def draw(self, renderer: RendererBase) -> None:
        assert isinstance(self.axes, Axes)
        pixels = float(renderer.points_to_pixels(1.0))  # type: ignore[arg-type]
        to_points = Affine2D().translate(*-self.axes.bbox.p0).scale(1 / pixels)
        sheet = _Sheet(np.divide(self.axes.bbox.size, pixels), self.axes.transData + to_points)
        free = [
            label
            for label in self.labels
            if label.text.axes
            and label.placed == (label.text.get_position(), label.text.get_visible())
        ]
        for text in set(self.axes.texts) - {label.text for label in free}:
            if text.get_visible() and text.get_text():
                sheet.take(text.get_window_extent(renderer).transformed(to_points).extents)
        sheet.note_lines(self.axes, to_points, self.borders, self.dark)
        self.unnamed = {Role.POINT: Counter(), Role.CURVE: Counter()}
        scale = np.ptp(sheet.transform.transform(self.extent), axis=0) if len(self.extent) else None
        for label in sheet.in_turn(free):
            label.text.set_visible(True)
            extent = label.text.get_window_extent(renderer).transformed(to_points)
            half = np.divide(extent.size, 2)
            offset = extent.p0 + half - sheet.transform.transform(label.text.get_position())
            centre = sheet.place(label, half + _MARGIN, scale)
            if centre is not None:
                label.text.set_position(
                    tuple(sheet.transform.inverted().transform(centre - offset))
                )
            elif label.role in self.unnamed and len(sheet.visible(label)):
                self.unnamed[label.role][label.text.get_text()] += 1
            label.text.set_visible(centre is not None)
            label.placed = label.text.get_position(), centre is not None
        ends = [to_points.inverted().transform(leader) for leader in sheet.leaders]
        look = dict(colors="black", linewidths=0.25, transform=IdentityTransform())
        LineCollection(ends, figure=self.figure, **look).draw(renderer)  # type: ignore[arg-type]
        self.stale = False


class _Sheet:
    """What is on the map so far."""

    def __init__(self, size: np.ndarray, transform: Transform) -> None:
        self.size, self.transform = size, transform
        self.taken, self.written = np.zeros((0, 4)), np.zeros((0, 4))
        self.points_named = 0
        self.leaders: list[np.ndarray] = []
        self.named: set[str] = set()
        self._visible: dict[int, np.ndarray] = {}

    def take(self, box: ArrayLike) -> None:
        self.taken = np.vstack([self.taken, box])

    def _inside(self, points: np.ndarray) -> np.ndarray:
        return points[((points >= -0.5) & (points <= self.size + 0.5)).all(1)]

    def note_lines(
        self, ax: Axes, to_points: Transform, borders: np.ndarray, dark: np.ndarray | None
    ) -> None:
        """Markers must stay clear. Lines and borders have a cost for each square point."""
        traces = [np.zeros((0, 2))]
        for line in (line for line in ax.lines if line.get_visible()):
            points = (line.get_transform() + to_points).transform(line.get_xydata())
            if line.get_linestyle() != "None":
                traces.append(self._inside(_evenly(points)))
            elif len(points) <= 200:
                for point in self._inside(points):
                    self.take(np.r_[point, point] + line.get_markersize() / 2 * np.r_[-1, -1, 1, 1])
        self.ink = _summed(self._marked(np.concatenate(traces)))
        self.detail = _summed(self._marked(self._inside(self.transform.transform(borders))))
        self.dark = None
        if dark is not None:
            self.dark = _summed(self._marked(self._inside(self.transform.transform(dark))))

    def _marked(self, points: np.ndarray) -> np.ndarray:
        grid = np.zeros(np.ceil(self.size).astype(int) + 2)
        grid[tuple(points.astype(int).T)] = 1
        return grid

    def visible(self, label: Label) -> np.ndarray:
        if id(label) not in self._visible:
            points = self.transform.transform(label.anchors)
            self._visible[id(label)] = self._inside(
                _evenly(points) if label.role == Role.CURVE else points
            )
        return self._visible[id(label)]

    def in_turn(self, labels: list[Label]) -> list[Label]:
        """The largest go first, and every name has its turn before any has a second."""
        turns: Counter[tuple[Role, str]] = Counter()
        keys: list[tuple[Role, int, int, Label]] = []
        for label in sorted(labels, key=lambda one: (-one.area, -len(self.visible(one)))):
            turns[name := (label.role, label.text.get_text())] += 1
            keys.append((label.role, turns[name], len(keys), label))
        return [key[-1] for key in sorted(keys)]

    def place(self, label: Label, half: np.ndarray, scale: np.ndarray | None) -> np.ndarray | None:
        """The centre of a label with these half sides, if there is room for it."""
        name = label.text.get_text()
        if label.depths is not None and scale is not None:
            centre = self._within(
                label, label.depths * scale.min(), label.area * scale.prod(), half
            )
        elif label.role == Role.POINT:
            may_crowd = self.points_named < _POINTS_NAMED_ANYHOW
            centre = self._beside(self.visible(label), half, _REACHES, may_crowd)
            self.points_named += centre is not None
        else:
            trace = self.visible(label)
            is_worth_it = len(trace) >= (
                _SHORTEST_REPEAT if name in self.named else _SHORTEST_CURVE
            )
            if not is_worth_it:
                return None
            spread = np.linspace(0.1, 0.9, min(len(trace), 25)) * (len(trace) - 1)
            centre = self._beside(trace[spread.astype(int)], half, _REACHES[:5] - 2.2)
        if centre is not None:
            self.take(box := np.r_[centre - half, centre + half])
            self.written = np.vstack([self.written, box])
            self.named.add(name)
            if label.depths is None and (backing := label.text.get_bbox_patch()):
                backing.set_visible(self._is_busy(box))
        return centre

    def _within(
        self, label: Label, depths: np.ndarray, area: float, half: np.ndarray
    ) -> np.ndarray | None:
        """A label too large for its region is outlined, and sits on it like a bead."""
        if area < (8 if label.text.get_text() in self.named else 0.8) * 4 * half.prod():
            return None
        centres = self.transform.transform(label.anchors)
        boxes = np.hstack([centres - half, centres + half])
        room = np.minimum(depths / np.hypot(*half), 3)
        cost = np.where(self._is_clear(boxes), _sum_over(self.ink, boxes) / 12 - room, np.inf)
        if np.isinf(cost[best := cost.argmin()]):
            return None
        if patch := label.text.get_bbox_patch():
            patch.set_linewidth(0.25 * (room[best] < 0.8))
        return centres[best]

    def _beside(
        self, anchors: np.ndarray, half: np.ndarray, reaches: np.ndarray, may_crowd: bool = False
    ) -> np.ndarray | None:
        if not len(anchors):
            return None
        which, reach, turn = (a.ravel() for a in np.meshgrid(range(len(anchors)), reaches, _TURN))
        heading = np.stack([turn.real, turn.imag], 1)
        tips = anchors[which] + reach[:, None] * heading
        centres = tips + half * np.clip(2 * heading, -1, 1)
        boxes = np.hstack([centres - half, centres + half])
        from_middle = np.abs(which / max(len(anchors) - 1, 1) - 0.5)
        cost = (
            reach
            + 4 * from_middle
            + 1.5 * _sum_over(self.ink, boxes)
            + 0.25 * _sum_over(self.detail, boxes)
        )
        order = np.argsort(cost, kind="stable")
        order = order[self._is_clear(boxes[order])]
        for best in order[may_crowd | (self._cover(boxes[order]) < _MOST_COVER)][:200]:
            leader = np.array([anchors[which[best]], tips[best] + _MARGIN * heading[best]])
            trace = _evenly(leader)[3:]  # it starts inside its own marker
            if not _overlap(np.hstack([trace, trace]), self.taken).any():
                self.leaders += [leader] * bool(reach[best] > _REACHES[0])
                self.taken = np.vstack([self.taken, np.hstack([trace, trace])[1::2]])
                return centres[best]
        return None

    def _cover(self, boxes: np.ndarray) -> np.ndarray:
        """The share of each box's surroundings that labels would take, with that box."""
        centres, sizes = (boxes[:, :2] + boxes[:, 2:]) / 2, boxes[:, 2:] - boxes[:, :2]
        low = np.maximum(centres[:, None] - _SURROUNDINGS, self.written[:, :2])
        high = np.minimum(centres[:, None] + _SURROUNDINGS, self.written[:, 2:])
        return (np.maximum(high - low, 0).prod(2).sum(1) + sizes.prod(1)) / (2 * _SURROUNDINGS) ** 2

    def _is_busy(self, box: np.ndarray) -> bool:
        if self.dark is None:
            return True
        inner = box[None] + _MARGIN * np.r_[1, 1, -1, -1]
        return bool(_sum_over(self.ink + self.dark + self.detail / 8, inner)[0] > 2)

    def _is_clear(self, boxes: np.ndarray) -> np.ndarray:
        is_inside = (boxes[:, :2] >= 0).all(1) & (boxes[:, 2:] <= self.size).all(1)
        return is_inside & ~_overlap(boxes, self.taken)


def _overlap(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each box meets any of the others."""
    a, b = boxes.T[:, :, None], others.T
    return ((a[0] < b[2]) & (a[2] > b[0]) & (a[1] < b[3]) & (a[3] > b[1])).any(1)


def _evenly(line: np.ndarray) -> np.ndarray:
    """Points along a line, one point of length apart."""
    line = np.clip(line[np.isfinite(line).all(1)], -1e4, 1e4)
    if len(line) < 2:
        return line
    lengths = np.r_[0, np.cumsum(np.hypot(*np.diff(line, axis=0).T))]
    return np.stack([np.interp(np.arange(0, lengths[-1] + 1e-9), lengths, x) for x in line.T], 1)


def _summed(grid: np.ndarray) -> np.ndarray:
    return np.pad(grid.cumsum(0).cumsum(1), (1, 0))


def _sum_over(table: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    left, bottom, right, top = (
        np.clip(boxes.round(), 0, 2 * [n - 1 for n in table.shape]).astype(int).T
    )
    return table[right, top] - table[left, top] - table[right, bottom] + table[left, bottom]
