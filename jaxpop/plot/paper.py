"""Figures at the width at which a journal prints them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib.pyplot as plt

from jaxpop.checks import unknown
from jaxpop.plot.lettering import naming

COLUMNS = {"single": 85.0, "double": 175.0}  # millimetres
_TALLEST = 230 / 25.4  # inches: a page, less a caption
_LEAST_HEIGHT = 0.62  # of a figure's usual height, since its text does not shrink with it
_STYLE: dict[Any, Any] = {
    "font.size": 7,
    "axes.labelsize": 8,
    "axes.labelpad": 2.5,
    "axes.titlesize": 8,
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "savefig.dpi": 600,  # of the maps, which are images; text and lines stay vectors
    "pdf.fonttype": 42,  # many publishers refuse matplotlib's default, Type 3
    "ps.fonttype": 42,
}
_inches: ContextVar[float | None] = ContextVar("width", default=None)


@contextmanager
def journal(
    width: str | float | None = "single", *, labels: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Figures that are drawn and saved inside this block have a journal's width and 7-point type.

    Args:
        width: `"single"` for one column (85 mm), `"double"` for two (175 mm), or millimetres.
            With `None` the size and the type stay as they are.
        labels: the text of any axis that shows one of these parameters or states. It may have
            matplotlib's mathtext, as in `{"r": "fecundity $r$"}`.

    Examples:
        >>> import jaxpop as jp
        >>> with jp.plot.journal("single"):
        ...     figure = jp.plot.transients(jp.transients([[0, 3], [0.5, 0.5]])).figure
        ...     figure.savefig("transients.pdf")
        >>> round(25.4 * float(figure.get_figwidth()))
        85
    """
    if isinstance(width, str) and width not in COLUMNS:
        raise unknown("width", width, COLUMNS)
    millimetres = COLUMNS[width] if isinstance(width, str) else width
    if millimetres is not None and not 40 <= millimetres <= 2000:
        raise ValueError(f"width is in millimetres, from 40 to 2,000, not {width!r}.")
    token = _inches.set(millimetres / 25.4 if millimetres else _inches.get())
    try:
        with plt.rc_context(_STYLE if millimetres else {}), naming(labels or {}):
            yield
    finally:
        _inches.reset(token)


def fitted(size: tuple[float, float]) -> tuple[float, float]:
    """The size, in inches, of a figure that would usually have this one."""
    if (width := _inches.get()) is None:
        return size
    return width, min(size[1] * max(width / size[0], _LEAST_HEIGHT), max(_TALLEST, 1.5 * width))


def is_one_column() -> bool:
    return 25.4 * (_inches.get() or 1e3) < sum(COLUMNS.values()) / 2
