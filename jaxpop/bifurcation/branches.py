"""A bifurcation diagram in one parameter: a branch, and those that leave it."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.schema import attributes
from jaxpop.bifurcation import normal_forms
from jaxpop.bifurcation.arclength import ON_BORDER, Path, Vertex, least_period
from jaxpop.bifurcation.borders import entering
from jaxpop.bifurcation.events import (
    Arm,
    Event,
    branch_path,
    cycle_of_attractor,
    follow_arm,
    is_infeasible,
    is_isolated,
    reversed_vertex,
)
from jaxpop.bifurcation.family import LONGEST_CYCLE, Family
from jaxpop.bifurcation.tables import table
from jaxpop.checks import whole_number
from jaxpop.definition import Model

MOST_BRANCHES = 64


@dataclass
class _Branch:
    period: int
    backward: Arm
    forward: Arm

    @property
    def events(self) -> list[Event]:
        return [*self.backward.events, *self.forward.events]

    @property
    def vertices(self) -> list[Vertex]:
        shared = self.backward.vertices[0] is self.forward.vertices[0]
        return [*self.backward.vertices[::-1], *self.forward.vertices[shared:]]


def branch(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    *,
    period: int = 1,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    max_period: int = 64,
    switch: bool = True,
    transient: int = 2000,
) -> xr.Dataset:
    """Follow an equilibrium or cycle as one parameter changes, and locate its bifurcations.

    It starts at the parameter's value in `params` (or the nearer end of `interval`), from the
    attractor that `x0` reaches there. If that is not a cycle of this period, it starts from one
    that the attractor surrounds or passes near.

    Args:
        model: the model to run.
        parameter: the one to vary.
        interval: its (low, high).
        period: of the first branch.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        max_period: flips are followed to cycles up to this long.
        switch: also follow the branches that leave flips, branch points and border collisions.
        transient: steps to run from `x0` before the first point is sought.

    Returns:
        Along `vertex`: the parameter, `branch`, `period`, `point`, `cycle`, `multipliers`,
        `spectral_radius` and `stable`. Along `event`, in order of the parameter: `event_kind`,
        `event_parameter`, `event_coefficient` (negative is supercritical), `event_criticality`,
        `event_period`, `event_point`, `event_multiplier` and `event_branch`. Along `branch_id`:
        `stop_reason` for each `end`, and `degenerate`.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.branch(jp.models.logistic(), "r", (2.0, 3.5), params={"r": 2.5})
        >>> found.event_parameter.values.round(8).tolist()
        [3.0, 3.44948974]
    """
    period = whole_number("period", period, 1, LONGEST_CYCLE // 2)
    max_period = whole_number("max_period", max_period, 1, LONGEST_CYCLE)
    family = Family(model, {parameter: interval}, params, x0)
    start = starting_cycle(family, period, transient, clip=parameter not in (params or {}))
    branches, events = _explore(family, start, period, max_period if switch else 0)
    return _dataset(family, branches, events)


def starting_cycle(family: Family, period: int, transient: int, *, clip: bool | None) -> Vertex:
    """Also sets the family's scale. `clip` moves the start into the window; None leaves it."""
    transient = whole_number("transient", transient, 0, 10**9)
    values, (low, high) = family.problem.current, family.window.T
    if clip is False and ((values < low) | (values > high)).any():
        raise ValueError(
            f"The start {family.names[0]} = {values[0]:g} is outside ({low[0]:g}, {high[0]:g}); "
            "move it inside, or widen the interval."
        )
    if clip:
        values = np.where(np.isnan(values), (low + high) / 2, np.clip(values, low, high))
    x0 = family.problem.x0
    with np.errstate(all="ignore"):
        sizes = np.abs(family.orbit(family.point(x0, values), 64, transient)).max(0)
    family.rescale(natural_scale(sizes, x0))
    start = cycle_of_attractor(family, family.point(x0, values), period, transient)
    if start is None:
        what = "equilibrium" if period == 1 else f"cycle of period {period}"
        raise ValueError(
            f"No {what} was found from x0 at {family.names[0]} = {values[0]:g}; "
            "set params and x0 to where an atlas or jp.equilibria shows one."
        )
    return start


def natural_scale(sizes: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """The orbit's sizes; where it has died out or run away, those of its start."""
    start = np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0)
    with np.errstate(invalid="ignore", over="ignore"):
        ratio = sizes / start
    if not 1e-4 < ratio.max() < 1e15:
        return start
    return np.where(ratio > 1e-12 * ratio.max(), sizes, start * ratio.max())


def _both_ways(path: Path, start: Vertex) -> _Branch:
    if not is_isolated(path, start):
        reason = "degenerate: these cycles are not isolated, so they form no branch"
        return _Branch(path.period, *[Arm([start], [], reason, True)] * 2)
    forward = follow_arm(path, start)
    if forward.reason == "closed a loop":
        return _Branch(path.period, Arm([start], [], forward.reason), forward)
    backward = follow_arm(path, reversed_vertex(start))
    backward.vertices[0] = start
    return _Branch(path.period, backward, forward)


def _explore(
    family: Family, start: Vertex, period: int, max_period: int
) -> tuple[list[_Branch], list[tuple[Event, int]]]:
    branches: list[_Branch] = []
    events: list[tuple[Event, int]] = []
    waiting: deque[Event] = deque()

    def add(found: _Branch) -> None:
        for event in found.events:
            twin = next((known for known, _ in events if event.is_at(known)), None)
            if twin is None:
                events.append((event, len(branches)))
                if max_period and (event.changes_stability or not branches or event.ends_branch):
                    waiting.append(event)
            elif any(twin is other for other in waiting):  # both its branches are now known
                others = [other for other in waiting if other is not twin]
                waiting.clear()
                waiting.extend(others)
        branches.append(found)

    add(_both_ways(branch_path(family, period, start.y), start))
    while waiting and len(branches) < MOST_BRANCHES:
        if (found := leave(family, waiting.popleft(), max_period)) is not None:
            add(found)
    return branches, events


def leave(
    family: Family, event: Event, max_period: int, axis: int = 0, reach: float = np.inf
) -> _Branch | None:
    """The other branch through a flip, a branch point or a border collision."""
    at = event.vertex
    family, depart = family.on(at.sides), functools.partial(_depart, axis=axis, reach=reach)
    if event.collision and event.collision.beyond and 2 * event.period <= max_period:
        # The cycle that visits the two sides in turn may be born here.
        sides = np.vstack([at.sides, event.collision.beyond.sides])  # type: ignore[list-item]
        path = branch_path(family.on(sides), 2 * event.period, at.y, axis)
        if (born := entering(path, at)) is None:
            return None
        return _Branch(path.period, Arm([born], [], "starts at a border"), depart(path, born))
    if event.ends_branch:
        path, direction = branch_path(family, event.period, at.y, axis), at.tangent
    elif event.kind == "flip" and 2 * event.period <= max_period:
        path = branch_path(family, 2 * event.period, at.y, axis)
        direction = np.zeros(len(at.y))
        direction[: family.size] = normal_forms.eigenvectors(at.monodromy, -1)[2].real
    elif event.kind == "branch_point":
        path = branch_path(family, event.period, at.y, axis)
        direction = _crossing_direction(path, at)
    else:
        return None
    origin = path.vertex(at.y, direction)
    origin.tangent = direction / np.linalg.norm(direction * origin.weights)
    forward = depart(path, origin)
    if path.period == 2 * event.period:  # the other way is the same cycle, half a turn on
        return _Branch(path.period, Arm([origin], [], "starts at a flip"), forward)
    return _Branch(path.period, depart(path, origin, -1), forward)


def _crossing_direction(path: Path, at: Vertex) -> np.ndarray:
    """The other root of the quadratic that the tangents of both branches satisfy."""
    left, _, right = np.linalg.svd(path.equations(at.y)[1])
    plane = right[-2:]
    known = plane @ at.tangent / np.linalg.norm(plane @ at.tangent)
    along, across = known @ plane, np.array([-known[1], known[0]]) @ plane
    form = np.tensordot(left[: path.family.size, -1], path.family.second(at.y, path.period)[2], 1)
    other = 2 * (along @ form @ across) * across - (across @ form @ across) * along
    return other if np.linalg.norm(other) > 1e-12 else across


def _depart(path: Path, origin: Vertex, sign: int = 1, *, axis: int, reach: float) -> Arm:
    """Events are sought from one short step out, since at the origin a multiplier is critical."""
    for length in 1e-3 * 0.3 ** np.arange(10):
        first = path.step(origin, sign * length)
        if first is None or origin.distance(first.y) > 1.5 * length:
            continue
        moved = np.abs(np.abs(first.multipliers) - np.abs(origin.multipliers))
        if (moved > 0.01 * np.maximum(np.abs(origin.multipliers), 1)).any():
            continue
        if least_period(first.cycle, 1e-10) < path.period:
            continue
        if is_infeasible(path.family, first):
            return Arm([origin], [], "left the nonnegative states")
        if first.borders and first.borders.distances.min() < -ON_BORDER:
            continue
        first = first if sign > 0 else reversed_vertex(first)
        arm = follow_arm(path, first, axis, length=length, reach=reach)
        arm.vertices.insert(0, origin)
        return arm
    return Arm([origin], [], "stalled: no branch could be started here")


def _dataset(
    family: Family, branches: list[_Branch], events: list[tuple[Event, int]]
) -> xr.Dataset:
    size, (name,) = family.size, family.names
    longest = max(found.period for found in branches)

    def padded(vertex: Vertex, period: int) -> np.ndarray:
        cycle = np.full((longest, size), np.nan)
        cycle[:period] = vertex.cycle[np.arange(period) % len(vertex.cycle)] * family.scale
        return cycle

    def multipliers(vertex: Vertex, period: int) -> np.ndarray:
        return vertex.multipliers ** (period // len(vertex.cycle))

    def describe(event: Event, number: int) -> tuple[Any, ...]:
        at = event.vertex
        value = np.nan
        if event.kind != "border_collision":
            value = normal_forms.coefficient(
                family.on(at.sides), at.y, event.period, event.kind, at.monodromy, event.multiplier
            )
        extent = np.linalg.norm(np.maximum(np.abs(at.cycle).max(0), 0.1) * family.scale)
        verdict = normal_forms.criticality(event.kind, value, float(extent))
        place = (family.values(at.y)[0], at.y[:size] * family.scale)
        return event.kind, *place, value, verdict, event.period, complex(event.multiplier), number

    vertices = [
        (
            family.values(v.y)[0],
            number,
            found.period,
            padded(v, found.period),
            multipliers(v, found.period),
        )
        for number, found in enumerate(branches)
        for v in found.vertices
    ]
    rows = sorted((describe(*pair) for pair in events), key=lambda row: row[1])
    ends = [
        ((b.backward.reason, b.forward.reason), b.backward.degenerate or b.forward.degenerate)
        for b in branches
    ]
    state = {"state": size}
    data = xr.Dataset(
        table(
            "vertex",
            vertices,
            [
                (name, float, {}),
                ("branch", int, {}),
                ("period", int, {}),
                ("cycle", float, {"phase": longest, **state}),
                ("multipliers", complex, {"multiplier": size}),
            ],
        )
        | table(
            "event",
            rows,
            [
                ("event_kind", str, {}),
                ("event_parameter", float, {}),
                ("event_point", float, state),
                ("event_coefficient", float, {}),
                ("event_criticality", str, {}),
                ("event_period", int, {}),
                ("event_multiplier", complex, {}),
                ("event_branch", int, {}),
            ],
        )
        | table("branch_id", ends, [("stop_reason", str, {"end": 2}), ("degenerate", bool, {})]),
        {"state": list(family.problem.model.state), "end": ["first", "last"]},
        attributes({"analysis": "branch", **family.problem.describe(), "parameter": name}),
    )
    radius = abs(data.multipliers.isel(multiplier=0))
    return data.assign(
        point=data.cycle.isel(phase=0), spectral_radius=radius, stable=radius < 1 - 1e-10
    )
