"""The stages that a cell of `equilibria` passes."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array

from jaxpop.bifurcation.multistart import Found, Landmarks, Survey, landmarks, search, survey_step
from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.problem import Problem
from jaxpop.engine.solve import one_sided
from jaxpop.engine.solve.eigenvalues import eigenvalues
from jaxpop.engine.solve.newton import around_cycle
from jaxpop.engine.stage import Changes, Shared, Stage
from jaxpop.engine.state import CellState
from jaxpop.engine.system import System


def state_shapes(problem: Problem, slots: int) -> CellState:
    real, total = problem.dynamics.traits.real, problem.dynamics.traits.whole()
    each, state = real(slots, problem.size), real(problem.size)
    return CellState(
        tallies=Survey(real(), state, state), values=Found(each, total), results=(each, each)
    )


class Wander(Stage):
    """Follows the orbit of x0, which sets the region that is searched."""

    touches = ("cell", "orbit", "tallies")

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        steps = shared.until - shared.since
        visit = functools.partial(survey_step, shared.settings[2])
        x, seen = follow(system, state.orbit.x, shared.since, steps, visit, state.tallies)
        return {"tallies": seen, "orbit": state.orbit._replace(x=x)}


class _WithJacobians(Stage):
    touches = ("cell", "orbit", "tallies", "values", "results")

    def tangents(self, size: int) -> int:
        return size

    def landmarks(self, system: System, shared: Shared, state: CellState) -> Landmarks:
        return landmarks(system, state.tallies, state.cell.x0, state.orbit.x, shared.settings[2])


class Search(_WithJacobians):
    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        (period, starts, _), which = shared.settings, (shared.since, shared.until)
        marks = self.landmarks(system, shared, state)
        return {"values": search(system, period, starts, which, marks, state.values)}


class Linearise(_WithJacobians):
    """The real and imaginary parts of each solution's multipliers."""

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        scale = self.landmarks(system, shared, state).scale
        points, total = state.values

        def linearise(slot: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            here = (jnp.arange(len(points)) == slot)[:, None]
            x, period = jnp.where(here, points, 0).sum(0), shared.settings[0]
            found = eigenvalues(around_cycle(system, x, 0, period, scale)[1])
            if system.traits.has_switches:
                found = one_sided.multipliers(system, x, period, scale, found)
            return choose(here, found, parts)

        return {"results": repeat(jnp.minimum(total, len(points)), linearise, (0 * points,) * 2)}
