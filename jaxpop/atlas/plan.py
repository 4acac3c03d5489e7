"""A cell's way through a sweep, as one table: which stage runs, for which cells, and how."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.atlas import labelling, stages
from jaxpop.atlas.flags import Flag
from jaxpop.atlas.shapes import SHAPE_ROWS
from jaxpop.atlas.stages import LookSettings, RunSettings
from jaxpop.checks import run_length, whole_number
from jaxpop.classify.cycles import MOST_LAGS
from jaxpop.engine.solve.linalg import SMALL
from jaxpop.engine.stage import EVERYONE, Due, Row, Stage
from jaxpop.measures.running import SEGMENTS, Schedule
from jaxpop.measures.selection import Selection

TRANSIENT, STEPS = 4000, 4000
SEASONS = 1000  # that a forced model's transient and run each cover by default, at the least
# Times `steps`. Under noise an exponent's error falls only as the root of the run's length.
SECOND_RUN, NOISY_SECOND_RUN = 4, 16
# Times `transient` and `steps`, for an orbit that is too slow to be judged by the second run.
LAST_TRANSIENT, LAST_RUN, LONGEST_LAST_RUN = 16, 64, 10**8
MAX_PERIOD, LONG_PERIOD = 64, 1024  # by default; the longer is for contracting cells alone
LONGEST_PERIOD = 2**15 - 1
SHORTEST_ADAPTIVE_RUN = 256  # fewer measured steps are taken as a request for just those steps
_FIRST_WINDOW, _FIRST_SEASONS = 256, 32  # steps; and seasons, if those are longer
_SHORTEST_WINDOW = 64
_WARM_UP = 128  # steps in which tangents align, or a quarter of the transient if that is more


def _cells(having: int = 0, lacking: int = 0) -> Due:
    """Of those that are not done."""
    return Due(Flag.DONE | having | lacking, having)


class _Stages(NamedTuple):
    settle: Stage
    begin: Stage
    run: Stage
    tapered_run: Stage
    end: Stage
    look: Stage
    solve: Stage
    label: Stage
    probe: Stage
    reinvade: Stage


class SweepPlan:
    def __init__(
        self,
        selection: Selection,
        transient: int | None = None,
        steps: int | None = None,
        early_exit: bool = True,
        max_steps: int | None = None,
        max_period: int | None = None,
        *,
        seasons: int = SEASONS,
        second_run: int = SECOND_RUN,
        long_period: int | None = None,
    ) -> None:
        self.selection, self.problem = selection, selection.problem
        model, self.season = self.problem.model, self.problem.model._season
        self.transient, self.steps = run_length(
            max(TRANSIENT, min(seasons * self.season, 10**9)) if transient is None else transient,
            max(STEPS, min(seasons * self.season, 10**9)) if steps is None else steps,
        )
        self.early_exit, self.max_period = bool(early_exit), max_period
        self._long_period = long_period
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
        # An orbit that is rounded onto a kink has the exponents of a cycle, not of its own slopes.
        kinks = selection.needs_spectrum and self.problem.dynamics.traits.has_switches
        self.examined = self.retires or selection.classified or kinks
        self.extends = self.adaptive and selection.classified and self.max_steps > self.steps

    def describe(self) -> dict[str, object]:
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
        if self.problem.model._takes_key:
            return self.short_period
        if self._long_period or self.max_period:
            return self._long_period or self.short_period
        # A longer cycle could not be told from the run.
        return max(min(LONG_PERIOD, (self.transient + self.steps) // (4 * self.season)), MAX_PERIOD)

    @property
    def period_dtype(self) -> type[np.signedinteger]:
        return np.int16 if self.long_period * self.season <= LONGEST_PERIOD else np.int32

    def for_slow_orbits(self) -> SweepPlan | None:
        """The plan by which they are run again from their start, if they are."""
        transient, steps = LAST_TRANSIENT * self.transient, LAST_RUN * self.steps
        if not (self.extends and self.retires) or max(transient, steps) > LONGEST_LAST_RUN:
            return None
        fitting = np.iinfo(self.period_dtype).max // self.season
        lags = min(steps // (SEGMENTS * self.season), fitting, LONGEST_PERIOD)
        longest = max(self.long_period, 0 if self.max_period else lags)
        return SweepPlan(
            self.selection, transient, steps, True, steps, self.max_period, long_period=longest
        )

    def rows(self) -> Iterator[Row]:
        selection = self.selection
        measures = selection.measures(with_extent=self.examined)
        how = measures, selection.carried * selection.needs_spectrum
        on_cycle = tuple(m for m in measures if m.kind and m.name != "lyapunov")
        s = _Stages(
            stages.Settle(),
            stages.Begin(*how),
            stages.Run(*how),
            stages.Run(*how),
            stages.End(*how),
            stages.Look(self.watches),
            stages.Solve(on_cycle, how[1]),
            labelling.Label(tuple(measure.name for measure in on_cycle)),
            labelling.Probe(),
            labelling.Reinvade(),
        )
        yield from self._transient(s)
        yield from self._measured(s, self.transient, self.steps, EVERYONE)
        if self.extends:
            end, warm_up = self.transient + self.steps, min(self.steps // 4, _WARM_UP)
            yield from self._run(s, _cells(), Schedule.of(end, warm_up, 1))[:2]
            yield from self._measured(s, end + warm_up, self.max_steps, _cells())
        yield from (row for name, row in SHAPE_ROWS.items() if name in selection.names)

    def _transient(self, s: _Stages) -> Iterator[Row]:
        """Windows, after each of which a cell may be done. The last lets tangents align."""
        warm_up = max(min(self.transient, _WARM_UP), self.transient // 4)
        settled, live = self.transient - warm_up, _cells(lacking=Flag.WAITING)
        if not self.retires:
            yield from self._settle(s, EVERYONE, Schedule.of(0, settled, 1))
            yield from self._run(s, EVERYONE, Schedule.of(settled, warm_up, 1))[:2]
            return
        for begin, end in itertools.pairwise(
            [*_window_edges(settled, self.season), self.transient]
        ):
            steps, is_last = end - begin, begin == settled
            tapered = Schedule.of(begin, steps, 1, tapered=True)
            if not is_last:
                plain = _cells(lacking=Flag.WAITING | Flag.WATCHED)
                yield from self._settle(s, plain, Schedule.of(begin, steps, 4))
            yield from self._run(
                s, live if is_last else _cells(Flag.WATCHED, Flag.WAITING), tapered
            )
            if steps >= max(_SHORTEST_WINDOW, 4 * self.season):
                longest = min(self.short_period, steps // (2 * self.season))
                yield from self._look(s, live, self._looking(longest, early=True, measured=is_last))

    def _measured(self, s: _Stages, begin: int, steps: int, labelled: Due) -> Iterator[Row]:
        """A run of the cells that are not done. Afterwards only undecided ones are not."""
        yield from self._run(s, _cells(), Schedule.of(begin, steps), warm=begin > 0)
        if self.examined:
            yield from self._look(s, _cells(), self._looking(self.short_period))
        if self.examined and self.long_period > self.short_period:
            yield from self._look(
                s, _cells(Flag.CONTRACTING), self._looking(self.long_period, again=True)
            )
        yield Row(s.label, labelled, self._looking(1))
        if self.selection.needs_spectrum:
            yield Row(s.probe, _cells(Flag.PROBE), None)
            if self.examined:
                yield Row(s.reinvade, _cells(Flag.FAINT), self.problem.integers(begin + steps))
            yield Row(s.label, _cells(Flag.RELABEL), self._looking(1))

    def _settle(self, s: _Stages, due: Due, schedule: Schedule) -> list[Row]:
        settings = Schedule(self.problem.integers(schedule.edges), None)
        return [Row(s.settle, due, settings, schedule.edges)] * bool(np.ptp(schedule.edges))

    def _run(self, s: _Stages, due: Due, schedule: Schedule, warm: bool = False) -> list[Row]:
        edges, tapered = self.problem.integers(schedule.edges), self.watches and schedule.tapered
        settings = RunSettings(
            Schedule(edges, np.asarray(tapered) if self.watches else None), np.asarray(warm)
        )
        run = (
            s.tapered_run if tapered else s.run,
            due,
            Schedule(edges, settings.schedule.tapered if tapered else None),
        )
        rows = [Row(s.begin, due, settings), Row(*run, schedule.edges), Row(s.end, due, settings)]
        return rows if np.ptp(edges) else []

    def _look(self, s: _Stages, due: Due, settings: LookSettings) -> Iterator[Row]:
        yield Row(s.look, due, settings)
        for _ in range(1 if settings.early or settings.again else MOST_LAGS):
            yield Row(s.solve, _cells(Flag.SHORT_LAG), settings)
            yield Row(s.solve, _cells(Flag.LONG_LAG), settings)

    def _looking(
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
