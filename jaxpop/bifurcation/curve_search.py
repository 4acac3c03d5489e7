"""Finds a point of each bifurcation curve in a window, and has that curve followed."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from jaxpop.atlas.sweeping import sweep
from jaxpop.bifurcation.arclength import Vertex
from jaxpop.bifurcation.borders import AT_A_BORDER
from jaxpop.bifurcation.branches import leave, natural_scale
from jaxpop.bifurcation.codimension_two import Curve, curve_through
from jaxpop.bifurcation.events import (
    Event,
    branch_path,
    cycle_near,
    cycle_of_attractor,
    follow_arm,
    is_infeasible,
    is_isolated,
    reversed_vertex,
)
from jaxpop.bifurcation.family import Family
from jaxpop.measures.interface import Measure

_LINES = (0.03, 0.27, 0.51, 0.74, 0.97)  # across the window, along which equilibria are followed
_SEEDS_PER_PERIOD = 24
# Other curves begin at these. They are sought on short lines, this far to each side of the point.
_JUNCTIONS = (
    "generalised_flip",
    "fold_flip",
    "transcritical_flip",
    "resonance_1_1",
    "resonance_1_2",
    AT_A_BORDER,
)
_BESIDE, _REACH, _MOST_JUNCTIONS = 0.004, 0.03, 64
_LAST_STATE = Measure(
    "last",
    lambda step: jnp.zeros(()),
    lambda state, step: state,
    lambda state, step: step.x,
    dims=("state",),
)


class CurveSearch:
    def __init__(self, family: Family, backend: str) -> None:
        self.family, self.backend = family, backend
        self.curves: list[Curve] = []
        self.degenerate = False

    def survey(self, side: int, max_period: int, transient: int) -> tuple[np.ndarray, np.ndarray]:
        """The period and last state in each cell of a coarse atlas; sets the family's scale."""
        family, problem = self.family, self.family.problem
        places = (np.arange(side) + 0.5) / side
        if max_period == 1 or family.size > 32:
            side, places = 0, places[:: side // 4]
        axes = np.array([family.values(np.full(family.size + 2, place)) for place in places]).T
        fixed = {k: v for k, v in problem.params.items() if k not in family.names}
        atlas = sweep(
            problem.model,
            dict(zip(family.names, axes, strict=True)),
            params=fixed,
            x0=problem.x0,
            measures=["period", _LAST_STATE] if side else [_LAST_STATE],
            exponents=1,
            transient=transient,
            steps=512 if side else 1,
            max_period=max(max_period, 16),
            backend=self.backend,
        )
        self.backend = atlas.backend
        states = atlas["last"].values
        sizes = np.abs(states).reshape(-1, family.size)
        lasting = sizes[
            np.isfinite(sizes).all(1) & (sizes.max(1) > 1e-9 * np.abs(problem.x0).max())
        ]
        typical = np.quantile(lasting, 0.6, axis=0) if len(lasting) else 0 * problem.x0
        family.rescale(natural_scale(typical, problem.x0))
        return (atlas.period.values if side else np.zeros(states.shape[:2])), states / family.scale

    def along_lines(self, transient: int) -> None:
        """Equilibria, stable or not, on a grid of lines."""
        x0 = self.family.problem.x0 / self.family.scale
        for axis in (0, 1):
            for held in _LINES:
                followed: list[Vertex] = []
                for place in (0.52, 0.04, 0.96):
                    start = np.concatenate([x0, [place, held] if axis == 0 else [held, place]])
                    found = cycle_of_attractor(self.family, start, 1, transient, axis)
                    if found and not any(found.distance(v.y) < 0.012 for v in followed):
                        followed += self._probe(found, 1, axis, while_stable=False)

    def around_regions(self, period: int, inside: np.ndarray, states: np.ndarray) -> None:
        """Probe out from those edge cells of a period's region that no known curve accounts for."""
        cells = np.argwhere(inside & ~ndimage.binary_erosion(inside, border_value=1))
        places, cell_width = (cells + 0.5) / len(inside), 1 / len(inside)
        distance = np.full(len(cells), 10.0)  # from any cell tried so far
        for _ in range(_SEEDS_PER_PERIOD):
            open_cells = distance > 2 * cell_width
            if len(cells) and len(known := self._outline(period)):
                open_cells &= KDTree(known).query(places)[0] > 1.5 * cell_width
            if not open_cells.any():
                return
            chosen = np.where(open_cells, distance, -1).argmax()
            distance = np.minimum(distance, np.linalg.norm(places - places[chosen], axis=1))
            guess = np.concatenate([states[tuple(cells[chosen])], places[chosen]])
            for axis in (0, 1):
                if found := cycle_near(self.family, guess, period, axis):
                    self._probe(found, period, axis, while_stable=True)

    def around_junctions(self, max_period: int) -> None:
        """Start the curves that each codimension-2 point implies, and then those that theirs do."""
        visited: list[tuple[int, np.ndarray]] = []
        for curve in self.curves:  # which grows meanwhile
            ends = zip(curve.reasons, (curve.vertices[0], curve.vertices[-1]), strict=True)
            for kind, point in (*curve.special, *ends):
                place, period = point.y[self.family.size : self.family.free], curve.path.period
                known = any(p == period and np.abs(at - place).max() < 1e-6 for p, at in visited)
                if kind in _JUNCTIONS and not known and len(visited) < _MOST_JUNCTIONS:
                    visited.append((period, place))
                    for way in (1, -1):
                        if beside := curve.path.on(point.sides).step(point, way * _BESIDE):
                            self._across(curve, beside, max_period, kind == "generalised_flip")

    def _across(self, curve: Curve, beside: Vertex, max_period: int, only_doubled: bool) -> None:
        """Follow the cycle away from a point of its curve, and the cycles that are born there."""
        family, period, y = self.family.on(beside.sides), curve.path.period, beside.y
        places = slice(family.size, family.free)
        if ((y[places] < 0) | (y[places] > 1)).any() or is_infeasible(family, beside):
            return
        # On a line that runs along the curve, its bifurcation would not be crossed.
        axis, y = int(np.abs(beside.tangent[places]).argmin()), y[: family.free]
        start = branch_path(family, period, y, axis).vertex(y, np.eye(len(y))[family.size + axis])
        if curve.kind == "flip" and (
            born := leave(family, Event("flip", period, start, -1), max_period, axis, _REACH)
        ):
            self._start_curves(born.events, axis)
        for along in () if only_doubled else (0, 1):
            path = branch_path(family, period, y, along)
            for way in (1, -1):
                if first := path.step(
                    path.vertex(y, np.eye(len(y))[family.size + along]), way * 1e-5
                ):
                    first = first if way > 0 else reversed_vertex(first)
                    events = follow_arm(path, first, along, reach=_REACH).events
                    self._start_curves(events, along)
                    for event in events:
                        if event.kind == "branch_point" and (
                            other := leave(family, event, max_period, along, _REACH)
                        ):
                            self._start_curves(other.events, along)

    def _start_curves(self, events: list[Event], axis: int) -> None:
        for event in events:
            can_be_followed = event.kind != "border_collision" or event.collision
            if can_be_followed and not self._is_known(event, 1 - axis):
                curve = curve_through(self.family, event)
                if curve and len(curve.vertices) > 1 and not self._is_repeated(curve):
                    self.curves.append(curve)

    def _is_repeated(self, curve: Curve) -> bool:
        """An event just beyond the last vertex of a known curve leads back onto it."""
        middle = curve.vertices[len(curve.vertices) // 2]
        held = int(np.abs(middle.tangent[self.family.size : self.family.free]).argmax())
        at = dataclasses.replace(middle, y=middle.y[: self.family.free])
        return self._is_known(Event(curve.kind, curve.path.period, at, 0), held)

    def _outline(self, period: int) -> np.ndarray:
        """Points on the known curves at which a cycle of this period changes stability."""
        size = self.family.size
        return np.array(
            [
                (a.y + share * (b.y - a.y))[size : size + 2]
                for curve in self.curves
                if curve.path.period == period
                or (curve.kind, 2 * curve.path.period) == ("flip", period)
                for a, b in zip(curve.vertices, curve.vertices[1:], strict=False)
                if curve.bounds_stability(a)
                for share in (0, 0.33, 0.67)
            ]
        )

    def _probe(self, start: Vertex, period: int, axis: int, *, while_stable: bool) -> list[Vertex]:
        path = branch_path(self.family, period, start.y, axis)
        if not is_isolated(path, start):
            self.degenerate = True
            return [start]
        vertices = []
        for heading in (start, reversed_vertex(start)):
            arm = follow_arm(path, heading, axis, while_stable=while_stable)
            self.degenerate |= arm.degenerate
            vertices += arm.vertices
            self._start_curves(arm.events, axis)
        return vertices

    def _is_known(self, event: Event, held: int) -> bool:
        """Whether a known curve, corrected onto the event's line, meets the event."""
        size, at = self.family.size, event.vertex
        for curve in self.curves:
            if (curve.kind, curve.path.period) != (event.kind, event.period):
                continue
            ys = np.array([vertex.y for vertex in curve.vertices])
            offsets = ys[:, size : size + 2] - at.y[size:]
            for i in np.flatnonzero(offsets[:-1, held] * offsets[1:, held] <= 0):
                share = offsets[i, held] / (offsets[i, held] - offsets[i + 1, held] or 1)
                guess = ys[i] + share * (ys[i + 1] - ys[i])
                gap = np.abs(guess[size : size + 2] - at.y[size:]).max()
                if gap > 0.02:
                    continue
                y = curve.path.on(curve.vertices[i].sides).correct(
                    guess, np.eye(len(guess))[size + held], curve.vertices[i].weights
                )
                if y is None and gap < 1e-3:
                    return True
                if y is not None and np.abs(y[size : size + 2] - at.y[size:]).max() < 1e-7:
                    if np.abs((at.cycle - y[:size]) * at.weights[:size]).max(1).min() < 1e-4:
                        return True
        return False
