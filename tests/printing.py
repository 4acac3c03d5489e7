"""Measures a figure as a printer would see it: every text that is drawn into its PDF."""

import io
import itertools
import re
from unittest import mock

from matplotlib.text import Text

SMALLEST = 6  # points
SCRIPT = 0.7  # the share of its size that mathtext gives a subscript


def faults_in(figure):
    drawn, draw = {}, Text.draw

    def noting(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[id(text)] = text.get_text(), text.get_fontsize(), text.get_window_extent(renderer)

    figure.savefig(io.BytesIO(), format="pdf", dpi=72)  # the layout hides and moves texts
    with mock.patch.object(Text, "draw", noting):
        figure.savefig(io.BytesIO(), format="pdf", dpi=72)
    page, faults = figure.bbox_inches.frozen(), []
    for words, size, box in drawn.values():
        if size * (SCRIPT if re.search(r"\$.*[_^].*\$", words) else 1) < SMALLEST:
            faults.append(f"small: {words}")
        if min(box.p0) < 0 or (box.p1 > 72 * page.p1).any():
            faults.append(f"clipped: {words}")
    for (one, _, box), (other, _, next_box) in itertools.combinations(drawn.values(), 2):
        if box.fully_overlaps(next_box):
            faults.append(f"colliding: {one}, {other}")
    return faults
