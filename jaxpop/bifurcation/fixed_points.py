"""Equilibria and cycles over a grid, stable or not."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job, Planned, Results
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.schema import Schema, Variable, flags
from jaxpop.atlas.written import Written
from jaxpop.bifurcation.multistart import plan_starts
from jaxpop.bifurcation.search_stages import Linearise, Search, Wander, state_shapes
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.period_map import autonomous
from jaxpop.engine.problem import Problem
from jaxpop.engine.runner import Runner
from jaxpop.engine.stage import EVERYONE, Row
from jaxpop.engine.state import Cell, CellState

STATUS = ["not_computed", "found", "not_converged", "too_many", "degenerate"]
INSTABILITY = ["no_solution", "none", "fold", "flip", "neimark_sacker", "neutral"]


def equilibria(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    period: int = 1,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    starts: int | None = None,
    max_solutions: int | None = None,
    transient: int = 64,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Every equilibrium, or cycle of minimal period `period`, that Newton's method finds.

    A `nonnegative` model's negative solutions are left out.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        period: the minimal period of the cycles; 1 for equilibria.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        starts: Newton starts per cell; by default 8 for equilibria (64 with no axes), and more for
            longer cycles.
        max_solutions: room per cell; by default 4 equilibria or 8 cycles (32 with no axes).
        transient: steps of the orbit of `x0`, which sets the region that is searched.
        dtype: `"float64"` or `"float32"`.
        seed: fixes the starts.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        Along `solution`, largest first and padded with NaN: `point` (one point of a cycle),
        `multipliers`, `spectral_radius`, `stable`, and `instability`, which says how the leading
        multiplier has left the unit circle. Per cell: `solutions`, their number, and `status`.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.equilibria(jp.models.logistic(), params={"r": 2.5})
        >>> found.point.values.ravel().round(6).tolist(), found.stable.values.tolist()
        ([0.6, 0.0], [True, False])
    """
    grid = Grid(over)
    problem = grid.bind(autonomous(model), params=params, x0=x0, dtype=dtype, seed=seed)
    problem.dynamics.require_derivative()
    period = whole_number("period", period, 1, 1024)
    alone = not grid.names
    if starts is None:
        starts = min((64 if alone else 8) * period**2, 4096 if alone else 256)
    if max_solutions is None:
        max_solutions = 32 if alone else 4 if period == 1 else 8
    settings = {
        "period": period,
        "starts": whole_number("starts", starts, 1, 10**5),
        "max_solutions": whole_number("max_solutions", max_solutions, 1, 256),
        "transient": whole_number("transient", transient, 2, 10**9),
    }
    work = _Search(problem, **settings)
    described = {"analysis": "equilibria", **problem.describe(), **settings}
    schema = Schema(grid, work.variables(), {"state": model.state}, described)
    found = execute(Job(work, schema, Written(problem)), **execution)
    return found.isel(solution=slice(max(int(found.solutions.max()), 1)))


class _Search(Planned):
    def __init__(
        self, problem: Problem, period: int, starts: int, max_solutions: int, transient: int
    ) -> None:
        self.problem, self.slots = problem, max_solutions
        signed = not problem.model.nonnegative
        plan = plan_starts(starts, problem.size, period, signed, problem.seed, problem.dtype)
        self.half, self.starts = transient // 2, starts
        self.settings = problem.integers(period), plan, problem.integers(self.half)

    def variables(self) -> dict[str, Variable]:
        real, each, size = self.problem.dtype, {"solution": self.slots}, self.problem.size
        return {
            "point": Variable(real, "a point of the cycle", each | {"state": size}),
            "multipliers": Variable(
                np.result_type(real, np.complex64),
                "by falling modulus",
                each | {"multiplier": size},
            ),
            "spectral_radius": Variable(real, "modulus of the leading multiplier", each),
            "stable": Variable(bool, "all multipliers inside the unit circle", each),
            "instability": Variable(
                np.int8, "kind of the leading multiplier", each, flags(INSTABILITY)
            ),
            "solutions": Variable(np.int16, "number of solutions"),
            "status": Variable(np.int8, "outcome of the search", attrs=flags(STATUS)),
        }

    def prepare(self, backend: Backend, cells: int, in_turn: bool = False) -> None:
        plan = [
            Row(Wander(), EVERYONE, self.settings, (0, 2 * self.half)),
            Row(Search(), EVERYONE, self.settings, (0, self.starts), grain=1),
            Row(Linearise(), EVERYONE, self.settings),
        ]
        shapes = state_shapes(self.problem, self.slots)
        self.runner = Runner(
            self.problem, shapes, plan, backend, cells, wanted=("values", "results")
        )

    def results(self, cells: Cell, state: CellState) -> Results:
        (points, total), parts = state.values, state.results
        used = max(min(total.max(), self.slots), 1)  # the other slots are empty in every cell
        points, multipliers = points[:, :used], (parts[0] + 1j * parts[1])[:, :used]
        empty = np.arange(used) >= total[:, None]
        points[empty], multipliers[empty] = np.nan, np.nan

        # A continuum of solutions has a multiplier 1; one of them stands for it.
        blur = np.finfo(points.dtype).eps ** 0.5
        degenerate = (np.abs(multipliers - 1) < 10 * blur).any(-1)
        repeats = degenerate & (np.cumsum(degenerate, axis=1) > 1)
        points[repeats], multipliers[repeats] = np.nan, np.nan
        order = np.argsort(-points.sum(-1), axis=1)[..., None]
        points, multipliers = (np.take_along_axis(a, order, 1) for a in (points, multipliers))

        present, leading = ~np.isnan(points[..., 0]), multipliers[..., 0]
        radius = np.abs(leading)
        kinds = {
            "no_solution": ~present,
            "none": radius < 1 - blur / 100,
            "neutral": radius < 1 + blur / 100,
            "neimark_sacker": np.abs(leading.imag) > blur * radius,
            "flip": leading.real < 0,
        }
        outcomes = {
            "degenerate": degenerate.any(1),
            "too_many": total > self.slots,
            "found": total > 0,
        }
        by_slot = {
            "point": points,
            "multipliers": multipliers,
            "spectral_radius": radius,
            "stable": kinds["none"],
            "instability": _first_that_holds(kinds, INSTABILITY, "fold"),
        }
        results = {
            "solutions": present.sum(1),
            "status": _first_that_holds(outcomes, STATUS, "not_converged"),
        }
        for name, values in by_slot.items():
            variable = self.variables()[name]
            results[name] = np.full(
                (len(values), *variable.sizes.values()), variable.missing, variable.dtype
            )
            results[name][:, : values.shape[1]] = values
        return results


def _first_that_holds(cases: dict[str, np.ndarray], names: list[str], otherwise: str) -> np.ndarray:
    return np.select(list(cases.values()), list(map(names.index, cases)), names.index(otherwise))
