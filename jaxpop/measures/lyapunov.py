"""The leading Lyapunov exponents, each with an error estimate."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.iterate import choose
from jaxpop.engine.solve.linalg import SMALL, descending
from jaxpop.engine.system import Step
from jaxpop.measures.frames import TriangularFrame
from jaxpop.measures.interface import Blockwise, Measure
from jaxpop.measures.volumes import ExteriorPowers


class Spectrum(NamedTuple):
    exponents: Any  # descending, natural log per step
    errors: Any


class Tally(NamedTuple):
    """Running mean and scatter of the segments' growth rates, weighted by length."""

    growth: Array
    scatter: Array
    steps: Array
    segments: Array
    jumps: Array  # like the scatter, but between each segment and the next
    last_rate: Array
    last_length: Array

    @classmethod
    def empty(cls, zeros: Array) -> Tally:
        zero = zeros.ravel()[0]
        return cls(zeros, zeros, zero, zero, zeros, zeros, zero)

    def including(self, growth: Array, steps: Array) -> Tally:
        length = steps - self.steps
        rate, pair = growth / length, length * self.last_length / (length + self.last_length)
        surprise = rate - self.growth / jnp.maximum(self.steps, 1)
        scatter = self.scatter + surprise**2 * (length * self.steps / steps)
        jumps = self.jumps + (rate - self.last_rate) ** 2 * pair
        updated = Tally(
            self.growth + growth, scatter, steps, self.segments + 1, jumps, rate, length
        )
        return choose(length > 0, updated, self)

    @property
    def error(self) -> Array:
        # Von Neumann's ratio gives the correlation of successive segments. So many of them then
        # count as one, and the others are what is left to estimate the variance from.
        correlation = jnp.where(self.scatter > 0, jnp.maximum(1 - self.jumps / self.scatter, 0), 0)
        as_one = jnp.minimum(
            (1 + correlation) / (1 - correlation), jnp.maximum(self.segments / 2, 1)
        )
        variance = self.scatter * as_one / jnp.maximum(self.segments - as_one, 1) / self.steps
        # 1/steps stands for the bounded swing of a tangent's length, which no scatter need show.
        return jnp.sqrt(variance + 1 / self.steps**2)


@functools.cache
def lyapunov(count: int, size: int) -> Measure:
    """The `count` leading exponents of a state of `size` entries."""
    by_minors = count == 1 or size <= SMALL
    method: Any = ExteriorPowers(count) if by_minors else TriangularFrame(count)
    State = tuple[Any, Tally]

    def no_tally(step: Step) -> Tally:
        return Tally.empty(jnp.zeros(count, step.x.dtype))

    def start(step: Step) -> State:
        return method.start(step), no_tally(step)

    def update(state: State, step: Step) -> State:
        return method.advance(state[0], step), state[1]

    def checkpoint(state: State, step: Step) -> State:
        tangents, growth = method.read(state[0], step)
        return tangents, state[1].including(growth, step.count.astype(growth.dtype))

    def restart(state: State, step: Step) -> State:
        return method.restart(state[0], step), no_tally(step)

    def finish(state: State, step: Step) -> Spectrum:
        tangents, tally = state
        exponents, doubt = method.settle(tangents, step, tally.growth / tally.steps)
        errors = jnp.where(exponents == -jnp.inf, 0, tally.error)
        # Equal exponents come out of a finite run in either order.
        return Spectrum(*descending(exponents, exponents, errors + doubt))

    return (Measure if by_minors else Blockwise)(
        "lyapunov", start, update, finish, kind="average", checkpoint=checkpoint, restart=restart
    )
