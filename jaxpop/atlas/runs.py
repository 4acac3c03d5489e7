"""Runs the cells of a tile, each for as long as it needs.

Between kernels the cells that are still running are packed together on the host. A kernel takes any
number of cells, so nothing recompiles.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.checks import run_length, whole_number
from jaxpop.engine import driver
from jaxpop.engine.driver import Orbit
from jaxpop.engine.kernel import concatenate, take
from jaxpop.engine.problem import Cell
from jaxpop.measures.glance import WINDOW, Glance
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.on_cycle import exact_spectrum
from jaxpop.measures.programs import Evidence, Programs
from jaxpop.measures.survey import Survey
from jaxpop.regimes import Regime

TRANSIENT, STEPS = 4000, 4000
SHORTEST_ADAPTIVE_RUN = 256  # fewer measured steps are taken as a request for just those steps
_FIRST_LOOK = 256

Values = dict[str, np.ndarray]


class Runs:
    """Besides the survey's variables it gives `last`, the final state, and a cycle's `point` and
    `phase`."""

    def __init__(
        self,
        survey: Survey,
        transient: int,
        steps: int,
        early_exit: bool = True,
        max_steps: int | None = None,
        *,
        serial: bool = False,
    ) -> None:
        self.survey, self.problem = survey, survey.problem
        self.programs = Programs(survey, serial=serial)
        self.transient, self.steps = run_length(transient, steps)
        self.early_exit = bool(early_exit)
        longest = min(4 * self.steps, 2 * 10**9 - self.transient - self.steps)
        self.max_steps = (
            longest
            if max_steps is None
            else whole_number("max_steps", max_steps, self.steps, 10**8)
        )
        model = self.problem.model
        # A user's measure is owed exactly the steps that were asked for.
        self.adaptive = self.early_exit and not survey.own and self.steps >= SHORTEST_ADAPTIVE_RUN
        self.extends = (
            self.adaptive and survey.judged and self.max_steps > self.steps and not model._takes_key
        )
        driven = model._takes_time or model._takes_key
        retires = self.adaptive and survey.needs_spectrum and not driven
        self.looks = _look_times(self.transient, self.steps) if retires else []

    def describe(self) -> dict[str, Any]:
        settings = ("transient", "steps", "early_exit", "max_steps")
        return {**{name: getattr(self, name) for name in settings}, **self.survey.describe()}

    def batch(self) -> int:
        return self.programs.measuring().tuning.batch

    def prepare(self) -> None:
        programs = self.programs
        if self.survey.judged:  # the slowest to compile goes first
            programs.kernel(programs.judging())
        programs.kernel(programs.measuring())
        if self.looks:
            programs.kernel(programs.settling())

    def __call__(self, cells: Cell, starts: np.ndarray | None = None) -> Values:
        orbits = driver.start_orbits(self.problem.starts(cells) if starts is None else starts)
        cells = self.programs.problem.adopt(cells, self.problem)
        results, running, time = self._blank(len(orbits.x)), np.arange(len(orbits.x)), 0
        for look in self.looks:
            settle = self.programs.kernel(self.programs.settling())
            orbits, failed, glances = settle(
                self.programs.settling_times(time, look), (cells, orbits)
            )
            time, (ended, parts) = look, self._retire(cells, orbits, failed, glances, look)
            for which, part in zip(ended, parts, strict=True):
                _put(results, running[which], part)
            kept = np.ones(len(running), bool)
            kept[np.concatenate(ended)] = False
            running, cells, orbits = take((running, cells, orbits), kept)
            if not running.size:
                return results
        orbits, values = self._measure(cells, orbits, time, self.transient, self.steps)
        _put(results, running, values)
        if self.extends and (again := values["undecided"]).any():
            time = self.transient + self.steps
            warm_up = min(self.steps // 4, 128)
            cells, orbits = take((cells, orbits), again)
            values = self._measure(cells, orbits, time, time + warm_up, self.max_steps)[1]
            _put(results, running[again], values)
        return results

    def _blank(self, count: int) -> Values:
        size, exponents = self.problem.size, self.survey.exponents
        shapes = dict.fromkeys(("mean", "minimum", "maximum", "last", "point"), (count, size))
        shapes |= dict.fromkeys(("lyapunov", "lyapunov_error"), (count, exponents))
        results: Values = {
            name: np.full(shape, np.nan, self.problem.dtype) for name, shape in shapes.items()
        }
        results["kaplan_yorke"] = np.full(count, np.nan, self.problem.dtype)
        results |= {
            name: np.zeros(count, int) for name in ("regime", "period", "phase", "steps_run")
        }
        own = self.survey.own_shapes.items()
        return results | {name: np.zeros((count, *value.shape), value.dtype) for name, value in own}

    def _retire(
        self, cells: Cell, orbits: Orbit, failed: Any, glances: Glance, time: int
    ) -> tuple[list[np.ndarray], list[Mapping[str, Any]]]:
        """The cells that have failed and those on cycles, with their values."""
        infeasible, lost = failed[0], np.flatnonzero(failed[0] | failed[1])
        regime = np.where(infeasible[lost], Regime.INFEASIBLE, Regime.DIVERGED)
        ended, values = [lost], [{"regime": regime, "steps_run": time}]
        lags = np.where(failed[0] | failed[1], 0, glances.lag)
        for shortest, longest in ((1, 8), (9, self.survey.max_period)):
            chosen = _by_lag(lags, (lags >= shortest) & (lags <= longest))
            if not chosen.size:
                continue
            seen = take(glances, chosen)
            unknown = np.zeros((len(chosen), self.survey.exponents), self.problem.dtype)
            evidence = Evidence(
                take(cells, chosen), seen.orbit, Spectrum(unknown, unknown + np.inf), seen.extent
            )
            found = self._judge(
                evidence, time + WINDOW, WINDOW, min(longest, self.survey.max_period), early=True
            )
            found |= {"last": found["point"], "steps_run": np.full(len(chosen), time + WINDOW)}
            ended.append(chosen[found["exact"]])
            values.append(take(found, found["exact"]))
        return ended, values  # type: ignore[return-value]

    def _measure(
        self, cells: Cell, orbits: Orbit, since: int, transient: int, steps: int
    ) -> tuple[Orbit, Values]:
        programs, survey = self.programs, self.survey
        measure = programs.kernel(programs.measuring())
        orbits, failed, measured = measure(
            programs.measuring_times(since, transient, steps), (cells, orbits)
        )
        values: Values = {}
        if survey.judged:
            evidence = Evidence(cells, orbits, measured["lyapunov"], measured["extent"])
            values = self._judge_in_two_passes(evidence, transient + steps, steps)
        numbers = {}
        if survey.needs_spectrum:
            numbers = dict(zip(("lyapunov", "lyapunov_error"), measured["lyapunov"], strict=True))
        if survey.needs_extent:
            extent = measured["extent"]
            numbers |= dict(
                mean=extent.mean,
                minimum=np.minimum.reduce(list(extent.lows.swapaxes(0, 1))),
                maximum=np.maximum.reduce(list(extent.highs.swapaxes(0, 1))),
            )
        for name, array in numbers.items():
            if self.adaptive and survey.judged:
                array[values["exact"]] = values[name][values["exact"]]
            array[failed[0] | failed[1]] = np.nan
        own = {name: measured[f"own {name}"] for name in survey.own_shapes}
        ending = {"last": orbits.x, "steps_run": np.full(len(orbits.x), transient + steps)}
        return orbits, values | numbers | ending | own

    def _judge_in_two_passes(self, evidence: Evidence, end: int, steps: int) -> Values:
        """One cell's Newton iterations hold up its whole group, so those cells go together."""
        judge = functools.partial(self._judge, end=end, steps=steps, longest=self.survey.max_period)
        if len(evidence.orbit.x) <= self.programs.judging().tuning.width:
            return judge(evidence)
        values = judge(evidence, solve=False)
        if (again := _by_lag(values["proposed"], values["proposed"] > 0)).size:
            _put(values, again, judge(take(evidence, again)))
        return values

    def _judge(
        self,
        evidence: Evidence,
        end: int,
        steps: int,
        longest: int,
        *,
        early: bool = False,
        solve: bool = True,
    ) -> Values:
        """The labels; and a cycle's own values, where `exact`."""
        judge, parts = self.programs.kernel(self.programs.judging()), []
        for verdict, turn in judge.batches(
            self.programs.judging_times(end, steps, longest, early=early, solve=solve), evidence
        ):
            cyclic = np.flatnonzero(turn.period * self.adaptive)
            spectrum, trusted = exact_spectrum(take(turn, cyclic), self.survey.exponents)
            part = {
                name: getattr(turn, name)
                for name in ("point", "phase", "mean", "minimum", "maximum")
            }
            part["exact"] = np.zeros(len(turn.period), bool)
            part["exact"][cyclic] = trusted
            for name, array in zip(("lyapunov", "lyapunov_error"), spectrum, strict=True):
                part[name] = np.zeros((len(turn.period), self.survey.exponents))
                part[name][cyclic] = array
            parts.append(verdict._asdict() | part)
        return concatenate(parts)


def _look_times(transient: int, steps: int) -> list[int]:
    """Ever further apart, up to where the tangents start to warm up."""
    last = int(driver.schedule(transient, steps)[0])
    earlier = (_FIRST_LOOK * 3**power for power in range(15))
    return [*(time for time in earlier if 2 * time <= last), last] if last else []


def _by_lag(lags: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The wanted cells, in an order in which those of a group end together."""
    chosen = np.flatnonzero(wanted)
    return chosen[np.argsort(lags[chosen].astype(np.int16), kind="stable")]


def _put(results: Values, where: np.ndarray, values: Mapping[str, Any]) -> None:
    for name in results.keys() & values.keys():
        target, value = results[name], np.asarray(values[name], results[name].dtype)
        if target.ndim > 1:  # as one item per cell, which NumPy scatters several times faster
            row = np.dtype((np.void, target[0].nbytes))
            target = target.reshape(len(target), -1).view(row)[:, 0]
            value = (
                np.ascontiguousarray(value)
                .reshape(len(where), target.itemsize // value.itemsize)
                .view(row)[:, 0]
            )
        target[where] = value
