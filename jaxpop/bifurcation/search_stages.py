"""The stages that a cell of `equilibria` passes."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.atlas.stages import CellStage, Changes
from jaxpop.bifurcation.multistart import Found, Landmarks, Survey, landmarks, search, survey_step
from jaxpop.engine.backend.compile import Shared
from jaxpop.engine.backend.tuning import Workload
from jaxpop.engine.iterate import choose, follow, repeat
from jaxpop.engine.problem import Problem
from jaxpop.engine.solve.eigenvalues import eigenvalues
from jaxpop.engine.solve.newton import around_cycle
from jaxpop.engine.state import CellState


def state_shapes(problem: Problem, slots: int) -> CellState:
    def real(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, problem.dtype)

    total: Any = jax.ShapeDtypeStruct((), problem.dynamics.integer)
    each, state = real(slots, problem.size), real(problem.size)
    return CellState(
        tallies=Survey(real(), state, state), values=Found(each, total), results=(each, each)
    )


@dataclass(frozen=True)
class Wander(CellStage):
    """Follows the orbit of x0, which sets the region that is searched."""

    reads = ("tallies", "orbit", "cell")

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        system, steps = self.system(shared, state), shared.until - shared.since
        visit = functools.partial(survey_step, shared.settings[2])
        x, seen = follow(system, state.orbit.x, shared.since, steps, visit, state.tallies)
        return {"tallies": seen, "orbit": state.orbit._replace(x=x)}


@dataclass(frozen=True)
class _WithJacobians(CellStage):
    reads = ("tallies", "orbit", "values", "cell")

    @property
    def workload(self) -> Workload:
        return self.work(self.problem.size)

    def landmarks(self, shared: Shared, state: CellState) -> Landmarks:
        system = self.system(shared, state)
        return landmarks(system, state.tallies, state.cell.x0, state.orbit.x, shared.settings[2])


@dataclass(frozen=True)
class Search(_WithJacobians):
    def __call__(self, shared: Shared, state: CellState) -> Changes:
        (period, starts, _), which = shared.settings, (shared.since, shared.until)
        marks = self.landmarks(shared, state)
        return {
            "values": search(self.system(shared, state), period, starts, which, marks, state.values)
        }


@dataclass(frozen=True)
class Linearise(_WithJacobians):
    """The real and imaginary parts of each solution's multipliers."""

    def __call__(self, shared: Shared, state: CellState) -> Changes:
        system, scale = self.system(shared, state), self.landmarks(shared, state).scale
        points, total = state.values

        def linearise(slot: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            here = (jnp.arange(len(points)) == slot)[:, None]
            monodromy = around_cycle(
                system, jnp.where(here, points, 0).sum(0), 0, shared.settings[0], scale
            )[1]
            return choose(here, eigenvalues(monodromy), parts)

        return {"results": repeat(jnp.minimum(total, len(points)), linearise, (0 * points,) * 2)}
