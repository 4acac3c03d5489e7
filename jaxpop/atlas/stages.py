"""What can happen to a cell in a sweep. `pipeline` puts these stages in order."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.classify import circles, cycles, limits, regimes
from jaxpop.classify.evidence import Evidence
from jaxpop.classify.recurrence import find_recurrence, season
from jaxpop.classify.tolerances import WORTH_LONG_LAGS
from jaxpop.engine.backend.compile import Shared
from jaxpop.engine.backend.tuning import Workload
from jaxpop.engine.iterate import choose
from jaxpop.engine.problem import Problem
from jaxpop.engine.solve.linalg import SMALL, WITHOUT_LIBRARY
from jaxpop.engine.state import CellState
from jaxpop.engine.system import Step, System
from jaxpop.measures import running
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.interface import Measure
from jaxpop.measures.own import OWN
from jaxpop.regimes import Regime

_SHORT_LAG = 8  # seasons; a group waits for its longest lag, so the short ones go apart
_PATIENCE = (
    0.4  # of the steps asked for: a circle that takes longer to converge is cheaper run in full
)

Changes = dict[str, Any]


class Flag(IntEnum):
    DONE = 1  # it needs no more steps
    WATCHED = 2  # it may be on a circle, so its next window is measured
    WARM = 4  # its last window was
    IRREGULAR = 8  # it is known to be on no circle
    CIRCLE = 16
    SHORT_LAG = 32  # it has a lag for Newton's method to try
    LONG_LAG = 64
    CONTRACTING = 128  # it has a negative exponent but no cycle, so longer lags are worth trying
    PROBE = 256  # it may be heading for zero or infinity
    PROBED = 512
    WAITING = 1024  # it has settled on a circle, and skips to the measured run
    DOUBTFUL = 2048  # if it is called a circle, a longer run may show more


def _has(flags: Array, flag: Flag) -> Array:
    return flags & flag.value != 0


def _with(flags: Array, **states: Any) -> Array:
    for name, state in states.items():
        flags = flags & ~Flag[name].value | jnp.where(state, Flag[name].value, 0)
    return flags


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


@dataclass(frozen=True)
class CellStage:
    problem: Problem

    def system(self, shared: Shared, state: CellState) -> System:
        return self.problem.system(shared.constants, state.cell)

    @property
    def workload(self) -> Workload:
        return self.work()

    def work(self, vectors: int = 0, busiest: bool = False) -> Workload:
        return Workload(self.problem.size, vectors, self.problem.model._takes_key, busiest)

    def brief_work(self) -> Workload:
        """Of a stage that takes one Jacobian, which counts only if it is small or very large."""
        size = self.problem.size
        return self.work(0 if SMALL < size <= WITHOUT_LIBRARY else size)

    def evidence(self, shared: Shared, state: CellState) -> Evidence:
        regular = state.flags is not None and _has(state.flags, Flag.CIRCLE)
        system, orbit = self.system(shared, state), state.orbit
        extent = state.extent and EXTENT.finish(
            state.extent, Step(system, orbit.x, orbit.t, orbit.steps)
        )
        facts = orbit, extent, state.values.get("lyapunov"), state.cycle, state.limits
        return Evidence(system, state.cell, *facts, regular)


@dataclass(frozen=True)
class Settle(CellStage):
    """Steps of the transient, with at most their extent measured."""

    measures: tuple[Measure, ...] = ()
    reads = ("cell", "extent", "orbit")

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        system, stretch = self.system(shared, state), (shared.since, shared.until)
        orbit, tallies, _ = running.run(
            system,
            state.orbit,
            self.measures,
            {EXTENT.name: state.extent} if self.measures else {},
            shared.settings.schedule,
            False,
            stretch,
            shared.block,
        )
        return {"orbit": orbit} | tallies


@dataclass(frozen=True)
class Run(CellStage):
    """Steps along which every measure is taken."""

    measures: tuple[Measure, ...]
    exponents: int
    reads = ("cell", "extent", "orbit", "tallies", "flags")

    @property
    def workload(self) -> Workload:
        return self.work(self.exponents, busiest=True)

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        system, stretch = self.system(shared, state), (shared.since, shared.until)
        warm = shared.settings.warm | _has(state.flags, Flag.WARM)
        tallies = state.tallies | ({EXTENT.name: state.extent} if state.extent else {})
        orbit, tallies, values = running.run(
            system,
            state.orbit,
            self.measures,
            tallies,
            shared.settings.schedule,
            warm,
            stretch,
            shared.block,
        )
        extent = tallies.pop(EXTENT.name, None)
        return {"extent": extent, "orbit": orbit, "tallies": tallies, "values": values}


def _lag_flags(system: System, lag: Array) -> dict[str, Array]:
    is_long = lag > _SHORT_LAG * season(system)
    return {"SHORT_LAG": (lag > 0) & ~is_long, "LONG_LAG": is_long}


@dataclass(frozen=True)
class Look(CellStage):
    """After a run: has the orbit failed, is it on a circle, does it nearly repeat?"""

    measures: tuple[Measure, ...]
    watches: bool  # for circles
    reads = ("cell", "extent", "orbit", "values", "flags", "cycle", "earlier")

    @property
    def workload(self) -> Workload:
        return self.brief_work()

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        seen, flags, settings = self.evidence(shared, state), state.flags, shared.settings
        system, early = seen.system, settings.early
        recurrence = find_recurrence(
            system, state.orbit, seen.extent, settings.longest, early, shared.block
        )
        failed = regimes.has_failed(seen)
        allowed = jnp.where(failed, 0, cycles.lags_to_try(seen, recurrence, early | settings.again))
        lag = cycles.candidate(system, recurrence, jnp.zeros((), int), allowed)[0]

        watched = _has(flags, Flag.WATCHED) | settings.measured
        own = [measure for measure in self.measures if measure.name.startswith(OWN)]
        values, earlier, steps = state.values, state.earlier, settings.steps
        covered = circles.is_covered(seen, recurrence)
        settled = early & self.watches & watched & _has(flags, Flag.WARM) & ~failed & covered
        settled &= circles.is_circle(seen, recurrence, values, earlier, steps)
        circle = settled & circles.has_converged(recurrence, values, earlier, own, steps)
        doubtful = ~covered | circles.may_be_locked(seen, earlier)
        irregular = _has(flags, Flag.IRREGULAR) | (watched & circles.is_no_circle(seen))
        flags = _with(
            flags,
            DONE=early & (failed | circle),
            CIRCLE=circle,
            WARM=watched,
            WATCHED=(watched | circles.may_be_circle(seen))
            & ~irregular
            & (lag == 0)
            & self.watches,
            IRREGULAR=irregular,
            WAITING=settled & ~circle & system.autonomous & (state.orbit.t > _PATIENCE * steps),
            DOUBTFUL=jnp.where(settings.again, _has(flags, Flag.DOUBTFUL), doubtful & ~early),
            CONTRACTING=(seen.growth[0] < -WORTH_LONG_LAGS) & ~failed,
            PROBED=False,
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


@dataclass(frozen=True)
class Solve(CellStage):
    """Newton's method on the next lag, then one turn of the cycle."""

    measures: tuple[Measure, ...]  # all but the exponents, which come from the multipliers
    reads = ("cell", "extent", "orbit", "values", "flags", "cycle", "recurrence")

    @property
    def workload(self) -> Workload:
        return self.work(self.problem.size)

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        seen, recurrence, settings = self.evidence(shared, state), state.recurrence, shared.settings
        allowed = cycles.lags_to_try(seen, recurrence, settings.early | settings.again)
        lag, tried = cycles.candidate(seen.system, recurrence, state.cycle.tried, allowed)
        cycle, own = cycles.examine(
            seen, recurrence, lag, settings.longest, settings.early, self.measures
        )
        cycle = cycle._replace(tried=tried, exact=cycle.exact & settings.adaptive)
        allowed = jnp.where(cycle.period > 0, 0, allowed)
        flags = _with(
            state.flags,
            DONE=settings.early & cycle.exact,
            CONTRACTING=_has(state.flags, Flag.CONTRACTING) & (cycle.period == 0),
            **_lag_flags(seen.system, cycles.candidate(seen.system, recurrence, tried, allowed)[0]),
        )
        exact = choose(cycle.exact, own, {name: state.values[name] for name in own})
        return {"values": state.values | exact, "flags": flags, "cycle": cycle}


@dataclass(frozen=True)
class Probe(CellStage):
    """For the few orbits that may be heading for zero or infinity."""

    reads = ("cell", "extent", "orbit", "values", "flags")
    is_rare = True

    @property
    def workload(self) -> Workload:
        return self.work(self.problem.size)

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        found = limits.probe(self.evidence(shared, state))
        return {"limits": found, "flags": _with(state.flags, PROBED=True)}


@dataclass(frozen=True)
class Label(CellStage):
    """From all the evidence to the results."""

    measures: tuple[Measure, ...]
    with_persistence: bool
    reads = ("cell", "extent", "orbit", "values", "flags", "cycle", "earlier", "limits")

    @property
    def workload(self) -> Workload:
        return self.brief_work()

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        probed = _has(state.flags, Flag.PROBED)
        state = state._replace(limits=jax.tree.map(lambda found: found & probed, state.limits))
        if state.cycle is not None:
            on_circle = circles.circle_values(state.values, state.earlier, shared.settings.steps)
            state = state._replace(
                values=choose(_has(state.flags, Flag.CIRCLE), on_circle, state.values)
            )
        seen, values = self.evidence(shared, state), state.values
        failed, results = regimes.has_failed(seen), {"steps_run": state.orbit.t}
        undecided, probe = False, seen.spectrum is not None and limits.may_have_underflowed(seen)
        if state.cycle is not None:
            verdict = regimes.classify(seen)
            results |= verdict._asdict()
            doubtful = (verdict.regime == Regime.QUASIPERIODIC.value) & _has(
                state.flags, Flag.DOUBTFUL
            )
            undecided = (results.pop("undecided") | doubtful) & ~_has(state.flags, Flag.DONE)
            probe = (verdict.regime == Regime.UNRESOLVED.value) & limits.needs_probing(seen)
            if self.with_persistence:
                results["persists"] = regimes.persists(seen, verdict.regime, values["range"])
        if "lyapunov" in values:
            lost = failed | state.limits.underflowed
            spectrum = (jnp.where(lost, jnp.nan, part) for part in values["lyapunov"])
            results |= dict(zip(("lyapunov", "lyapunov_error"), spectrum, strict=True))
        if "mean" in values:
            numbers = (
                jnp.where(failed, jnp.nan, self.problem.model._natural(part))
                for part in (values["mean"], *values["range"])
            )
            results |= dict(zip(("mean", "minimum", "maximum"), numbers, strict=True))
        for measure in self.measures:
            if measure.name.startswith(OWN):
                value = values[measure.name]
                missing = jnp.nan if jnp.issubdtype(value.dtype, jnp.inexact) else False
                results[measure.name] = jnp.where(failed, missing, value) if measure.kind else value
        flags = _with(state.flags, PROBE=probe & ~probed)
        flags = _with(flags, DONE=~(undecided | _has(flags, Flag.PROBE)))
        return {"flags": flags, "results": results}
