"""Colours, fixed so that figures can be compared.

The periods' hues come from Paul Tol's colour-blind-safe schemes. The other regimes are muted, and
each has a lightness of its own, so that they stay apart in grey.
"""

from __future__ import annotations

import math

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgb

from jaxpop.regimes import Regime

REGIME_COLOURS = {
    Regime.NOT_COMPUTED: "#ffffff",
    Regime.EXTINCT: "#f7f7f7",
    Regime.EQUILIBRIUM: "#bbcfe4",
    Regime.QUASIPERIODIC: "#f0e2b2",
    Regime.CHAOTIC: "#4d4d4d",
    Regime.HYPERCHAOTIC: "#000000",
    Regime.DIVERGED: "#a89f94",
    Regime.INFEASIBLE: "#726a5a",
    Regime.UNRESOLVED: "#8a8a8a",
    Regime.DRIVEN: "#98c293",
}
# A period, its double and its neighbours differ in lightness as well as hue.
PERIOD_COLOURS = {
    2: "#1965b0",
    3: "#dc050c",
    4: "#f6c141",
    5: "#4eb265",
    6: "#7bafde",
    7: "#882e72",
    8: "#e8601c",
    9: "#cae0ab",
    10: "#332288",
    11: "#f7f056",
    12: "#ae76a3",
    13: "#117733",
    14: "#ffaabb",
    15: "#72190e",
    16: "#33bbee",
}
DARKEST_PERIOD = 64  # longer ones share its colour
LONG_PERIODS = LinearSegmentedColormap.from_list("long periods", ["#7fd6c8", "#00635a"])
# About zero. Clearly positive values are darker than any negative one, so chaos shows in grey too.
SIGNED = LinearSegmentedColormap.from_list(
    "signed", [(0, "#6fa8d6"), (0.5, "#ffffff"), (0.6, "#e2603f"), (1, "#4d0011")]
)
DISTINCT = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#ee7733", "#332288")
DASHES = ("-", "--", "-.", ":")  # so that lines can be told apart in grey
NO_VALUE = "#bdbdbd"


def period_colour(period: int) -> tuple[float, float, float]:
    if period in PERIOD_COLOURS:
        return to_rgb(PERIOD_COLOURS[period])
    return LONG_PERIODS(min(math.log(max(period, 16) / 16, DARKEST_PERIOD / 16), 1.0))[:3]


def cell_colours(regime: np.ndarray, period: np.ndarray) -> np.ndarray:
    """An RGB triple for each cell."""
    table = [to_rgb(REGIME_COLOURS.get(label, PERIOD_COLOURS[2])) for label in Regime]
    colours = np.array(table, np.float32)[regime]
    cyclic = (regime == Regime.PERIODIC) & (period > 1)
    periods, which = np.unique(period[cyclic], return_inverse=True)
    colours[cyclic] = np.array([period_colour(p) for p in periods]).reshape(-1, 3)[which]
    return colours


def describe_attractor(regime: Regime, period: int) -> str:
    return f"period {period}" if regime == Regime.PERIODIC else regime.name.lower()
