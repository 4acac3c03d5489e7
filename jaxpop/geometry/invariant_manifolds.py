"""The one-dimensional stable and unstable manifolds of saddle cycles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.schema import attributes
from jaxpop.bifurcation.fixed_points import equilibria
from jaxpop.checks import positive_number, warn, whole_number
from jaxpop.definition import Model
from jaxpop.engine.memory import require_memory
from jaxpop.engine.period_map import autonomous
from jaxpop.engine.problem import Problem
from jaxpop.geometry.critical import critical_curves
from jaxpop.geometry.saddles import Map, Saddle, saddle_at, saddles_among, scaled_map
from jaxpop.geometry.stable import ROOM, stable_branches
from jaxpop.geometry.unstable import unstable_branch

LONGEST_PERIOD = 64


def manifolds(
    model: Model,
    *,
    period: int = 1,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    length: float = 10.0,
    images: int = 2,
    backend: str = "auto",
) -> xr.Dataset:
    """The stable and unstable manifolds of each saddle cycle, where they are curves.

    The stable manifold is the part that is joined to the cycle. No inverse of the map is needed.

    Args:
        model: an autonomous model, or one with a `forcing_period`.
        period: of the saddles, which are those that `jp.equilibria` finds.
        params: values in place of the model's defaults.
        x0: a start in place of the model's. Its orbit sets the region that is searched.
        length: of each branch, in units of the states' sizes on the saddles and the attractor.
        images: how many images of a planar map's fold to give.
        backend: runs the search for saddles, as in `sweep`.

    Returns:
        Along `vertex`: `point`, the number of its `curve`, its `kind` (`"stable"` or `"unstable"`)
        and the number of its `saddle`. Each curve begins at a point of the cycle.

        Along `saddle_id`: `saddle_points` and `saddle_multipliers`.

        Along `critical_vertex`, for a planar map: `critical_point`, the number of its
        `critical_curve`, and `critical_rank`: 0 where the determinant vanishes, k for image k.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.manifolds(jp.models.henon(), length=2)
        >>> found.saddle_points.values[:, 0, 0].round(4).tolist()
        [0.6314, -1.1314]
    """
    problem = Problem(autonomous(model), params=params, x0=x0)
    period = whole_number("period", period, 1, LONGEST_PERIOD)
    length, images = positive_number("length", length), whole_number("images", images, 0, 16)
    require_two_states(problem)
    require_memory("A stable manifold", 64 * period * ROOM * problem.size, "use a shorter period")
    solutions = equilibria(model, period=period, params=params, x0=x0, backend=backend)
    f = scaled_map(problem, (), solutions.point.values)
    saddles = saddles_among(f, solutions, period)
    saddles = [saddle for saddle in saddles if 1 in (saddle.expanding, saddle.contracting)]
    if not saddles:
        warn(
            f"{model.name} has no saddle of period {period} with a one-dimensional manifold here; "
            "jp.equilibria lists its cycles and their multipliers."
        )
    cycles = [f.orbits(saddle.point[None])[0, :period] for saddle in saddles]
    curves = [
        (number, kind, branch)
        for number, (saddle, cycle) in enumerate(zip(saddles, cycles, strict=True))
        for kind, branch in _branches(f, saddle, cycle, length)
        if len(branch) > 1  # one that leaves the feasible states at once has none
    ]
    folds = critical_curves(f, images) if problem.size == 2 else []
    counts, critical_counts = [len(c[2]) for c in curves], [len(c[1]) for c in folds]

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        points, lengths = np.concatenate([np.empty((0, problem.size)), *parts]), circumferences
        with np.errstate(all="ignore"):
            return model._natural(np.where(lengths > 0, points % lengths, points))

    def along(dim: str, values: Any, kind: type, counts: list[int]) -> tuple[str, np.ndarray]:
        return dim, np.repeat(np.array(values, kind), counts)

    circumferences, multipliers = problem.dynamics.circumferences, [s.multipliers for s in saddles]
    variables = {
        "point": (("vertex", "state"), joined([c[2] for c in curves])),
        "curve": along("vertex", range(len(curves)), int, counts),
        "kind": along("vertex", [c[1] for c in curves], str, counts),
        "saddle": along("vertex", [c[0] for c in curves], int, counts),
        "saddle_points": (
            ("saddle_id", "phase", "state"),
            joined(cycles).reshape(-1, period, problem.size),
        ),
        "saddle_multipliers": (
            ("saddle_id", "multiplier"),
            np.array(multipliers, complex).reshape(-1, problem.size),
        ),
        "critical_point": (("critical_vertex", "state"), joined([c[1] for c in folds])),
        "critical_curve": along("critical_vertex", range(len(folds)), int, critical_counts),
        "critical_rank": along("critical_vertex", [c[0] for c in folds], int, critical_counts),
    }
    settings = {"analysis": "manifolds", **problem.describe(), "period": period, "length": length}
    settings |= {"sizes": f.scale.tolist(), "backend": solutions.backend}
    return xr.Dataset(variables, {"state": list(model.state)}, attributes(settings))


def require_two_states(problem: Problem) -> None:
    if problem.size < 2:
        raise ValueError(
            f"{problem.model.name} has one state, so it has no saddles; "
            "jp.branch follows its unstable cycles."
        )


def _branches(
    f: Map, saddle: Saddle, cycle: np.ndarray, length: float
) -> list[tuple[str, np.ndarray]]:
    found = []
    if saddle.contracting == 1:
        found += [("stable", branch) for branch in stable_branches(f, saddle, length)]
    for point in cycle if saddle.expanding == 1 else ():
        if seen := saddle_at(f, point, saddle.period):
            found += [("unstable", unstable_branch(f, seen, side, length)) for side in (1, -1)]
    return found
