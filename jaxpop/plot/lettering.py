"""Names as a journal sets them: symbols in italics, words upright, and nothing too small."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import matplotlib
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from matplotlib.textpath import TextToPath

SMALLEST = 6.0  # points; most journals refuse less
_SCRIPT = 0.7  # the size of mathtext's subscripts, as a share
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
).split()
_SYMBOL = re.compile(
    rf"({'|'.join(_GREEK)}|[A-Za-z])(?:_?(\d+)|_([A-Za-z\d]{{1,3}})|_)?(\[[\d, ]+])?"
)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_chosen: ContextVar[Mapping[str, str] | None] = ContextVar("labels", default=None)


def plain(text: object) -> str:
    """A user's name, kept from being read as mathtext."""
    return str(text).replace("$", r"\$")


def small() -> float:
    """The size of a key's text, and of the labels on a map."""
    return max(0.8 * matplotlib.rcParams["font.size"], SMALLEST)


def raised(number: int) -> str:
    """These are letters of the font, so unlike mathtext's superscripts they have its full size."""
    return str(number).translate(_RAISED)


def _can_be_set(text: str) -> bool:
    try:
        if text.replace(r"\$", "").count("$") % 2 == 0:
            MathTextParser("path").parse(text, TextToPath.DPI)
    except ValueError:
        return False
    return True


@contextmanager
def naming(labels: Mapping[str, str]) -> Iterator[None]:
    if not isinstance(labels, Mapping):
        raise TypeError("labels must give a text for each name, as in {'r': 'fecundity $r$'}.")
    for name, text in labels.items():
        if not isinstance(text, str) or not _can_be_set(text):
            raise ValueError(
                f"The label of {name}, {text!r}, is not text that matplotlib can set; "
                r"check what stands between the dollar signs, or write \$ for a dollar."
            )
    token = _chosen.set({**(_chosen.get() or {}), **labels})
    try:
        yield
    finally:
        _chosen.reset(token)


def typeset(name: Hashable | xr.DataArray) -> str:
    """The label that the user chose, a coordinate's `long_name`, or else the name itself."""
    facts, name = (
        (name.attrs, str(name.name)) if isinstance(name, xr.DataArray) else ({}, str(name))
    )
    if name in (chosen := _chosen.get() or {}):
        return chosen[name]
    if "long_name" in facts or "units" in facts:
        text = str(facts.get("long_name") or typeset(name))
        text += f" ({facts['units']})" if facts.get("units") else ""
        return text if _can_be_set(text) else plain(text)
    if not (parts := _SYMBOL.fullmatch(name)):
        return plain(name.replace("_", " "))
    symbol, below = "\\" * (len(parts[1]) > 1) + parts[1], parts[2] or parts[3]
    return f"${symbol}{f'_{{{below}}}' if below else ''}${parts[4] or ''}"


def write(text: Text, words: str) -> None:
    """A lone letter needs no mathtext. With a subscript, all is enlarged until that can be read."""
    is_letter = bool(re.fullmatch(r"\$[A-Za-z]\$", words))
    text.set(text=words[1] if is_letter else words, fontstyle="italic" if is_letter else "normal")
    if re.search(r"\$.*[_^].*\$", words):
        text.set_fontsize(max(float(text.get_fontsize()), SMALLEST / _SCRIPT + 0.01))


def name_axis(ax: Axes, which: Literal["x", "y"], name: Hashable | xr.DataArray) -> None:
    """The axis remembers its name, so that what is drawn over it need not read the label."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    write(axis.label, typeset(name))
    vars(axis)["jaxpop_name"] = str(name.name if isinstance(name, xr.DataArray) else name)


def names_on(ax: Axes) -> list[str]:
    """What the two axes show. Those that the user made are known by their labels."""
    return [
        vars(axis).get("jaxpop_name") or re.sub(r"^\$(.*)\$$", r"\1", axis.get_label_text())
        for axis in (ax.xaxis, ax.yaxis)
    ]


def name_states(ax: Axes, across: str, up: str) -> None:
    """A state that is drawn against itself is taken one step later."""
    name_axis(ax, "x", across)
    name_axis(ax, "y", up)
    if across == up:
        write(ax.yaxis.label, f"next {typeset(up)}")


def letter(ax: Axes, number: int, title: str = "") -> None:
    write(ax.set_title("", loc="left", y=1.0), f"({chr(ord('a') + number)}) {title}".rstrip())


def add_caption(figure: Figure, data: xr.Dataset | xr.DataArray) -> None:
    """The coordinates of a slice, if the data are one."""
    fixed = [one for one in data.coords.values() if one.size == 1 and one.dtype.kind == "f"]
    if fixed:
        write(figure.suptitle("", fontsize="medium"), ", ".join(map(equation, fixed)))


def equation(coordinate: xr.DataArray) -> str:
    value = coordinate.item()
    shown = f"{value:.4g}".replace("-", "−") if isinstance(value, float) else plain(value)
    return f"{typeset(coordinate)} = {shown}"
