"""Decides which orbits share an attractor.

Cycles are the same if their canonical points agree. Other orbits are on a known attractor if they
end as near to a long sample of it as that sample's own points are to each other.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxpop.atlas.recording import Recorder
from jaxpop.atlas.schema import REGIME_FLAGS, Variable
from jaxpop.attractors.from_orbits import off_the_circles
from jaxpop.engine.state import Cell, take
from jaxpop.regimes import Regime

NO_ATTRACTOR = -1
SAMPLE_POINTS = 256
ESCAPES = (Regime.DIVERGED, Regime.INFEASIBLE)
_CHAOTIC = (Regime.CHAOTIC, Regime.HYPERCHAOTIC)
_APERIODIC = (Regime.QUASIPERIODIC, *_CHAOTIC)
_MOST_TRIALS, _MOST_CYCLES = 256, 30_000  # more than these can only be a continuum

Values = Mapping[str, np.ndarray]


def evidence_variables(size: int, exponents: int, dtype: Any) -> dict[str, Variable]:
    """What a census needs to know of each orbit."""
    state = {"state": size}
    return {
        "regime": Variable(np.int8, "long-run regime", attrs=REGIME_FLAGS),
        "period": Variable(np.int16, "minimal period (0: none)"),
        "arrival": Variable(np.int16, "time at which the orbit is at `point`, modulo the period"),
        "lyapunov": Variable(dtype, "Lyapunov exponent", {"exponent": exponents}),
        "point": Variable(dtype, "the canonical point of a cycle", state),
        **{name: Variable(dtype, name, state) for name in ("last", "minimum", "maximum")},
    }


@dataclass
class _Cloud:
    """A sample of an aperiodic attractor, in units of its own range."""

    points: np.ndarray
    circumferences: np.ndarray

    def __post_init__(self) -> None:
        self.points = off_the_circles(self.points, self.circumferences)
        self.low, self.high = self.points.min(0), self.points.max(0)
        size = np.maximum(self.high, -self.low)
        self.unit = np.maximum(
            self.high - self.low, 1e-6 * np.where(size > 1e-9 * size.max(), size, size.max())
        )
        self.tree = KDTree(self.points / self.unit, balanced_tree=False, compact_nodes=False)
        spacing = self.tree.query(self.points[:: len(self.points) // 256] / self.unit, 2)[0][:, 1]
        self.reach = max(3 * np.quantile(spacing, 0.98), 1e-4)

    def near(self, points: np.ndarray, least: float = 0) -> np.ndarray:
        reach, points = max(self.reach, least), off_the_circles(points, self.circumferences)
        return self.tree.query(points / self.unit, distance_upper_bound=reach)[0] < np.inf


@dataclass
class Attractor:
    members: np.ndarray  # indices of the orbits on it
    regime: int
    period: int
    lyapunov: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    start: int  # one of those orbits


class Census:
    """Of orbits that all have the parameters of `cell`."""

    def __init__(self, recorder: Recorder, cell: Cell, seen: Values, sample_length: int) -> None:
        self.recorder, self.cell, self.seen, self.length = recorder, cell, seen, sample_length
        self.labels = np.full(len(seen["regime"]), NO_ATTRACTOR, np.int32)
        self.count, self.circumferences = 0, recorder.problem.dynamics.circumferences

    def _gaps(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        lengths, gaps = self.circumferences, np.abs(a - b)
        return np.minimum(gaps, np.abs(gaps - lengths)) if lengths.any() else gaps

    def orbit(self, start: np.ndarray, skipped: int, steps: int) -> np.ndarray:
        return self.recorder(self.cell._replace(x0=start[None]), skipped, steps)[0]

    def _add(self, members: Any) -> int:
        self.labels[members] = self.count
        self.count += 1
        return self.count - 1

    def attractors(self, most: int) -> list[Attractor]:
        """The `most` commonest, in that order. `count` and `labels` cover the others too."""
        regime = self.seen["regime"]
        for ending in (Regime.EXTINCT, *ESCAPES):
            if (members := regime == ending).any():
                self._add(members)
        self._find_cycles()
        self._find_others(most)
        sizes = np.bincount(self.labels[self.labels != NO_ATTRACTOR], minlength=self.count)
        commonest = np.argsort(-sizes, kind="stable")[:most]
        return [self._summary(np.flatnonzero(self.labels == label)) for label in commonest]

    def _find_cycles(self) -> None:
        seen = self.seen
        cyclic = np.flatnonzero(seen["period"] > 0)
        tolerance = np.finfo(seen["point"].dtype).eps ** 0.36
        # In order along a slanting line, an orbit need only be compared with those next to it.
        slant = np.where(
            self.circumferences, 0, np.sqrt(np.arange(2, 2 + len(self.circumferences)))
        )
        heights = seen["point"][cyclic] @ slant
        order, heights = cyclic[heights.argsort()], np.sort(heights)
        # In a random order the commonest come first, should there be too many to find them all.
        founders = (
            cyclic if len(cyclic) <= _MOST_CYCLES else np.random.default_rng(0).permutation(cyclic)
        )
        while self.count < _MOST_CYCLES and (founders := self._unlabelled_first(founders)).size:
            first = founders[0]
            size = np.maximum(seen["maximum"][first], -seen["minimum"][first])
            size = np.maximum(size, self.circumferences)
            # An entry at zero holds rounding error on the scale of the others, or of the start.
            size = np.maximum(size, 1e-4 * size.max() if size.max() > 0 else 1)
            ends = seen["point"][first] @ slant + np.array([-2, 2]) * (tolerance * size @ slant)
            near = order[heights.searchsorted(ends[0]) : heights.searchsorted(ends[1], "right")]
            same = (self._gaps(seen["point"][near], seen["point"][first]) <= tolerance * size).all(
                1
            )
            same &= seen["period"][near] == seen["period"][first]
            self._add(np.append(near[same & (self.labels[near] == NO_ATTRACTOR)], first))

    def _unlabelled_first(self, orbits: np.ndarray) -> np.ndarray:
        """`orbits`, from the first that has no attractor yet."""
        while orbits.size and not (waiting := self.labels[orbits[:256]] == NO_ATTRACTOR).any():
            orbits = orbits[256:]
        return orbits[waiting.argmax() :] if orbits.size else orbits

    def _find_others(self, most: int) -> None:
        seen = self.seen
        sure = np.isin(seen["regime"], _APERIODIC)
        # A cycle too long to have been given a period attracts all the same.
        long = (seen["regime"] == Regime.UNRESOLVED) & (seen["lyapunov"][:, 0] < -1e-3)
        left = np.flatnonzero(
            sure | (seen["regime"] == Regime.UNRESOLVED) & np.isfinite(seen["last"]).all(1)
        )
        founders = sure | long
        clouds: list[tuple[int, _Cloud]] = []
        for _ in range(max(_MOST_TRIALS, most)):
            if not founders[left].any():
                break
            first = left[founders[left].argmax()]
            founders[first] = False
            points = self.orbit(seen["last"][first], self.length // 4, self.length)
            label = next((label for label, cloud in clouds if _overlap(cloud, points)), None)
            if label is None and not _lasts(points, sure[first]):
                label = self._fate(points[-1])
                self.labels[first] = label
                left = left[left != first]
                continue
            cloud = _Cloud(points, self.circumferences)
            label = self._add(first) if label is None else label
            clouds.append((label, cloud))
            # A similar range as well guards against a neighbour that has not been sampled yet.
            plain = np.flatnonzero(self.circumferences == 0)  # these come first in a cloud
            low, high, unit = (v[: len(plain)] for v in (cloud.low, cloud.high, cloud.unit))
            ends = np.abs(seen["minimum"][left][:, plain] - low) + np.abs(
                seen["maximum"][left][:, plain] - high
            )
            joins = (ends < 0.5 * unit).all(1)
            joins[joins] = cloud.near(seen["last"][left[joins]])
            if seen["regime"][first] not in _CHAOTIC:
                # Near a resonance an orbit bunches on a few short arcs of its circle, so a close
                # match of range and contraction must stand in for nearness.
                alike = (ends < 0.15 * unit).all(1) & ~np.isin(seen["regime"][left], _CHAOTIC)
                weakest = seen["lyapunov"][:, -1]
                alike &= np.isclose(weakest[left], weakest[first], rtol=0.25, atol=0.002)
                joins[alike] |= cloud.near(seen["last"][left[alike]], 0.25)
            joins |= left == first
            self.labels[left[joins]] = label
            left = left[~joins]
        for label, cloud in clouds:  # orbits that arrived late
            joins = cloud.near(seen["last"][left])
            self.labels[left[joins]] = label
            left = left[~joins]

    def _fate(self, x: np.ndarray) -> int:
        """The known cycle or escape that a long transient has ended in, if any."""
        seen = self.seen
        if not np.isfinite(x).all():
            escaped = self.labels[np.isin(seen["regime"], ESCAPES)]
            return int(escaped[0]) if escaped.size else NO_ATTRACTOR
        points = self.orbit(x, 0, max(int(seen["period"].max()), 1))
        for label in range(self.count):
            first = (self.labels == label).argmax()
            gaps = (
                self._gaps(points, seen["point"][first])
                <= 1e-4 * np.maximum(np.abs(points).max(0), self.circumferences) + 1e-30
            )
            if (seen["period"][first] or seen["regime"][first] == Regime.EXTINCT) and gaps.all(
                1
            ).any():
                return label
        return NO_ATTRACTOR

    def _summary(self, members: np.ndarray) -> Attractor:
        regimes = self.seen["regime"][members]
        votes = np.bincount(regimes, minlength=len(Regime)) * np.where(
            np.arange(len(Regime)) == Regime.UNRESOLVED, 1e-9, 1
        )
        agreeing = members[regimes == votes.argmax()]
        typical = take(self.seen, agreeing[:4096])
        lyapunov, low, high = (
            np.median(typical[n], axis=0) for n in ("lyapunov", "minimum", "maximum")
        )
        return Attractor(
            members,
            int(votes.argmax()),
            int(typical["period"][0]),
            lyapunov,
            low,
            high,
            agreeing[0],
        )

    def sample(self, attractor: Attractor) -> np.ndarray:
        """Successive points, from phase 0 for a cycle."""
        if attractor.regime in ESCAPES:
            return np.full((SAMPLE_POINTS, self.recorder.problem.size), np.nan)
        on_point = attractor.period or (attractor.regime == Regime.EXTINCT)
        return self.orbit(
            self.seen["point" if on_point else "last"][attractor.start], 0, SAMPLE_POINTS
        )


def _overlap(cloud: _Cloud, points: np.ndarray) -> bool:
    late = points[len(points) // 2 :: max(len(points) // 512, 1)]
    return bool(np.isfinite(late).all() and cloud.near(late).mean() > 0.7)


def _lasts(points: np.ndarray, aperiodic: bool) -> bool:
    """False if the orbit has since escaped, or collapsed onto a cycle."""
    if not np.isfinite(points).all():
        return False
    spread = np.ptp(points, axis=0)
    repeats = (np.abs(points[-65:-1] - points[-1]) <= 1e-7 * spread).all(1).any()
    return bool(spread.any() and not (repeats and aperiodic))
