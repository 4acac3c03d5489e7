"""Names from stores and models are shown as text, never as markup or mathematics."""

from __future__ import annotations

import re
from typing import Any

from bokeh.models import Div


def label(name: Any) -> str:
    """For titles and axis labels, where Bokeh would typeset $$...$$."""
    return re.sub(r"(\$(?=\$)|\\(?=[(\[]))", "\\1\u200b", str(name))


def text_box(name: str, text: str = "", **styles: str) -> Div:
    look: Any = {
        "white-space": "pre-wrap",
        **{key.replace("_", "-"): v for key, v in styles.items()},
    }
    return Div(name=name, text=text, render_as_text=True, disable_math=True, styles=look)
