"""The attractors that coexist in each cell of a parameter grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import STEPS, TRANSIENT, SweepPlan
from jaxpop.atlas.recording import Recorder
from jaxpop.atlas.schema import REGIME_FLAGS, Schema, Variable
from jaxpop.attractors.census import ESCAPES, NO_ATTRACTOR, Census
from jaxpop.checks import finite_array, unknown, whole_number
from jaxpop.definition import Model
from jaxpop.definition.targets import check_start
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.period_map import autonomous
from jaxpop.engine.starts import quasi_random
from jaxpop.engine.state import Cell, take
from jaxpop.measures.selection import Selection
from jaxpop.regimes import Regime

_FURTHEST_MATCH = 0.25  # relative change of an attractor's range between neighbouring values


def multistability(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    starts: int | None = None,
    region: Mapping[str, tuple[float, float]] | None = None,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = TRANSIENT,
    steps: int = STEPS,
    exponents: int | None = None,
    max_period: int | None = None,
    max_attractors: int = 8,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Run many quasi-random starts in each cell, and count the attractors that they reach.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        starts: per cell; by default 32, or 256 with no axes.
        region: (low, high) by state, sampled evenly; other states keep their `x0`. By default, half
            the starts lie within twice the size of `x0`'s orbit, and half have each entry anywhere
            from 0.01 to 30 times that size. Fractions are shares of this sample.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: steps to measure.
        exponents: how many leading exponents, as in `sweep`.
        max_period: the longest cycle looked for, as in `sweep`.
        max_attractors: the most that are listed for a cell, commonest first. All are counted.
        dtype: `"float64"` or `"float32"`.
        seed: fixes the starts.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        For each cell `attractors`, the number of bounded ones, and `unassigned`, the share of
        starts that reached none. With one axis, `identity` numbers the attractors consistently
        along it.

        Along `attractor_id`, commonest first: `fraction`, `attractor_regime`, `attractor_period`,
        `attractor_lyapunov`, `attractor_point`, `attractor_minimum` and `attractor_maximum`.
        Divergence is listed too.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.multistability(jp.models.two_age(), params={"r": 30})
        >>> sorted(found.attractor_period.values.tolist())
        [3, 20]
    """
    grid = Grid(over)
    problem = grid.bind(autonomous(model), params=params, x0=x0, dtype=dtype, seed=seed)
    if any(target.parameter is None for target in problem.targets):
        raise ValueError("over names a state; to map the starts themselves, use jp.basins.")
    count = whole_number(
        "starts", (32 if grid.names else 256) if starts is None else starts, 1, 2**16
    )
    most = whole_number("max_attractors", max_attractors, 1, 256)
    runs = Pipeline(
        SweepPlan(Selection(problem, None, exponents), transient, steps, max_period=max_period),
        extras=True,
    )
    work = _Coexistence(runs, count, _box(model, region), most)
    settings = {"analysis": "multistability", **problem.describe(), **runs.plan.describe()}
    settings |= {
        "starts": count,
        "max_attractors": most,
        "region": work.box and [b.tolist() for b in work.box],
    }
    labels = {"state": model.state, "exponent": np.arange(runs.selection.exponents)}
    found = execute(
        Job(work, Schema(grid, work.variables(), labels, settings), runs.written), **execution
    )
    found = found.isel(attractor_id=slice(max(int(found.outcomes.max()), 1))).drop_vars("outcomes")
    return (
        found.assign(identity=_identities(found, grid.names[0])) if len(grid.names) == 1 else found
    )


def _box(model: Model, region: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The entries that are sampled, and their ends."""
    if region is None:
        return None
    for name in region:
        if name not in model.state:
            raise unknown("state", name, model.state, model.name)
    ends = finite_array("region", list(region.values()))
    if ends.shape != (len(region), 2) or not (ends[:, 0] <= ends[:, 1]).all():
        raise ValueError("region must give (low, high) for each state that it names.")
    check_start(model, ends)
    return np.array([model.state.index(name) for name in region]), ends


class _Coexistence:
    def __init__(self, runs: Pipeline, starts: int, box: Any, most: int) -> None:
        self.runs, self.problem, self.starts, self.box, self.most = (
            runs,
            runs.problem,
            starts,
            box,
            most,
        )
        self.unit = quasi_random(
            starts, self.problem.size if box is None else len(box[0]), self.problem.seed
        )

    def variables(self) -> dict[str, Variable]:
        real, each = self.problem.dtype, {"attractor_id": self.most}
        states = each | {"state": self.problem.size}
        return {
            "attractors": Variable(np.int16, "number of bounded attractors"),
            "outcomes": Variable(np.int16, "number of rows in use"),
            "unassigned": Variable(real, "share of starts that reached no attractor"),
            "fraction": Variable(real, "share of starts", each),
            "attractor_regime": Variable(np.int8, "regime (0: no attractor)", each, REGIME_FLAGS),
            "attractor_period": Variable(np.int16, "minimal period (0: none)", each),
            "attractor_lyapunov": Variable(
                real, "exponents", each | {"exponent": self.runs.selection.exponents}
            ),
            "attractor_point": Variable(real, "a point of the attractor", states),
            "attractor_minimum": Variable(real, "minimum", states),
            "attractor_maximum": Variable(real, "maximum", states),
        }

    def batch(self) -> int:
        return max(self.runs.batch() // self.starts // 8, 1)

    def prepare(self, backend: Backend, cells: int) -> None:
        self.runs.prepare(backend, cells * self.starts)
        self.recorder = Recorder(self.problem, backend)

    def _scatter(self, cells: Cell) -> np.ndarray:
        """(cell, start, state)."""
        x0 = cells.x0[:, None]
        if self.box is not None:
            points, (entries, ends) = np.repeat(x0, self.starts, 1), self.box
            points[..., entries] = ends[:, 0] + self.unit * np.ptp(ends, axis=1)
            return points
        own = self.runs(cells)
        bounded = ~np.isin(own["regime"], (*ESCAPES, Regime.EXTINCT))[:, None]
        size = np.fmax(
            np.abs(x0[:, 0]), np.where(bounded, np.fmax(own["maximum"], -own["minimum"]), 0)
        )
        size = np.where(size > 0, size, np.maximum(size.max(1, keepdims=True), not size.any()))
        signed = not self.problem.model.nonnegative
        unit = 2 * self.unit - 1 if signed else self.unit
        half = self.starts // 2
        factors = np.concatenate(
            [2 * unit[half:], np.sign(unit[:half]) * 0.01 * 3000 ** np.abs(unit[:half])]
        )
        return np.concatenate([x0, size[:, None] * factors[1:]], axis=1).astype(self.problem.dtype)

    def __call__(self, tile: Tile) -> dict[str, np.ndarray]:
        cells, count = tile.cells(self.problem), tile.size
        results = {
            name: np.full((count, *variable.sizes.values()), variable.missing)
            for name, variable in self.variables().items()
        }
        together = max(2**14 // self.starts, 1)
        for first in range(0, count, together):
            which = np.arange(first, min(first + together, count))
            starts = self._scatter(take(cells, which)).reshape(-1, self.problem.size)
            seen = self.runs(take(cells, which.repeat(self.starts))._replace(x0=starts))
            for i, index in enumerate(which):
                own = take(seen, slice(i * self.starts, (i + 1) * self.starts))
                self._enter(take(results, slice(index, index + 1)), take(cells, [index]), own)
        return results

    def _enter(self, row: dict[str, np.ndarray], cell: Cell, seen: dict[str, np.ndarray]) -> None:
        census = Census(self.recorder, cell, seen, 2**12)
        found = census.attractors(self.most)
        row["outcomes"][0] = len(found)
        row["attractors"][0] = census.count - np.isin(ESCAPES, seen["regime"]).sum()
        row["unassigned"][0] = np.mean(census.labels == NO_ATTRACTOR)
        for slot, one in enumerate(found):
            row["fraction"][0, slot] = len(one.members) / self.starts
            for name in ("regime", "period", "lyapunov", "minimum", "maximum"):
                row[f"attractor_{name}"][0, slot] = getattr(one, name)
            if one.regime not in ESCAPES:
                row["attractor_point"][0, slot] = seen["point" if one.period else "last"][one.start]


def _identities(found: xr.Dataset, axis: str) -> xr.DataArray:
    """Match each value's attractors with the last one's, by their ranges; -1 marks an empty row."""
    regimes = found.attractor_regime.values
    ranges = np.nan_to_num(np.stack([found.attractor_minimum, found.attractor_maximum], 2))
    identity, unused = np.full(regimes.shape, -1), 0
    last_seen: dict[int, tuple[Any, ...]] = {}  # identity -> (position, value index, row)
    for position, i in enumerate(np.argsort(found[axis].values, kind="stable")):
        rows = np.flatnonzero(regimes[i])
        # A small basin may be missed at a value or two, and found again.
        recent = [
            (number, j, row) for number, (then, j, row) in last_seen.items() if position - then <= 3
        ]
        cost = np.full((len(rows), len(recent)), 1e3)
        for a, b in np.ndindex(cost.shape):
            here, there = (i, rows[a]), recent[b][1:]
            if regimes[here] in ESCAPES or regimes[there] in ESCAPES:
                cost[a, b] = 0 if regimes[here] == regimes[there] else 1e3
            else:
                size = np.maximum(np.abs(ranges[here]).max(0), np.abs(ranges[there]).max(0))
                cost[a, b] = (
                    np.abs(ranges[here] - ranges[there]) / np.where(size > 0, size, 1)
                ).mean()
        for a, b in zip(*linear_sum_assignment(np.minimum(cost, 1)), strict=True):
            if cost[a, b] <= _FURTHEST_MATCH:
                identity[i, rows[a]] = recent[b][0]
        for row in rows:
            if identity[i, row] < 0:
                identity[i, row], unused = unused, unused + 1
            last_seen[identity[i, row]] = (position, i, row)
    return xr.DataArray(identity, dims=(axis, "attractor_id"))
