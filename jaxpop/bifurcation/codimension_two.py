"""Follows one bifurcation curve in two parameters, and marks its special points."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxpop.bifurcation import normal_forms
from jaxpop.bifurcation.arclength import Path, Stopped, Vertex, has_halved, least_period
from jaxpop.bifurcation.conditions import bifurcation_equations
from jaxpop.bifurcation.events import Event, is_infeasible, reversed_vertex
from jaxpop.bifurcation.family import Family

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

    def coefficient(self, vertex: Vertex) -> float:
        """Kept on the vertex, since the test for special points and the result both want it."""
        if vertex.coefficient is None:
            cosine = np.clip(vertex.y[-1], -1, 1)
            near = {"flip": -1, "neimark_sacker": np.exp(1j * np.arccos(cosine))}.get(self.kind, 1)
            family, period = self.path.family, self.path.period
            vertex.coefficient = normal_forms.coefficient(
                family, vertex.y, period, self.kind, vertex.monodromy, near
            )
        return vertex.coefficient


def curve_through(family: Family, event: Event) -> Curve | None:
    equations = functools.partial(
        bifurcation_equations, family, period=event.period, kind=event.kind
    )
    curve = Curve(event.kind, Path(family, event.period, equations))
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
    path, vertices = curve.path, []
    try:
        for here, there in path.follow(start):
            if has_halved(here, there) or least_period(there.cycle, 1e-3) < path.period:
                if least_period(here.cycle, 1e-3) == path.period or has_halved(here, there):
                    raise Stopped("joined a shorter cycle")
            if is_infeasible(path.family, there):
                raise Stopped("left the nonnegative states")
            for name, vertex in _special_points(curve, here, there):
                curve.special.append((name, vertex))
                vertices.append(vertex)
                if curve.kind == "neimark_sacker" and abs(_RESONANCES.get(name, 0)) == 1:
                    raise Stopped("ended at a strong resonance; neutral saddles follow")
            vertices.append(there)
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
                found.append((name, vertex))
    return sorted(found, key=lambda item: here.distance(item[1].y))


def _tests(curve: Curve, here: Vertex, there: Vertex) -> dict[str, Callable[[Vertex], float]]:
    """Functions that change sign at each kind of special point, on the segment from `here`."""
    family, kind = curve.path.family, curve.kind
    identity = np.eye(family.size)
    extent = float(np.linalg.norm(np.maximum(np.abs(here.cycle).max(0), 0.1) * family.scale))

    def cubic(vertex: Vertex) -> float:
        return float(np.nan_to_num(curve.coefficient(vertex))) * extent**2

    if kind == "branch_point":
        return {}
    if kind == "neimark_sacker":
        tests = {
            name: functools.partial(_cosine_less, cosine) for name, cosine in _RESONANCES.items()
        }
        return {**tests, "chenciner": cubic} if abs(there.y[-1]) < 1 else dict(tests)
    critical = 1 if kind == "fold" else -1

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

    def opposite_multiplier(vertex: Vertex) -> float:
        gaps = vertex.multipliers + critical
        return float(np.abs(gaps).min() * np.prod(np.sign(gaps.real[gaps.imag == 0])))

    return {
        "resonance_1_1" if kind == "fold" else "resonance_1_2": lambda v: float(
            np.dot(*oriented(v))
        ),
        "fold_flip": opposite_multiplier,
        **({"cusp": quadratic} if kind == "fold" else {"generalised_flip": cubic}),
    }


def _cosine_less(cosine: float, vertex: Vertex) -> float:
    return vertex.y[-1] - cosine
