"""Follows one branch of cycles in one parameter, and finds its bifurcations.

An event is a change in the number of multipliers outside the unit circle. It is located as a zero
of the k-th largest modulus less one, so a neutral saddle is never taken for one. A cycle that meets
a border of the step is an event too.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxpop.bifurcation.arclength import (
    Path,
    Stopped,
    Vertex,
    half_period_gap,
    has_halved,
    least_period,
)
from jaxpop.bifurcation.borders import Collision, Segment, segments
from jaxpop.bifurcation.conditions import cycle_equations
from jaxpop.bifurcation.family import Family

_NEUTRAL = 1e-9


@dataclass
class Event:
    kind: str
    period: int
    vertex: Vertex
    multiplier: complex
    ends_branch: bool = False  # a flip, met from the doubled cycle
    collision: Collision | None = None

    @property
    def changes_stability(self) -> bool:
        own = bool(abs(self.vertex.multipliers[0]) < 1 + 1e-6)
        beyond = self.collision and self.collision.beyond
        return own != bool(abs(beyond.multipliers[0]) < 1 + 1e-6) if beyond else own

    def is_at(self, other: Event) -> bool:
        size = self.vertex.cycle.shape[1]
        here, there = (event.vertex for event in (self, other))
        return (
            (self.kind, self.period) == (other.kind, other.period)
            and np.abs(here.y[size:] - there.y[size:]).max() < 1e-7
            and np.abs((here.cycle - there.cycle[0]) * here.weights[:size]).max(1).min() < 1e-5
        )


@dataclass
class Arm:
    """A branch, from a vertex in one direction."""

    vertices: list[Vertex]
    events: list[Event] = field(default_factory=list)
    reason: str = ""
    degenerate: bool = False


def branch_path(family: Family, period: int, through: np.ndarray, axis: int = 0) -> Path:
    """Cycles along one parameter; the others keep their values in `through`."""
    held = [family.size + i for i in range(len(family.names)) if i != axis]
    rows = np.eye(len(through))[held]

    def conditions(family: Family, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residual, jacobian, monodromy = cycle_equations(family, y, period)
        return np.append(residual, (y - through)[held]), np.vstack([jacobian, rows]), monodromy

    return Path(family, period, conditions, is_branch=True)


def cycle_near(family: Family, guess: np.ndarray, period: int, axis: int = 0) -> Vertex | None:
    """The feasible cycle of this minimal period that Newton's method finds from `guess`."""
    path, along = branch_path(family, period, guess, axis), np.eye(len(guess))[family.size + axis]
    if not np.isfinite(guess).all():
        return None
    y = path.correct(guess, along, path.weights(guess, guess[None, : family.size]), iterations=30)
    if y is None:
        return None
    y[: family.size][np.abs(y[: family.size]) < 1e-13] = 0
    try:
        vertex = path.on(family.sides_at(y, period)).vertex(y, along)
    except np.linalg.LinAlgError:
        return None
    genuine = least_period(vertex.cycle, 1e-7) == period and not is_infeasible(family, vertex)
    return vertex if genuine else None


def cycle_of_attractor(
    family: Family, start: np.ndarray, period: int, transient: int, axis: int = 0
) -> Vertex | None:
    """The cycle that the orbit from `start` reaches, or else one that it circles or visits."""
    size = family.size
    with np.errstate(all="ignore"):
        orbit = family.orbit(start, min(256 + period, 1024), transient)
        returns = np.abs(orbit[period:] - orbit[:-period]).max(1)
        guesses = [*orbit[np.argsort(returns)[: min(4 * period, 40)]], start[:size]]
        if period == 1 and not returns[-1] < 1e-6:
            guesses.insert(0, orbit.mean(0))
    guesses += [start[:size] * factor for factor in (0.3, 3, 0.1, 10, 0)]
    zero = None
    for guess in guesses:
        found = cycle_near(family, np.concatenate([guess, start[size:]]), period, axis)
        if found is not None and (found.cycle.any() or abs(found.multipliers[0]) < 1):
            return found
        zero = zero or found  # an unstable zero is what Newton's method finds when it has missed
    return zero


def is_infeasible(family: Family, vertex: Vertex) -> bool:
    return family.problem.model.nonnegative and vertex.cycle.min() < -1e-9


def is_isolated(path: Path, vertex: Vertex) -> bool:
    """False if the cycles here form a surface, as where a whole line of them is neutral."""
    values = np.linalg.svd(path.on(vertex.sides).equations(vertex.y)[1], compute_uv=False)
    return bool(values[-1] > 1e-9)


def follow_arm(
    path: Path,
    start: Vertex,
    axis: int = 0,
    *,
    length: float = 1e-3,
    while_stable: bool = False,
    reach: float = np.inf,
) -> Arm:
    """`reach` is the most that the parameter may move, as a share of its window."""
    arm = Arm([start])
    family, place = path.family, path.family.size + axis
    try:
        for segment in segments(path, start, length):
            _, here, there, collision = segment
            neutral = _neutral_multipliers(here, there)
            arm.degenerate |= bool(neutral.size) and here.distance(there.y) > 1e-3
            events = _segment_events(segment, place, neutral)
            for event in events:
                # Other crossings at zero belong to cycles with negative entries.
                at_zero = (
                    family.problem.model.nonnegative and np.abs(event.vertex.cycle).max() < 1e-7
                )
                kept = event.kind in ("branch_point", "border_collision")
                if at_zero and not (kept and event.changes_stability):
                    continue
                if family.problem.model.nonnegative and event.vertex.cycle.min() < -1e-6:
                    break
                arm.events.append(event)
                arm.vertices.append(event.vertex)
                if event.ends_branch:
                    raise Stopped("joined the cycle of half the period")
                if while_stable and (event.changes_stability or not event.collision):
                    raise Stopped("lost stability")
            if is_infeasible(family, there):
                raise Stopped("left the nonnegative states")
            arm.vertices.append(collision and collision.beyond or there)
            if abs(there.y[place] - start.y[place]) > reach:
                raise Stopped("went far enough")
    except Stopped as stop:
        arm.reason = str(stop)
    return arm


def _neutral_multipliers(here: Vertex, there: Vertex) -> np.ndarray:
    """Those that stay on the unit circle, and so mark no bifurcation."""
    on = [v.multipliers[np.abs(np.abs(v.multipliers) - 1) < _NEUTRAL] for v in (here, there)]
    return min(on, key=len)


def _segment_events(segment: Segment, place: int, neutral: np.ndarray) -> list[Event]:
    path, here, there, collision = segment
    at_border = Event("border_collision", path.period, there, there.multipliers[0])
    if collision and collision.period < path.period:
        return [dataclasses.replace(at_border, period=collision.period)]
    events = sorted(
        _events(path, here, there, place, neutral), key=lambda e: here.distance(e.vertex.y)
    )
    if collision and collision.matters:
        events.append(dataclasses.replace(at_border, collision=collision))
    return events


def _events(
    path: Path, here: Vertex, there: Vertex, place: int, neutral: np.ndarray
) -> Iterator[Event]:
    def moving(vertex: Vertex) -> np.ndarray:
        values = vertex.multipliers
        for value in neutral:
            values = np.delete(values, np.abs(values - value).argmin())
        return values

    if has_halved(here, there):
        gap = half_period_gap(here)
        meeting = path.locate(here, there, lambda v: half_period_gap(v) @ gap, singular=True)
        half = branch_path(path.family, path.period // 2, meeting.y, place - path.family.size)
        parent = half.vertex(meeting.y, np.eye(len(meeting.y))[place])
        for reach in (1e-5, 1e-3, 1e-2):  # on the shorter cycle's branch the point is regular
            before, after = half.step(parent, -reach), half.step(parent, reach)
            if before and after and _past_flip(before) * _past_flip(after) < 0:
                parent = half.locate(before, after, _past_flip)
                break
        yield Event("flip", path.period // 2, parent, -1, ends_branch=True)
        return
    turned = here.tangent[place] * there.tangent[place] < 0
    turned &= max(abs(here.tangent[place]), abs(there.tangent[place])) > 1e-9
    rank, last = sorted(int((np.abs(moving(v)) > 1).sum()) for v in (here, there))
    crossed_one = False
    while rank < last:
        ends = np.array([moving(here)[rank], moving(there)[rank]])
        through_one = bool((np.abs(ends - 1) < 0.2).all() and not ends.imag.any())

        def excess(vertex: Vertex, rank: int = rank) -> float:
            return abs(moving(vertex)[rank]) - 1

        vertex = path.locate(here, there, excess, singular=through_one and not turned)
        multiplier = moving(vertex)[rank]
        if abs(abs(multiplier) - 1) > 1e-4:  # a jump, at a switch that could not be held
            kind = "border_collision"
        elif abs(multiplier.imag) > 1e-7:
            kind, multiplier = "neimark_sacker", complex(multiplier.real, abs(multiplier.imag))
        elif multiplier.real < 0:
            kind = "flip"
        else:
            kind, crossed_one = "fold" if turned else "branch_point", True
        yield Event(kind, path.period, vertex, multiplier)
        rank += 2 if abs(multiplier.imag) > 1e-7 else 1
    if turned and not crossed_one:  # the tip of a pitchfork, where a multiplier only touches 1
        tip = path.locate(here, there, lambda v: v.tangent[place], singular=True)
        if np.abs(tip.multipliers - 1).min() < 1e-4:
            yield Event("branch_point", path.period, tip, 1)


def _past_flip(vertex: Vertex) -> float:
    gaps = vertex.multipliers + 1
    return gaps[np.abs(gaps).argmin()].real


def reversed_vertex(vertex: Vertex) -> Vertex:
    return dataclasses.replace(vertex, tangent=-vertex.tangent)
