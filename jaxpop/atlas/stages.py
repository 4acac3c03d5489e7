"""The stages that run a cell of a sweep, and look for its cycle. `plan` puts them in order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.atlas.flags import Flag, has, with_flags
from jaxpop.classify import circles, cycles, regimes
from jaxpop.classify.evidence import Evidence
from jaxpop.classify.recurrence import find_recurrence, season
from jaxpop.classify.tolerances import USUAL_SWING, WORTH_LONG_LAGS
from jaxpop.engine.iterate import choose
from jaxpop.engine.stage import Changes, Shared, Stage
from jaxpop.engine.state import CellState
from jaxpop.engine.system import Step, System
from jaxpop.measures import running
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.interface import Measure
from jaxpop.measures.own import OWN

_SHORT_LAG = 8  # seasons; a group waits for its longest lag, so the short ones go apart
_PATIENCE = (
    0.4  # of the steps asked for: a circle that takes longer to converge is cheaper run in full
)


class RunSettings(NamedTuple):
    schedule: running.Schedule
    warm: Any  # all the cells' tallies are warm, whatever their flags say


class LookSettings(NamedTuple):
    longest: Any  # lag, in seasons
    steps: Any  # that were asked for
    early: Any  # in the transient
    again: Any  # the same run was looked at before, for shorter lags
    measured: Any  # all the cells' latest runs had tangents, whatever their flags say
    adaptive: Any  # a cycle's own values may replace those that were measured


def evidence_of(system: System, state: CellState) -> Evidence:
    orbit, values = state.orbit, state.values
    end = Step(system, orbit.x, orbit.t, orbit.steps)
    return Evidence(
        system,
        state.cell,
        orbit,
        state.extent and EXTENT.finish(state.extent, end),
        values.get("lyapunov"),
        state.cycle,
        state.limits,
        state.absence,
        regular=has(state.flags, Flag.CIRCLE),
        converged=has(state.flags, Flag.CONVERGED),
        mean_spread=values.get("mean_spread"),
    )


def _tallies(state: CellState) -> running.Tallies:
    return (state.tallies or {}) | ({EXTENT.name: state.extent} if state.extent else {})


def _as_changes(tallies: running.Tallies) -> dict[str, object]:
    return {"extent": tallies.pop(EXTENT.name, None), "tallies": tallies}


@dataclass(frozen=True)
class Settle(Stage):
    """Steps of the transient, with at most their extent measured."""

    touches, is_hot = ("cell", "orbit", "extent"), True

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        orbit, schedule, measures = state.orbit, shared.settings, [EXTENT] if state.extent else []
        fresh = running.started(measures, schedule.step(system, orbit.x, shared.since))
        tallies = choose(shared.since == schedule.edges[0], fresh, _tallies(state))
        orbit, tallies = running.advanced(system, orbit, measures, tallies, schedule, shared)
        return {"orbit": orbit} | tallies


@dataclass(frozen=True)
class _Measuring(Stage):
    measures: tuple[Measure, ...]
    exponents: int

    @property
    def reads_parameters(self) -> bool:
        return any(measure.name.startswith(OWN) for measure in self.measures)

    def tangents(self, size: int) -> int:
        return self.exponents


class Begin(_Measuring):
    """Starts the measures of a run."""

    touches = ("cell", "orbit", "extent", "tallies", "flags")

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        schedule, warm = (
            shared.settings.schedule,
            shared.settings.warm | has(state.flags, Flag.WARM),
        )
        return _as_changes(
            running.begun(system, state.orbit.x, self.measures, _tallies(state), schedule, warm)
        )


class Run(_Measuring):
    """Steps along which every measure is taken."""

    touches, is_hot = ("cell", "orbit", "extent", "tallies"), True

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        orbit, tallies = running.advanced(
            system, state.orbit, self.measures, _tallies(state), shared.settings, shared
        )
        return {"orbit": orbit} | _as_changes(tallies)


class End(_Measuring):
    """Gives the measures' values."""

    touches = ("cell", "orbit", "extent", "tallies", "values")

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        schedule = shared.settings.schedule
        step = schedule.step(system, state.orbit.x, schedule.edges[-1])
        return {"values": running.finished(self.measures, _tallies(state), step)}


def _lag_flags(system: System, lag: Array) -> dict[str, Array]:
    is_long = lag > _SHORT_LAG * season(system)
    return {"SHORT_LAG": (lag > 0) & ~is_long, "LONG_LAG": is_long}


@dataclass(frozen=True)
class Look(Stage):
    """After a run: has the orbit failed, is it on a circle, does it nearly repeat?"""

    watches: bool  # for circles
    touches = ("cell", "orbit", "extent", "values", "flags", "cycle", "recurrence", "earlier")

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        seen, flags, settings = evidence_of(system, state), state.flags, shared.settings
        early = settings.early
        recurrence = find_recurrence(
            system, state.orbit, seen.extent, settings.longest, early, shared.block
        )
        failed = regimes.has_failed(seen)
        allowed = jnp.where(failed, 0, cycles.lags_to_try(seen, recurrence, early | settings.again))
        lag = cycles.candidate(system, recurrence, jnp.zeros((), int), allowed)[0]

        watched = has(flags, Flag.WATCHED) | settings.measured
        values, earlier, steps = state.values, state.earlier, settings.steps
        own = [name for name in values if name.startswith(OWN)]
        covered = circles.is_covered(seen, recurrence)
        settled = early & self.watches & watched & has(flags, Flag.WARM) & ~failed & covered
        settled &= circles.is_circle(seen, recurrence, values, earlier, steps)
        circle = settled & circles.has_converged(recurrence, values, earlier, own, steps)
        doubtful = ~covered | circles.may_be_locked(seen, earlier)
        doubtful |= ~seen.converged & (jnp.abs(seen.growth[0]) > USUAL_SWING)
        irregular = has(flags, Flag.IRREGULAR) | (watched & circles.is_no_circle(seen))
        flags = with_flags(
            flags,
            DONE=early & (failed | circle),
            CIRCLE=circle,
            CONVERGED=has(flags, Flag.CONVERGED) | settled,
            WARM=watched,
            WATCHED=(watched | circles.may_be_circle(seen))
            & ~irregular
            & (lag == 0)
            & self.watches,
            IRREGULAR=irregular,
            WAITING=settled
            & ~circle
            & system.traits.autonomous
            & (state.orbit.t > _PATIENCE * steps),
            DOUBTFUL=jnp.where(settings.again, has(flags, Flag.DOUBTFUL), doubtful & ~early),
            CONTRACTING=(seen.growth[0] < -WORTH_LONG_LAGS) & ~failed,
            PROBED=False,
            EXAMINED=False,
            **_lag_flags(system, lag),
        )
        return {
            "flags": flags,
            "cycle": choose(
                settings.again, state.cycle._replace(tried=0), cycles.no_cycle_yet(seen, recurrence)
            ),
            "recurrence": recurrence,
            "earlier": choose(circle, earlier, values),
        }


class Solve(_Measuring):
    """Newton's method on the next lag, then one turn of the cycle for all the other measures."""

    touches = ("cell", "orbit", "extent", "values", "flags", "cycle", "recurrence")
    is_uneven = True

    def tangents(self, size: int) -> int:
        return size

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        seen, recurrence, settings = evidence_of(system, state), state.recurrence, shared.settings
        allowed = cycles.lags_to_try(seen, recurrence, settings.early | settings.again)
        lag, tried = cycles.candidate(system, recurrence, state.cycle.tried, allowed)
        cycle, own = cycles.examine(
            seen, recurrence, lag, settings.longest, settings.early, self.measures
        )
        cycle = cycle._replace(tried=tried, exact=cycle.exact & settings.adaptive)
        allowed = jnp.where(cycle.period > 0, 0, allowed)
        flags = with_flags(
            state.flags,
            DONE=settings.early & cycle.exact,
            CONTRACTING=has(state.flags, Flag.CONTRACTING) & (cycle.period == 0),
            **_lag_flags(system, cycles.candidate(system, recurrence, tried, allowed)[0]),
        )
        exact = choose(cycle.exact, own, {name: state.values[name] for name in own})
        exact["lyapunov"] = choose(cycle.kinked, own["lyapunov"], exact["lyapunov"])
        return {"values": state.values | exact, "flags": flags, "cycle": cycle}
