"""The figures' key, as HTML."""

from __future__ import annotations

import html

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxpop.plot.key import Chip, Entries, Entry
from jaxpop.plot.palette import ink_on
from jaxpop.plot.scales import Scale

_ANGLES = {"/": [135], "\\": [45], "|": [90], "-": [0], "x": [45, 135]}  # across a hatching's lines
_BOX = "display:inline-block;width:18px;height:10px;border:1px solid #777;"


def as_html(entries: Entries) -> str:
    return "".join(
        _entry(html.escape(name.replace(r"\$", "$")), entry) for name, entry in entries.items()
    )


def _entry(name: str, entry: Entry) -> str:
    if isinstance(entry, Chip):
        look = f"margin-left:{4 * (not entry.follows)}px;padding:0 3px;background:{entry.colour}"
        return _span(f"display:inline-block;{look};color:{ink_on(entry.colour)}", name)
    return _span("display:inline-block;margin-left:10px", f"{_sample(entry)} {name}")


def _sample(entry: Entry) -> str:
    if isinstance(entry, Patch):
        lines = (
            f"repeating-linear-gradient({angle}deg,#333 0 1px,transparent 1px 4px),"
            for angle in _ANGLES.get((entry.get_hatch() or "")[:1], [])
        )
        return _span(f"{_BOX}background:{''.join(lines)}{to_hex(entry.get_facecolor())}")
    if not isinstance(entry, Line2D):
        return ""
    if entry.get_linestyle() == "None":
        return "○"
    stroke = f"2px {'dashed' if entry.is_dashed() else 'solid'} {to_hex(entry.get_color())}"
    return _span(f"display:inline-block;width:20px;vertical-align:middle;border-top:{stroke}")


def bar(scale: Scale) -> str:
    shades = ",".join(to_hex(colour) for colour in scale.cmap(np.linspace(0, 1, 101)))
    ticks = "".join(_span("", f"{float(scale.norm.inverse(at)):.3g}") for at in (0, 0.5, 1))
    return _span(
        "display:flex;justify-content:space-between;width:320px;padding-top:14px;"
        f"background:linear-gradient(to right,{shades}) top/100% 12px no-repeat",
        ticks,
    )


def _span(style: str, content: str = "") -> str:
    return f'<span style="{style}">{content}</span>'
