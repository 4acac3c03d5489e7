"""Where a picture's scale comes from, and where its key and colour bar go.

A picture on its own decides all that. In a figure of panels, the figure does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar

from jaxpop.plot.key import Entry, extend_key
from jaxpop.plot.lettering import write

Sample = TypeVar("Sample")


class Guides:
    is_shared = False  # by several panels

    def scale(self, topic: str, sample: Sample, finish: Callable[[list[Sample]], None]) -> None:
        """Calls `finish` with the samples of all the pictures that share this topic's scale."""
        finish([sample])

    def key(self, ax: Axes, entries: Mapping[str, Entry], *, overlay: bool = False) -> None:
        """An overlay is drawn on every panel."""
        extend_key(ax, entries)

    def bar(self, ax: Axes, shades: ScalarMappable, label: str, **options: Any) -> Colorbar:
        return labelled(ax.figure.colorbar(shades, ax=ax, aspect=30, pad=0.02, **options), label)


def labelled(bar: Colorbar, label: str) -> Colorbar:
    write(bar.long_axis.label, label)
    return bar


_current: ContextVar[Guides | None] = ContextVar("guides", default=None)


def guides() -> Guides:
    return _current.get() or Guides()


@contextmanager
def guided_by(chosen: Guides) -> Iterator[None]:
    token = _current.set(chosen)
    try:
        yield
    finally:
        _current.reset(token)
