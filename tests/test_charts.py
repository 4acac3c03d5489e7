"""The default single-column chart with curves, for five unlike models."""

import re
from collections import Counter

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.plot.curve_chart import SPECIAL, name_of
from tests.printing import faults_in

# The window, and the longest cycle that gets curves.
CHARTS = {
    "beddington": ({"r": (0.1, 3.5), "a": (0.5, 6)}, 2),
    "two_age": ({"r": (2, 60), "v": (0.01, 0.6)}, 4),
    "henon": ({"a": (1.43, 1.58), "b": (0.12, 0.21)}, 5),  # a shrimp
    "circle_map": ({"w": (0, 1), "K": (0.05, 2)}, 3),
    "threshold_harvest": ({"T": (0.2, 2.6), "q": (0.02, 0.98)}, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHARTS)
def test_it_can_be_printed_as_drawn(name):
    model, (window, longest) = getattr(jp.models, name)(), CHARTS[name]
    over = {axis: np.linspace(*ends, 120) for axis, ends in window.items()}
    atlas = jp.sweep(model, over, measures=["default", "persists"])
    curves = jp.bifurcation_curves(model, window, max_period=longest)
    with jp.plot.journal("single"):
        ax = jp.plot.curves(curves, jp.plot.regimes(atlas))
        assert not faults_in(ax.figure)
    assert ax.get_position().width * ax.figure.get_figwidth() * 25.4 >= 60
    shown = [text.get_text() for text in ax.texts if text.get_visible()]
    assert sum(map(str.isdigit, shown)) >= 3 and any(re.match("LP|PD", text) for text in shown)
    in_play = curves.isel(special=~curves.special_unstable_on_boundary.values)
    points = zip(in_play.special_kind.values, in_play.special_period.values, strict=True)
    unnamed = Counter(name_of(SPECIAL[kind][0], period) for kind, period in points) - Counter(shown)
    assert all(point in ax.get_legend().texts[-1].get_text() for point in unnamed)
    if name == "beddington":  # the host alone flips at r = 2, whether the parasitoid invades or not
        flips = [line.get_xydata() for line in ax.lines if np.allclose(line.get_xdata(), 2)]
        assert np.concatenate(flips)[:, 1].max() == pytest.approx(1, abs=0.2)
        everything = jp.plot.curves(curves, boundary=True).lines
        assert any(np.allclose(line.get_xydata()[[0, -1]].max(0), (2, 6)) for line in everything)
