"""Pseudo-arclength continuation of a curve of cycles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from jaxpop.bifurcation.family import Borders, Family
from jaxpop.engine.solve.eigenvalues import eigenvalues_on_host

LONGEST_STEP = 0.015  # of the window
MOST_STEPS = 4000  # in one direction
MOST_UNSTABLE = 1e6  # past this multiplier, single shooting has too few digits left
ON_BORDER = 1e-9  # a cycle this near to one is on neither side
_STATE_WEIGHT = 0.3  # a change of the state by its own size counts as this much of the window


class Stopped(Exception):
    """The path ends here; the message says why."""


@dataclass
class Vertex:
    y: np.ndarray
    tangent: np.ndarray  # of unit length under `weights`
    weights: np.ndarray
    monodromy: np.ndarray
    cycle: np.ndarray
    coefficient: float | None = None  # of the normal form, on a bifurcation curve
    sides: np.ndarray | None = None  # of the step's switches, if it has any
    borders: Borders | None = None
    one_sided: np.ndarray | None = None  # the multipliers, if the path runs along a kink

    @cached_property
    def multipliers(self) -> np.ndarray:
        return eigenvalues_on_host(self.monodromy) if self.one_sided is None else self.one_sided

    def shares_a_piece_with(self, other: Vertex) -> bool:
        return bool(np.all(self.sides == other.sides))

    def distance(self, y: np.ndarray) -> float:
        return float(np.linalg.norm((y - self.y) * self.weights))


@dataclass(frozen=True)
class Path:
    """The solutions of `conditions`, which gives a residual, its Jacobian and the monodromy."""

    family: Family
    period: int
    conditions: Callable[[Family, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    is_branch: bool = False  # its cycles meet no further condition

    def equations(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.conditions(self.family, y)

    def on(self, sides: np.ndarray | None) -> Path:
        return replace(self, family=self.family.on(sides))

    def weights(self, y: np.ndarray, cycle: np.ndarray) -> np.ndarray:
        weights = np.ones(len(y))
        size = self.family.size
        weights[:size] = _STATE_WEIGHT / np.sqrt(size) / np.maximum(np.abs(cycle).max(0), 0.1)
        return weights

    def correct(
        self, y: np.ndarray, normal: np.ndarray, weights: np.ndarray, iterations: int = 8
    ) -> np.ndarray | None:
        """The solution in the plane through y with the given normal, by Gauss-Newton."""
        before = np.inf
        border = normal / weights / np.linalg.norm(normal / weights)
        for _ in range(iterations):
            try:
                residual, jacobian, _ = self.equations(y)
                if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                    return None
                system = np.vstack([jacobian / weights, border])
                rows = _row_lengths(system)
                miss = np.append(residual, 0) / rows
                change = np.linalg.lstsq(system / rows[:, None], miss, rcond=1e-14)[0]
            except np.linalg.LinAlgError:
                return None
            length = np.linalg.norm(change)
            y = y - change / weights / max(length / _STATE_WEIGHT, 1)
            if length < 1e-11 or before / 2 < length < 1e-8:  # converged, or down to the noise
                return y if np.abs(miss).max() < 1e-8 else None
            before = float(length)
        return None

    def vertex(self, y: np.ndarray, heading: np.ndarray) -> Vertex:
        """The path at y, with its tangent on the side of `heading`."""
        cycle = self.family.orbit(y[: self.family.free], self.period)
        _, jacobian, monodromy = self.equations(y)
        weights = self.weights(y, cycle)
        scaled = jacobian / weights
        direction = np.linalg.svd(scaled / _row_lengths(scaled)[:, None])[2][-1]
        direction *= 1 if direction @ (heading * weights) >= 0 else -1
        vertex = Vertex(y, direction / weights, weights, monodromy, cycle)
        return vertex if self.family.sides is None else self._with_borders(vertex)

    def _with_borders(self, vertex: Vertex) -> Vertex:
        family = self.family
        assert family.sides is not None
        distances, normals = borders = family.borders(vertex.y, self.period)
        sides = np.resize(family.sides, distances.shape)
        slopes = normals[np.abs(distances) < ON_BORDER] @ vertex.tangent[: family.free]
        own = None
        if self.is_branch and (np.abs(slopes) < 100 * ON_BORDER).any():
            own = family.one_sided(vertex.y, self.period)
            # Where one side rules, its eigenvalues are the same and more accurate.
            own = own if abs(abs(own[0]) - abs(vertex.multipliers[0])) > 1e-5 else None
        return replace(vertex, sides=sides, borders=borders, one_sided=own)

    def step(self, start: Vertex, length: float) -> Vertex | None:
        y = self.correct(
            start.y + length * start.tangent, start.tangent * start.weights**2, start.weights
        )
        try:
            return None if y is None else self.vertex(y, start.tangent)
        except np.linalg.LinAlgError:
            return None

    def follow(self, start: Vertex, length: float = 1e-3) -> Iterator[tuple[Vertex, Vertex]]:
        """Successive segments, until `Stopped` is raised. The last may end on the window's edge."""
        here = start
        for taken in range(MOST_STEPS):
            while (there := self.step(here, length)) is None or not _is_smooth(here, there, length):
                length /= 2.5
                if length < 1e-9:
                    raise Stopped("stalled: no step converges; the model may not be smooth here")
            edge = self._at_edge(here, there)
            if edge is not here:
                yield here, edge or there
            if edge is not None:
                raise Stopped("reached the edge of the window")
            if abs(there.multipliers[0]) > MOST_UNSTABLE:
                raise Stopped("too unstable to follow")
            if np.abs(there.cycle).max() > 1e12:
                raise Stopped("the state grows without bound")
            if taken > 8 and _passes(here, there, start):
                raise Stopped("closed a loop")
            turned = _angle(here, there)
            here, length = there, min(length * (1.6 if turned < 0.05 else 1.0), LONGEST_STEP)
        raise Stopped(f"stalled: took {MOST_STEPS} steps")

    def _at_edge(self, inside: Vertex, other: Vertex) -> Vertex | None:
        places = slice(self.family.size, self.family.size + len(self.family.names))
        start, end = inside.y[places], other.y[places]
        beyond = np.flatnonzero((end < -1e-12) | (end > 1 + 1e-12))
        if not beyond.size:
            return None
        shares = (np.clip(end, 0, 1) - start)[beyond] / (end - start)[beyond]
        if shares.min() < 1e-9:
            return inside
        normal = np.eye(len(other.y))[places][beyond[shares.argmin()]]
        y = self.correct(inside.y + shares.min() * (other.y - inside.y), normal, inside.weights)
        return inside if y is None else self.vertex(y, inside.tangent)

    def locate(
        self, start: Vertex, end: Vertex, test: Callable[[Vertex], float], *, singular: bool = False
    ) -> Vertex:
        """The zero of `test` between two vertices at which it differs in sign.

        Where two paths cross (`singular`) the corrector loses its accuracy, so the point is
        interpolated from four at a safe distance.
        """
        chord, known = end.y - start.y, {0.0: start, 1.0: end}
        slopes = [v.tangent * v.distance(other.y) for v, other in ((start, end), (end, start))]
        # A guess this close to the path cannot be drawn onto another one that crosses it.
        guess = CubicHermiteSpline([0, 1], [start.y, end.y], slopes)

        def corrected(share: float) -> Vertex | None:
            y = self.correct(guess(share), chord * start.weights**2, start.weights)
            return None if y is None else self.vertex(y, start.tangent)

        def at(share: float) -> Vertex:
            if share not in known:
                tries = (corrected(share + nudge) for nudge in (0, 1e-6, 1e-3))
                if (found := next(filter(None, tries), None)) is None:
                    raise Stopped("stalled: a bifurcation could not be located")
                known[share] = found
            return known[share]

        if not singular:
            return at(brentq(lambda share: test(at(share)), 0, 1, xtol=1e-12))
        centre = test(start) / (test(start) - test(end))
        offsets = np.array([-1.0, -0.4, 0.4, 1.0])
        for radius in (0.25, 0.06):
            near = [at(centre + radius * offset) for offset in offsets]
            roots = np.roots(np.polyfit(offsets, [test(vertex) for vertex in near], 3))
            root = roots[np.abs(roots).argmin()].real
            centre += radius * root
        y = np.polyval(np.polyfit(offsets, [vertex.y for vertex in near], 3), root)
        crossing = self.vertex(y, start.tangent)
        crossing.tangent = np.polyval(np.polyfit(offsets, [v.tangent for v in near], 3), root)
        return crossing


def _angle(here: Vertex, there: Vertex) -> float:
    before, after = here.tangent * here.weights, there.tangent * here.weights
    return float(np.linalg.norm(before - after / np.linalg.norm(after)))


def _is_smooth(here: Vertex, there: Vertex, length: float) -> bool:
    """Whether the step stayed on its path, and left no multiplier room to cross and come back."""
    if here.distance(there.y) > 1.05 * length or _angle(here, there) > 0.15:
        return False
    before, after = np.abs(here.multipliers), np.abs(there.multipliers)
    room = 0.1 + 0.4 * np.minimum(np.abs(before - 1), np.abs(after - 1))
    turned = np.abs(np.sort(here.multipliers.real) - np.sort(there.multipliers.real)).max()
    # At a kink the multipliers jump, however short the step.
    return length < 1e-7 or bool(
        (np.abs(before - after) <= room).all() and turned < 0.5 + before[0] / 2
    )


def _passes(here: Vertex, there: Vertex, target: Vertex) -> bool:
    """Whether the segment runs through the cycle of `target`, at any of its phases."""
    size = target.cycle.shape[1]
    others = np.broadcast_to(target.y[size:], (len(target.cycle), len(target.y) - size))
    offsets = (np.hstack([target.cycle, others]) - here.y) * here.weights
    chord = (there.y - here.y) * here.weights
    shares = offsets @ chord / (chord @ chord)
    gaps = np.linalg.norm(offsets - shares[:, None] * chord, axis=1)
    return bool(((shares >= 0) & (shares <= 1) & (gaps < 0.03 * np.linalg.norm(chord))).any())


def half_period_gap(vertex: Vertex) -> np.ndarray:
    """It changes sign where a cycle of even period passes through one of half the period."""
    return vertex.cycle[len(vertex.cycle) // 2] - vertex.cycle[0]


def has_halved(start: Vertex, end: Vertex) -> bool:
    return len(start.cycle) % 2 == 0 and half_period_gap(start) @ half_period_gap(end) < 0


def least_period(cycle: np.ndarray, tolerance: float) -> int:
    size = np.maximum(np.abs(cycle).max(0), 0.1)
    divisors = (p for p in range(1, len(cycle)) if len(cycle) % p == 0)
    repeats = (p for p in divisors if (np.abs(cycle[p:] - cycle[:-p]) <= tolerance * size).all())
    return next(repeats, len(cycle))


def _row_lengths(matrix: np.ndarray) -> np.ndarray:
    """At least 1. A far cycle's derivatives would overflow if they were squared."""
    return np.maximum(np.hypot.reduce(matrix, axis=1), 1)
