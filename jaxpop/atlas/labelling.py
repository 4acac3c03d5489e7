"""The stages that give a cell of a sweep its results, and settle what a label still needs."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.atlas.flags import Flag, has, with_flags
from jaxpop.atlas.stages import evidence_of
from jaxpop.classify import absence, circles, limits, regimes
from jaxpop.classify.recurrence import season
from jaxpop.engine.iterate import choose, follow
from jaxpop.engine.stage import Changes, Shared, Stage
from jaxpop.engine.state import CellState, Tree
from jaxpop.engine.system import System
from jaxpop.measures.own import OWN
from jaxpop.regimes import Regime


class Probe(Stage):
    """For the few orbits that may be heading for zero or infinity."""

    touches, is_rare = ("cell", "orbit", "extent", "values", "flags", "limits"), True

    def tangents(self, size: int) -> int:
        return size

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        found = limits.probe(evidence_of(system, state))
        return {"limits": found, "flags": with_flags(state.flags, PROBED=True)}


class Reinvade(Stage):
    """For orbits with entries near zero. Those that only rounding holds up are removed."""

    touches, is_rare = ("cell", "orbit", "extent", "values", "flags", "absence"), True

    def tangents(self, size: int) -> int:
        return size

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        found, orbit = absence.examine(evidence_of(system, state)), state.orbit
        # A cell that stopped early must rejoin the others in the same season.
        late = jnp.where(found.held_up, (shared.settings - orbit.t) % season(system), 0)
        x = follow(system, jnp.where(found.held_up & found.dying, 0, orbit.x), orbit.t, late)[0]
        flags = with_flags(
            state.flags, EXAMINED=True, WARM=has(state.flags, Flag.WARM) & ~found.held_up
        )
        return {"absence": found, "orbit": orbit._replace(x=x, t=orbit.t + late), "flags": flags}


@dataclass(frozen=True)
class Label(Stage):
    """From all the evidence to the results."""

    of_a_kind: tuple[str, ...]  # the user's measures that mean nothing once an orbit has failed
    touches = (
        "cell",
        "orbit",
        "extent",
        "values",
        "flags",
        "cycle",
        "earlier",
        "limits",
        "absence",
        "results",
    )

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        probed, examined = has(state.flags, Flag.PROBED), has(state.flags, Flag.EXAMINED)
        state = state._replace(
            limits=_if_current(probed, state.limits), absence=_if_current(examined, state.absence)
        )
        if state.cycle is not None:
            on_circle = circles.circle_values(state.values, state.earlier, shared.settings.steps)
            state = state._replace(
                values=choose(has(state.flags, Flag.CIRCLE), on_circle, state.values)
            )
        seen, values = evidence_of(system, state), state.values
        failed, results = regimes.has_failed(seen), state.results | {"steps_run": state.orbit.t}
        lost, faint, flags = failed | state.limits.underflowed, jnp.array(False), state.flags
        undecided, probe = False, seen.spectrum is not None and limits.may_have_underflowed(seen)
        if state.cycle is not None:
            verdict = regimes.classify(seen, values["range"])
            results |= verdict._asdict()
            doubtful = (verdict.regime == Regime.QUASIPERIODIC.value) & has(
                state.flags, Flag.DOUBTFUL
            )
            undecided = (results.pop("undecided") | doubtful) & ~has(state.flags, Flag.DONE)
            probe = (verdict.regime == Regime.UNRESOLVED.value) & limits.needs_probing(seen)
            in_doubt = (verdict.period == 0) | (absence.faint(seen) & verdict.persists).any()
            faint = absence.needs_examining(seen, in_doubt) & ~failed
            lost |= regimes.has_lost_a_state(seen)
            chaotic = (verdict.regime == Regime.CHAOTIC.value) | (
                verdict.regime == Regime.HYPERCHAOTIC.value
            )
            quasiperiodic = verdict.regime == Regime.QUASIPERIODIC.value
            flags = with_flags(flags, IS_CHAOTIC=chaotic, IS_QUASIPERIODIC=quasiperiodic)
        if "lyapunov" in values:
            spectrum = (jnp.where(lost, jnp.nan, part) for part in values["lyapunov"])
            results |= dict(zip(("lyapunov", "lyapunov_error"), spectrum, strict=True))
        if "mean" in values:
            numbers = (
                jnp.where(failed, jnp.nan, system.traits.natural(part))
                for part in (values["mean"], *values["range"])
            )
            results |= dict(zip(("mean", "minimum", "maximum"), numbers, strict=True))
        for name, value in values.items():
            if name.startswith(OWN):
                missing = jnp.nan if jnp.issubdtype(value.dtype, jnp.inexact) else False
                results[name] = (
                    jnp.where(failed, missing, value) if name in self.of_a_kind else value
                )
        # Both questions are asked together, and only once for a run.
        probe, faint = (wanted & ~(probed | examined) for wanted in (probe, faint))
        flags = with_flags(flags, PROBE=probe, FAINT=faint, RELABEL=probe | faint)
        return {"flags": with_flags(flags, DONE=~(undecided | probe | faint)), "results": results}


def _if_current(current: Array, facts: Tree) -> Tree:
    return jax.tree.map(lambda fact: jnp.where(current, fact, jnp.zeros_like(fact)), facts)
