"""Follows one bifurcation curve in two parameters, and marks its special points."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from jaxpop.bifurcation import normal_forms
from jaxpop.bifurcation.arclength import ON_BORDER, Path, Stopped, Vertex, has_halved, least_period
from jaxpop.bifurcation.borders import Switch, radii_across, segments
from jaxpop.bifurcation.conditions import bifurcation_equations, border_equations, cycle_equations
from jaxpop.bifurcation.events import Event, is_infeasible, reversed_vertex
from jaxpop.bifurcation.family import Family

_ON_THE_CIRCLE = 1e-6  # how closely a curve's critical multiplier is held to modulus 1
_NO_UNFOLDING = 1e-5  # a multiplier 1 on which the parameters act less is a crossing, not a fold
_RESONANCES = {
    "resonance_1_1": 1.0,
    "resonance_1_2": -1.0,
    "resonance_1_3": -0.5,
    "resonance_1_4": 0.0,
}


@dataclass
class Curve:
    kind: str
    path: Path
    vertices: list[Vertex] = field(default_factory=list)
    special: list[tuple[str, Vertex]] = field(default_factory=list)
    reasons: tuple[str, str] = ("", "")
    switch: Switch | None = None  # whose border it is

    def bounds_stability(self, vertex: Vertex) -> bool:
        sides = (
            radii_across(self.path, vertex, self.switch)
            if self.switch
            else [abs(vertex.multipliers)]
        )
        return any(radii.max() < 1 + _ON_THE_CIRCLE for radii in sides if radii is not None)

    def stretches(self, is_kept: Callable[[Vertex], bool], why: str) -> list[Curve]:
        runs = [list(run) for kept, run in itertools.groupby(self.vertices, is_kept) if kept]
        special = [point for point in self.special if is_kept(point[1])]
        return [
            replace(
                self,
                vertices=run,
                special=special,
                reasons=(
                    self.reasons[0] if run[0] is self.vertices[0] else why,
                    self.reasons[1] if run[-1] is self.vertices[-1] else why,
                ),
            )
            for run in runs
            if len(run) > 1
        ]

    def bifurcating(self) -> list[Curve]:
        """Of a border's curve, the stretches where the cycle ends or its stability changes."""
        if (switch := self.switch) is None:
            return [self]

        def changes(vertex: Vertex) -> float:
            own, other = radii_across(self.path, vertex, switch)
            unstable = (
                (radii > 1 + ON_BORDER).sum() for radii in (own, other) if radii is not None
            )
            return 1 if other is None or len(set(unstable)) > 1 else -1

        vertices, kept = self.vertices[:1], set()
        for here, there in itertools.pairwise(self.vertices):
            if changes(here) != changes(there) and here.shares_a_piece_with(there):
                with suppress(Stopped):
                    vertices.append(self.path.on(here.sides).locate(*_facing(here, there), changes))
                    kept.add(id(vertices[-1]))
            vertices.append(there)
        return replace(self, vertices=vertices).stretches(
            lambda vertex: id(vertex) in kept or changes(vertex) > 0,
            "further on, the cycle crosses the border unchanged",
        )

    def coefficient(self, vertex: Vertex) -> float:
        """Kept on the vertex, since the test for special points and the result both want it."""
        if self.switch:
            return np.nan
        if vertex.coefficient is None:
            cosine = np.clip(vertex.y[-1], -1, 1)
            near = {"flip": -1, "neimark_sacker": np.exp(1j * np.arccos(cosine))}.get(self.kind, 1)
            family, period = self.path.family.on(vertex.sides), self.path.period
            vertex.coefficient = normal_forms.coefficient(
                family, vertex.y, period, self.kind, vertex.monodromy, near
            )
        return vertex.coefficient


def _facing(here: Vertex, there: Vertex) -> tuple[Vertex, Vertex]:
    """With their tangents pointing from the first to the second."""
    chord = (there.y - here.y) * here.weights**2
    here, there = (v if v.tangent @ chord > 0 else reversed_vertex(v) for v in (here, there))
    return here, there


def curve_through(family: Family, event: Event) -> Curve | None:
    switch = event.collision.switch if event.collision else None
    conditions = functools.partial(bifurcation_equations, period=event.period, kind=event.kind)
    if switch:
        conditions = functools.partial(border_equations, period=event.period, switch=switch)
    path = Path(family.on(event.vertex.sides), event.period, conditions)
    curve = Curve(event.kind, path, switch=switch)
    y = event.vertex.y
    if event.kind == "neimark_sacker":
        y = np.append(y, event.multiplier.real)
    try:
        rough = curve.path.vertex(y, np.eye(len(y))[family.size])
    except np.linalg.LinAlgError:
        return None
    if (start := curve.path.step(rough, 0)) is None:
        return None
    forward, last = _follow(curve, start)
    backward, first = (
        ([], last) if last == "closed a loop" else _follow(curve, reversed_vertex(start))
    )
    curve.vertices, curve.reasons = [*backward[::-1], start, *forward], (first, last)
    return curve


def _follow(curve: Curve, start: Vertex) -> tuple[list[Vertex], str]:
    vertices: list[Vertex] = []
    try:
        for path, here, there, collision in segments(curve.path, start):
            if has_halved(here, there) or least_period(there.cycle, 1e-3) < path.period:
                if least_period(here.cycle, 1e-3) == path.period or has_halved(here, there):
                    raise Stopped("joined a shorter cycle")
            if is_infeasible(path.family, there):
                raise Stopped("left the nonnegative states")
            for name, vertex in _special_points(replace(curve, path=path), here, there):
                curve.special.append((name, vertex))
                vertices.append(vertex)
                if curve.kind == "neimark_sacker" and abs(_RESONANCES.get(name, 0)) == 1:
                    raise Stopped("ended at a strong resonance; neutral saddles follow")
            vertices += [there, collision.beyond] if collision and collision.beyond else [there]
    except Stopped as stop:
        return vertices, str(stop)
    return vertices, ""


def _special_points(curve: Curve, here: Vertex, there: Vertex) -> list[tuple[str, Vertex]]:
    found = []
    for name, test in _tests(curve, here, there).items():
        before, after = test(here), test(there)
        if before * after < 0 and max(abs(before), abs(after)) > 1e-9:
            vertex = curve.path.locate(here, there, test)
            if abs(test(vertex)) < 1e-3 * max(abs(before), abs(after)):  # a zero, not a pole
                crossing = name == "fold_flip" and _is_crossing(curve.path, vertex)
                found.append(("transcritical_flip" if crossing else name, vertex))
    return sorted(found, key=lambda item: here.distance(item[1].y))


def _is_crossing(path: Path, vertex: Vertex) -> bool:
    """Whether two branches cross at this multiplier 1. At a fold, some parameter unfolds it."""
    jacobian = cycle_equations(path.family, vertex.y, path.period)[1]
    values = np.linalg.svd(jacobian, compute_uv=False)
    return bool(values[-1] < _NO_UNFOLDING * max(values[0], 1))


def _tests(curve: Curve, here: Vertex, there: Vertex) -> dict[str, Callable[[Vertex], float]]:
    """Functions that change sign at each kind of special point, on the segment from `here`."""
    family, kind = curve.path.family, curve.kind
    identity = np.eye(family.size)
    extent = float(np.linalg.norm(np.maximum(np.abs(here.cycle).max(0), 0.1) * family.scale))

    def cubic(vertex: Vertex) -> float:
        return float(np.nan_to_num(curve.coefficient(vertex))) * extent**2

    def opposite_multiplier(vertex: Vertex) -> float:
        gaps = vertex.multipliers + critical
        return float(np.abs(gaps).min() * np.prod(np.sign(gaps.real[gaps.imag == 0])))

    critical = -1 if kind == "flip" else 1
    if kind == "border_collision":
        return {}
    if kind == "branch_point":
        return {"transcritical_flip": opposite_multiplier}
    if kind == "neimark_sacker":
        tests = {
            name: functools.partial(_cosine_less, cosine) for name, cosine in _RESONANCES.items()
        }
        return {**tests, "chenciner": cubic} if abs(there.y[-1]) < 1 else dict(tests)

    def null_vectors(vertex: Vertex) -> list[np.ndarray]:
        left, _, right = np.linalg.svd(vertex.monodromy - critical * identity)
        return [left[:, -1], right[-1]]

    reference = null_vectors(here)

    def oriented(vertex: Vertex) -> list[np.ndarray]:
        return [
            v * np.sign(v @ old) for v, old in zip(null_vectors(vertex), reference, strict=True)
        ]

    def quadratic(vertex: Vertex) -> float:
        arguments = (vertex.y, curve.path.period, kind, vertex.monodromy, 1, *oriented(vertex))
        return normal_forms.projected_terms(family, *arguments)  # type: ignore[arg-type]

    return {
        "resonance_1_1" if kind == "fold" else "resonance_1_2": lambda v: float(
            np.dot(*oriented(v))
        ),
        "fold_flip": opposite_multiplier,
        **({"cusp": quadratic} if kind == "fold" else {"generalised_flip": cubic}),
    }


def _cosine_less(cosine: float, vertex: Vertex) -> float:
    return vertex.y[-1] - cosine
