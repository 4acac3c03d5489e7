"""The stages that a cell of a sweep passes, each for as long as it needs."""

from __future__ import annotations

import itertools
import threading
from typing import Any

import jax
import numpy as np

from jaxpop.atlas import stages
from jaxpop.atlas.compaction import Cells, Due, Pool, Queue, Results, Runner, take
from jaxpop.atlas.stages import Flag, LookSettings, RunSettings
from jaxpop.atlas.written import Written
from jaxpop.checks import run_length, whole_number
from jaxpop.classify.cycles import MOST_LAGS
from jaxpop.classify.dimension import dimension_of
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.devices import precision
from jaxpop.engine.problem import Problem
from jaxpop.engine.solve.linalg import SMALL
from jaxpop.engine.state import CellState, Cycle, Limits, Recurrence
from jaxpop.engine.system import Step, System
from jaxpop.measures import running
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.interface import Measure
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.own import OWN
from jaxpop.measures.running import Schedule
from jaxpop.measures.selection import Selection
from jaxpop.regimes import Regime

TRANSIENT, STEPS = 4000, 4000
SEASONS = 1000  # that a forced model's transient and run each cover by default, at the least
# Times `steps`. Under noise an exponent's error falls only as the root of the run's length.
SECOND_RUN, NOISY_SECOND_RUN = 4, 16
MAX_PERIOD, LONG_PERIOD = 64, 1024  # by default; the longer is for contracting cells alone
LONGEST_PERIOD = 2**15 - 1
SHORTEST_ADAPTIVE_RUN = 256  # fewer measured steps are taken as a request for just those steps
_FIRST_WINDOW, _FIRST_SEASONS = 256, 32  # steps; and seasons, if those are longer
_SHORTEST_WINDOW = 64
_WARM_UP = 128  # steps in which tangents align, or a quarter of the transient if that is more

_deepening = threading.RLock()

_LIVE = Due(Flag.DONE, 0)
_PLAIN = Due(Flag.DONE | Flag.WAITING | Flag.WATCHED, 0)
_WATCHED = _PLAIN._replace(value=Flag.WATCHED)


def _flagged(flag: Flag) -> Due:
    return Due(Flag.DONE | flag, flag)


class Pipeline:
    """`extras` adds `last`, the final state, and a cycle's `point` and `phase` to the results."""

    runner: Runner
    _deeper: dict[tuple[int, int, int], Pipeline]

    def __init__(
        self,
        selection: Selection,
        transient: int | None = None,
        steps: int | None = None,
        early_exit: bool = True,
        max_steps: int | None = None,
        max_period: int | None = None,
        *,
        extras: bool = False,
        seasons: int = SEASONS,
        second_run: int = SECOND_RUN,
    ) -> None:
        self.selection, self.problem, self.extras = selection, selection.problem, extras
        model, self.season = self.problem.model, self.problem.model._season
        self.transient, self.steps = run_length(
            max(TRANSIENT, min(seasons * self.season, 10**9)) if transient is None else transient,
            max(STEPS, min(seasons * self.season, 10**9)) if steps is None else steps,
        )
        self.early_exit, self.max_period = bool(early_exit), max_period
        if max_period is not None:
            self.max_period = whole_number("max_period", max_period, 1, LONGEST_PERIOD)
        longest = min(second_run * self.steps, 2 * 10**9 - self.transient - self.steps)
        self.max_steps = (
            longest
            if max_steps in (None, longest)
            else whole_number("max_steps", max_steps, self.steps, 10**8)
        )
        # A measure that has declared no kind is owed exactly the steps that were asked for.
        declared = all(measure.written.kind for measure in selection.own)
        self.adaptive = self.early_exit and declared and self.steps >= SHORTEST_ADAPTIVE_RUN
        self.retires = self.adaptive and selection.needs_spectrum and model._repeats
        # Tapered weights need tangents that are read at every step, and a second exponent.
        size = self.problem.size
        self.watches = self.retires and min(size, 2) <= selection.carried and size <= SMALL
        self.examined = self.retires or selection.classified
        self.extends = self.adaptive and selection.classified and self.max_steps > self.steps

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("runner", "stages", "_backend", "_deeper")
        }

    def describe(self) -> dict[str, Any]:
        names = ("transient", "steps", "early_exit", "max_steps")
        lags = {"max_period": self.short_period, "long_period": self.long_period}
        return {name: getattr(self, name) for name in names} | self.selection.describe() | lags

    @property
    def short_period(self) -> int:
        """The longest lag that every cell is searched for, in seasons."""
        return self.max_period or MAX_PERIOD

    @property
    def long_period(self) -> int:
        """The longest lag that any cell is searched for, in seasons."""
        if self.max_period or self.problem.model._takes_key:
            return self.short_period
        # A longer cycle could not be told from the run.
        return max(min(LONG_PERIOD, (self.transient + self.steps) // (4 * self.season)), MAX_PERIOD)

    @property
    def period_dtype(self) -> type[np.signedinteger]:
        return np.int16 if self.long_period * self.season <= LONGEST_PERIOD else np.int32

    def prepare(self, backend: Backend, cells: int, in_turn: bool = False) -> None:
        problem, selection = self.problem.for_any_axes(), self.selection
        measures = selection.measures(with_extent=self.examined)
        count = selection.carried * selection.needs_spectrum
        on_cycle = tuple(m for m in measures if m.kind and m.name != "lyapunov")
        self.stages: dict[str, Any] = {
            "solve": stages.Solve(problem, on_cycle),  # the slowest to compile goes first
            "run": stages.Run(problem, measures, count),
            "look": stages.Look(problem, on_cycle, self.watches),
            "label": stages.Label(problem, measures, "persists" in selection.names),
            "settle": stages.Settle(
                problem, (EXTENT,) if self.examined or problem.model.logarithmic else ()
            ),
            "probe": stages.Probe(problem),
        }
        key: Any = (
            problem.dynamics,
            measures,
            self.examined,
            self.period_dtype,
            "persists" in selection.names,
        )
        shapes = cached(("state", key), lambda: _shapes(self.problem, *key[1:]))
        alone = any(measure.calls_out for measure in selection.own)
        self.runner = Runner(self.problem, shapes, backend, cells, in_turn=in_turn, alone=alone)
        run, look = self._run_settings(Schedule.of(0, 1), False), self._look_settings(1)
        wanted = {"solve": look, "run": run, "look": look, "label": look, "settle": run}
        unused = [] if self.examined else ["solve", "look"]
        unused += [] if self.transient else ["settle"]
        self._backend, self._deeper = backend, {}
        self.runner.prepare(
            (self.stages[name], settings) for name, settings in wanted.items() if name not in unused
        )

    @property
    def written(self) -> Written:
        return Written(self.problem, self.selection.own)

    def batch(self) -> int:
        return self.runner.capacity

    def __call__(self, cells: Cells) -> Results:
        return self.runner.run(cells, self.script)

    def script(self, pool: Pool) -> Results:
        self._measured_run(pool, self._transient(pool), self.transient, self.steps)
        undecided = self._label(pool, pool.everyone())
        if self.extends and undecided.cells:
            end, warm_up = self.transient + self.steps, min(self.steps // 4, _WARM_UP)
            self._advance(pool, "run", Schedule.of(end, warm_up, 1), undecided, warm=True)
            self._measured_run(pool, undecided, end + warm_up, self.max_steps)
            self._label(pool, undecided)
        results = {
            name.removeprefix(OWN): v
            for name, v in sorted(
                pool.fetch("results").items(), key=lambda item: item[0].startswith(OWN)
            )
        }
        if self.selection.completes_dimension:
            self._complete_dimension(pool, results)
        if self.extras:
            cycle = pool.fetch("cycle")
            results |= {"last": pool.fetch("orbit").x, "point": cycle.point, "phase": cycle.phase}
            results["arrival"] = cycle.phase
        return results

    def _complete_dimension(self, pool: Pool, results: Results) -> None:
        """Run again, with more exponents, the cells whose sum of them is not yet negative."""
        regime, dimension, size = results["regime"], results["kaplan_yorke"], self.problem.size
        spread = np.isin(regime, (Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.HYPERCHAOTIC))
        ran_on = results["steps_run"] > self.transient + self.steps
        count = self.selection.carried
        while count < size and (wanting := spread & np.isnan(dimension)).any():
            count, cells = min(2 * count, size), pool.fetch("cell")
            for which, steps in (
                (wanting & ~ran_on, self.steps),
                (wanting & ran_on, self.max_steps),
            ):
                if which.any():
                    transient = int(results["steps_run"][which].max()) - steps
                    found = self._spectra(count, max(transient, self.transient), steps)(
                        take(cells, which)
                    )
                    spectra = Spectrum(found["lyapunov"], found["lyapunov_error"])
                    circle = regime[which] == Regime.QUASIPERIODIC
                    dimension[which] = dimension_of(spectra, circle, steps, size)

    def _spectra(self, count: int, transient: int, steps: int) -> Pipeline:
        """For exponents alone, which compiles far sooner than labels do."""
        with _deepening:
            if (key := (count, transient, steps)) not in self._deeper:
                deeper = Pipeline(
                    Selection(self.problem, "lyapunov", count), transient, steps, False
                )
                deeper.prepare(self._backend, self.runner.capacity)
                self._deeper[key] = deeper
            return self._deeper[key]

    def _transient(self, pool: Pool) -> Queue:
        """The cells that are left when it is over."""
        warm_up = max(min(self.transient, _WARM_UP), self.transient // 4)
        settled, everyone = self.transient - warm_up, pool.everyone()
        if not self.retires:
            self._advance(pool, "settle", Schedule.of(0, settled, 1), everyone)
            self._advance(pool, "run", Schedule.of(settled, warm_up, 1), everyone)
            return everyone
        live, plain, watched = everyone, everyone, everyone._replace(last=0)
        for begin, end in itertools.pairwise(
            [*_window_edges(settled, self.season), self.transient]
        ):
            steps, is_warm_up = end - begin, begin == settled
            tapered = Schedule.of(begin, steps, 1, tapered=True)
            if is_warm_up:
                self._advance(pool, "run", tapered, live)
            else:
                self._advance(pool, "settle", Schedule.of(begin, steps, 4), plain)
                self._advance(pool, "run", tapered, watched)
            if steps >= max(_SHORTEST_WINDOW, 4 * self.season):
                longest = min(self.short_period, steps // (2 * self.season))
                self._look(
                    pool, self._look_settings(longest, early=True, measured=is_warm_up), live
                )
                plain, watched, live = pool.sort(live, _PLAIN, _WATCHED)
        return pool.sort(everyone, _LIVE).left

    def _measured_run(self, pool: Pool, cells: Queue, begin: int, steps: int) -> None:
        self._advance(pool, "run", Schedule.of(begin, steps), cells, warm=begin > 0)
        if self.examined and cells.cells:
            self._look(pool, self._look_settings(self.short_period), cells)
            if self.long_period > self.short_period:
                contracting = pool.sort(cells, _flagged(Flag.CONTRACTING)).left
                self._look(pool, self._look_settings(self.long_period, again=True), contracting)

    def _advance(
        self, pool: Pool, stage: str, schedule: Schedule, cells: Queue, warm: bool = False
    ) -> None:
        if schedule.edges[0] < schedule.edges[-1]:
            pool.apply(
                self.stages[stage], self._run_settings(schedule, warm), cells, schedule.edges
            )

    def _look(self, pool: Pool, settings: LookSettings, cells: Queue) -> None:
        pool.apply(self.stages["look"], settings, cells)
        for _ in range(1 if settings.early or settings.again else MOST_LAGS):
            cells = pool.sort(cells, _flagged(Flag.SHORT_LAG), _flagged(Flag.LONG_LAG)).both
            pool.apply(self.stages["solve"], settings, cells)

    def _label(self, pool: Pool, cells: Queue) -> Queue:
        """Gives the cells that are undecided."""
        settings = self._look_settings(1)
        pool.apply(self.stages["label"], settings, cells)
        doubtful, _, undecided = pool.sort(cells, _flagged(Flag.PROBE), _LIVE)
        if not doubtful.cells:
            return undecided
        pool.apply(self.stages["probe"], settings, doubtful)
        pool.apply(self.stages["label"], settings, doubtful)
        return pool.sort(undecided, _LIVE).left

    def _run_settings(self, schedule: Schedule, warm: bool) -> RunSettings:
        tapered = schedule.tapered if self.watches else None
        return RunSettings(
            Schedule(self.problem.integers(schedule.edges), tapered), np.asarray(warm)
        )

    def _look_settings(
        self, longest: int, *, early: bool = False, again: bool = False, measured: bool = True
    ) -> LookSettings:
        numbers = self.problem.integers(longest), np.asarray(self.steps, self.problem.dtype)
        return LookSettings(*numbers, *map(np.asarray, (early, again, measured, self.adaptive)))


def _window_edges(end: int, season: int) -> list[int]:
    """Windows double in length every second time; the last takes what is left."""
    edges, first = [0], max(_FIRST_WINDOW, _FIRST_SEASONS * season)
    for number in itertools.count():
        length = first << max(number - 1, 0) // 2
        if edges[-1] + 1.5 * length > end:
            return [*edges, end] if end else edges
        edges.append(edges[-1] + length)
    raise AssertionError


def _shapes(
    problem: Problem, measures: tuple[Measure, ...], examined: bool, period: Any, persistence: bool
) -> CellState:
    """The shapes and dtypes of a cell's state."""

    def measured(inputs: Any, x: jax.Array, t: jax.Array) -> Any:
        step = Step(System(problem.dynamics, inputs), x, t, t, t, x[0])
        tallies = running.started(measures, step)
        return tallies, running.finished(measures, tallies, step)

    def of(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    with precision(problem.dtype):
        tallies, values = jax.eval_shape(measured, *problem.dynamics.example)
    real, whole, truth = of(problem.dtype), of(problem.dynamics.integer), of(bool)
    state = of(problem.dtype, problem.size)
    results = {name: value for name, value in values.items() if name.startswith(OWN)}
    results["steps_run"] = of(np.int32)
    if "lyapunov" in values:
        results["lyapunov"], results["lyapunov_error"] = values["lyapunov"]
    if "mean" in values:
        results |= dict.fromkeys(("mean", "minimum", "maximum"), state)
    shapes = CellState(
        extent=tallies.pop(EXTENT.name, None), tallies=tallies, values=values, flags=of(np.int32)
    )
    shapes = shapes._replace(limits=Limits(truth, truth, truth), results=results)
    if not examined:
        return shapes
    results |= {
        "regime": of(np.int8),
        "reason": of(np.int8),
        "period": of(period),
        "kaplan_yorke": real,
    }
    results |= {"persists": of(bool, problem.size)} if persistence else {}
    return shapes._replace(
        cycle=Cycle(state, whole, whole, whole, truth, truth, truth, truth, truth, truth),
        recurrence=Recurrence(state, whole, state, real, real, whole, whole),
        earlier=values,
    )
