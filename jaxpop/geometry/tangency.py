"""The parameter values at which an unstable manifold first touches a stable one.

Two neighbours on an unstable branch lie on either side of a saddle's stable manifold if they come
close to that saddle together, and leave it in opposite directions. So no inverse is needed.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpop.atlas.schema import attributes
from jaxpop.bifurcation.family import ends_of
from jaxpop.bifurcation.fixed_points import equilibria
from jaxpop.bifurcation.tables import table
from jaxpop.checks import positive_number, whole_number
from jaxpop.definition import Model
from jaxpop.engine.period_map import autonomous
from jaxpop.engine.problem import Problem
from jaxpop.geometry.invariant_manifolds import LONGEST_PERIOD, require_two_states
from jaxpop.geometry.saddles import KEPT_STEPS, Map, Saddle, continued, saddles_among, scaled_map
from jaxpop.geometry.unstable import LONGEST_CHORD, unstable_branch

_NEAR = 0.02  # of the states' sizes: where a saddle's linear part decides which way orbits leave
_APPROACH = KEPT_STEPS // 4  # turns of the cycle in which neighbours must get there
_LOCATED = 1e-6  # relative width at which bisection stops; the vertices resolve no more
_ONE_FOLD = 2 * LONGEST_CHORD  # along the branch, between the two crossings of a new fold


class _Contact(NamedTuple):
    """One branch of the source's unstable manifold, and the target's stable manifold."""

    source: Saddle
    side: int
    target: Saddle

    def continued(self, f: Map) -> _Contact | None:
        source, target = continued(f, self.source), continued(f, self.target)
        return _Contact(source, self.side, target) if source and target else None


def tangencies(
    model: Model,
    parameter: str,
    interval: tuple[float, float],
    *,
    period: int | Sequence[int] = 1,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    length: float = 10.0,
    resolution: int = 16,
    backend: str = "auto",
) -> xr.Dataset:
    """Where the manifolds of saddle cycles begin or cease to cross, as they do at a crisis.

    Countless later tangencies follow the first of each pair of manifolds; they are left out.
    Saddles must have one unstable direction.

    Args:
        model: an autonomous model, or one with a `forcing_period`.
        parameter: the one to vary.
        interval: its (low, high).
        period: of the saddles, or several periods.
        params: values in place of the model's defaults.
        x0: a start in place of the model's. Its orbit sets the region that is searched.
        length: of each unstable branch that is followed, as in `manifolds`.
        resolution: the interval is searched in so many parts. A pair of manifolds that cross and
            part again within one is missed.
        backend: runs the search for saddles, as in `sweep`.

    Returns:
        Along `event`: `event_parameter`; `event_kind`, which is `"homoclinic"` if both manifolds
        belong to one cycle and else `"heteroclinic"`; `event_point`, where they touch; and
        `event_crosses`, which says whether they cross `"above"` that value or `"below"`.
        `event_source` is a point of the saddle whose unstable manifold it is, and `event_target`
        one of the other; `event_source_period` and `event_target_period` are their periods.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.tangencies(jp.models.henon(), "a", (1.15, 1.16), length=4, resolution=1)
        >>> found.event_parameter.values.round(4).tolist(), found.event_kind.values.tolist()
        ([1.1536], ['homoclinic'])
    """
    problem = Problem(autonomous(model), [parameter], params=params, x0=x0)
    require_two_states(problem)
    if problem.targets[0].parameter is None:
        raise ValueError(f"{parameter!r} is a state; a tangency needs a parameter.")
    periods = sorted(
        {whole_number("period", p, 1, LONGEST_PERIOD) for p in np.ravel(period).tolist()}
    )
    if not periods:
        raise ValueError("period is empty; give the period of the saddles, such as 1.")
    length, parts = (
        positive_number("length", length),
        whole_number("resolution", resolution, 1, 10**4),
    )
    first, last = ends_of(parameter, interval)
    values = np.linspace(first, last, parts + 1)
    search: dict[str, Any] = dict(params=params, x0=x0, max_solutions=32, backend=backend)
    cycles = {
        p: equilibria(model, {parameter: values}, period=p, starts=min(64 * p**2, 4096), **search)
        for p in periods
    }
    events: list[tuple[Any, ...]] = []
    for i, (low, high) in enumerate(itertools.pairwise(values)):
        here = {p: found.isel({parameter: i}) for p, found in cycles.items()}
        f = scaled_map(problem, (low,), np.concatenate([c.point.values for c in here.values()]))
        saddles = [s for p in periods for s in saddles_among(f, here[p], p) if s.expanding == 1]
        events += _between(f, high, saddles, length)
    point = {"state": problem.size}
    columns: list[Any] = [("event_parameter", float, {}), ("event_kind", str, {})]
    columns += [("event_crosses", str, {}), ("event_point", float, point)]
    for end in ("source", "target"):
        columns += [(f"event_{end}", float, point), (f"event_{end}_period", int, {})]
    settings = {"analysis": "tangencies", **problem.describe(), "parameter": parameter}
    settings |= {
        "interval": values[[0, -1]].tolist(),
        "length": length,
        "backend": cycles[periods[0]].backend,
    }
    return xr.Dataset(
        table("event", sorted(events, key=lambda event: event[0]), columns),
        {"state": list(model.state)},
        attributes(settings),
    )


def _between(
    f: Map, high: float, saddles: list[Saddle], length: float
) -> Iterator[tuple[Any, ...]]:
    """The events between the value that `f` has and `high`."""
    beyond = dataclasses.replace(f, values=(high,))
    pairs = [(saddle, moved) for saddle in saddles if (moved := continued(beyond, saddle))]
    for source in pairs:
        # Under a negative multiplier the two branches are images of one another.
        for side in (1, -1) if source[0].multipliers[0].real > 0 else (1,):
            ends = [
                (g, unstable_branch(g, s, side, length))
                for g, s in zip((f, beyond), source, strict=True)
            ]
            for target in pairs:
                before, after = (
                    _crossings(*end, t).any() for end, t in zip(ends, target, strict=True)
                )
                if before == after:
                    continue
                contact = _Contact(source[int(after)], side, target[int(after)])
                crossing, clear = (beyond, f) if after else (f, beyond)
                if found := _touching(crossing, clear.values[0], contact, length):
                    value, point, (one, _, other) = found
                    kind = "homoclinic" if source is target else "heteroclinic"
                    where = "above" if after else "below"
                    yield (
                        value,
                        kind,
                        where,
                        point,
                        one.point,
                        one.period,
                        other.point,
                        other.period,
                    )


def _touching(
    f: Map, clear: float, contact: _Contact, length: float
) -> tuple[float, np.ndarray, _Contact] | None:
    """Bisects from `f`, where the manifolds cross. None unless a fold's tip crosses last."""

    def look(f: Map, contact: _Contact) -> tuple[np.ndarray, np.ndarray]:
        branch = unstable_branch(f, contact.source, contact.side, length)
        return branch, _crossings(f, branch, contact.target)

    branch, crossed = look(f, contact)
    enough = _LOCATED * max(abs(clear), abs(f.values[0]))
    while abs(clear - f.values[0]) > enough:
        middle = dataclasses.replace(f, values=((clear + f.values[0]) / 2,))
        if not (moved := contact.continued(middle)):
            return None
        if (seen := look(middle, moved))[1].any():
            f, contact, (branch, crossed) = middle, moved, seen
        else:
            clear = middle.values[0]
    chords = np.flatnonzero(crossed)
    along = np.cumsum(f.distance(branch[1:], branch[:-1]))[chords]
    pairs = np.flatnonzero(np.diff(along) < _ONE_FOLD)
    return (f.values[0], branch[chords[pairs[0]] + 1], contact) if len(pairs) else None


def _crossings(f: Map, branch: np.ndarray, target: Saddle) -> np.ndarray:
    """Which chords of the branch cross the target's stable manifold."""
    multiplier, direction = target.multipliers[0].real, target.vectors[:, 0].real
    slope = f.linearised(target.point, target.period)[1] * f.scale / f.scale[:, None]
    normal = np.linalg.svd(slope - multiplier * np.eye(len(slope)))[0][:, -1]
    normal /= normal @ direction
    crossed = np.zeros(len(branch) - 1, bool)
    for phase in range(target.period):
        with np.errstate(all="ignore"):
            gaps = f.gap(f.orbits(f.images(branch[1:], phase), target.period), target.point)
            outward = gaps @ normal
            aligned = np.abs(gaps - outward[..., None] * direction).max(-1) < _NEAR
        near = aligned & (np.abs(outward) < _NEAR)
        # The side on which an orbit lies, as shown by the last of its turns near the saddle.
        side = np.where(near, np.sign(outward), 0)
        for turn in range(KEPT_STEPS - 2, -1, -1):
            stays = near[:, turn] & near[:, turn + 1]
            side[:, turn] = np.where(stays, np.sign(multiplier) * side[:, turn + 1], side[:, turn])
        crossed[1:] |= (side[1:, :_APPROACH] * side[:-1, :_APPROACH] < 0).any(1)
    return crossed
