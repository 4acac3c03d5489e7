"""Colours. Every region is light enough for thin dark curves to show on it.

The regimes' colours are fixed, and each has a lightness of its own, so that they stay apart in
grey. The periods' colours are chosen for each chart.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

import matplotlib
import numpy as np
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex, to_rgb
from numpy.typing import ArrayLike

from jaxpop.checks import finite_array, unknown
from jaxpop.regimes import Regime

REGIME_COLOURS = {
    Regime.NOT_COMPUTED: "#ffffff",
    Regime.EXTINCT: "#fcfcfc",
    Regime.EQUILIBRIUM: "#c3d8ec",
    Regime.QUASIPERIODIC: "#f3e8c4",
    Regime.CHAOTIC: "#7d7d7d",
    Regime.HYPERCHAOTIC: "#6b6b6b",
    Regime.DIVERGED: "#cbc2b8",
    Regime.INFEASIBLE: "#a99e84",
    Regime.UNRESOLVED: "#9f8796",
    Regime.DRIVEN: "#98ba94",
}
OTHER_PERIODS = "#c9b79c"
# About zero. It leaves white quickly, since a thin tongue's exponent is small. Clearly positive
# values are darker than any negative one, so chaos shows in grey too.
SIGNED = LinearSegmentedColormap.from_list(
    "signed",
    [
        (0, "#5b9bd0"),
        (0.3, "#93bfe2"),
        (0.46, "#c6def0"),
        (0.497, "#ffffff"),
        (0.503, "#ffffff"),
        (0.6, "#dc5a3a"),
        (1, "#5c0014"),
    ],
    N=1024,
)
# From Paul Tol's schemes for colour-blind readers.
DISTINCT = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#ee7733", "#332288")
DASHES = ("-", "--", "-.", ":")  # so that lines can be told apart in grey
NO_VALUE = "#bdbdbd"

CYCLE = len(Regime)  # a periodic cell's code is this plus its period; another's is its regime
# In degrees of Oklab, for the families of 1, 3, 5 and so on. Neighbours lie far apart.
_HUES = (248, 22, 146, 312, 72, 195, 350, 112, 282, 48, 222, 170)
# Lightness and chroma, from one doubling to the next. The hue turns a little too.
_SHADES, _HUE_STEP = ((0.84, 0.11), (0.75, 0.14), (0.66, 0.16), (0.57, 0.16), (0.49, 0.15)), 9
_MOST_PERIODS = 20  # that a reader can still tell apart


def codes_of(regime: np.ndarray, period: np.ndarray | int) -> np.ndarray:
    """One number for each label."""
    return np.where(regime == Regime.PERIODIC, CYCLE + np.asarray(period, np.int32), regime)


def census(codes: np.ndarray) -> Counter[int]:
    """The number of cells with each code."""
    found, counts = np.unique(codes, return_counts=True)
    return Counter(dict(zip(found.tolist(), counts.tolist(), strict=True)))


def odd_part(period: int) -> int:
    return period // (period & -period)


class Palette:
    """The colours of one chart.

    A period and its doubles are a family, with one hue that darkens at each doubling. The periods
    that cover most get colours, and the rest share one.
    """

    def __init__(
        self,
        cells: Mapping[int, int],
        cmap: str | Colormap | None = None,
        limits: tuple[float, float] | None = None,
    ) -> None:
        low, high = checked_limits(limits) or (1, np.inf)
        self.regimes = [Regime(code) for code in sorted(cells) if code < CYCLE]
        periods = [code - CYCLE for code, _ in Counter(cells).most_common() if code >= CYCLE]
        families = _families(p for p in periods if max(low, 1) <= p <= high)
        self.periods = _shaded(families)
        if cmap is not None:
            order = sorted(self.periods)
            self.periods = dict(zip(order, spread_over(cmap, len(order)), strict=True))
        self.has_others = len(periods) > len(self.periods)

    def colour(self, code: int) -> str:
        if code < CYCLE:
            return REGIME_COLOURS[Regime(code)]
        return self.periods.get(code - CYCLE, OTHER_PERIODS)

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        """An RGB triple for each."""
        table = np.full((codes.max(initial=CYCLE) + 1, 3), to_rgb(OTHER_PERIODS), np.float32)
        for code in (*self.regimes, *(CYCLE + p for p in self.periods if CYCLE + p < len(table))):
            table[code] = to_rgb(self.colour(code))
        return table[codes]


def _families(periods: Iterable[int]) -> dict[int, list[int]]:
    """The first of these that there are colours for, by their odd parts."""
    families: dict[int, list[int]] = defaultdict(list)
    for period in periods:
        if (root := odd_part(period)) in families or len(families) < len(_HUES):
            families[root] += [period] * (len(families[root]) < len(_SHADES) - (root == 1))
        if sum(map(len, families.values())) == _MOST_PERIODS:
            break
    return families


def _shaded(families: Mapping[int, list[int]]) -> dict[int, str]:
    # A small family keeps its hue from chart to chart. Others take those that are free here.
    own = {root: _HUES[root // 2] for root in families if root // 2 < len(_HUES)}
    free = (hue for hue in _HUES if hue not in own.values())
    hues = {root: own[root] if root in own else next(free) for root in families}
    colours = {}
    for root, periods in sorted(families.items(), key=lambda family: min(family[1])):
        # Period 2 must be darker than the equilibrium, and a small family need not begin pale.
        shades = _SHADES[root == 1 or len(periods) == 1 :]
        for rank, (period, shade) in enumerate(zip(sorted(periods), shades, strict=False)):
            colours[period] = _oklch(*shade, hues[root] + _HUE_STEP * (rank - 1))
    return colours


_TO_CONES = np.array([[1, 0.39634, 0.21580], [1, -0.10556, -0.06385], [1, -0.08948, -1.29149]])
_TO_RGB = np.array(
    [[4.07674, -3.30771, 0.23097], [-1.26844, 2.60976, -0.34132], [-0.00420, -0.70342, 1.70761]]
)


def _oklch(lightness: float, chroma: float, hue: float) -> str:
    """In Ottosson's Oklab, equal steps look equal. Chroma is lowered until sRGB has the colour."""
    across, up = np.cos(np.radians(hue)), np.sin(np.radians(hue))
    for reach in np.linspace(chroma, 0, 30):
        light = _TO_RGB @ (_TO_CONES @ [lightness, reach * across, reach * up]) ** 3
        if light.min() >= 0.004 and light.max() <= 1:
            break
    return to_hex(1.055 * light ** (1 / 2.4) - 0.055)


def is_dark(colours: ArrayLike, luminance: float = 0.23) -> np.ndarray:
    """Whether these RGB triples are below a luminance; by default, too dark for black text."""
    return np.asarray(colours) ** 2.2 @ [0.2126, 0.7152, 0.0722] < luminance


def ink_on(colour: str) -> str:
    return "white" if is_dark(to_rgb(colour)) else "black"


def colour_map(cmap: str | Colormap) -> Colormap:
    """With grey for missing values."""
    if not isinstance(cmap, Colormap) and cmap not in list(matplotlib.colormaps):
        raise unknown("cmap", cmap, matplotlib.colormaps)
    return matplotlib.colormaps.get_cmap(cmap).with_extremes(bad=NO_VALUE)


def spread_over(cmap: str | Colormap | None, count: int) -> list[str]:
    """Colours for so many kinds: in turn from a short list, or evenly along a long one."""
    if cmap is None:
        return list(itertools.islice(itertools.cycle(DISTINCT), count))
    shades = colour_map(cmap)
    places = np.arange(count) % shades.N if shades.N <= 20 else np.linspace(0, 1, count)
    return [to_hex(colour) for colour in shades(places)]


def checked_limits(limits: tuple[float, float] | None) -> tuple[float, float] | None:
    if limits is None:
        return None
    ends = finite_array("limits", limits)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"limits must be (low, high), with low below high, not {limits!r}.")
    return float(ends[0]), float(ends[1])


def describe_attractor(regime: Regime, period: int) -> str:
    return f"period {period}" if regime == Regime.PERIODIC else regime.name.lower()
