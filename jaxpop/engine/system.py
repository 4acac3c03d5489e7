"""One cell's dynamical system, and what a measure sees of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.engine.dynamics import Dynamics, Inputs
from jaxpop.engine.traits import Traits


@jax.custom_jvp
def _flushed(x: Array) -> Array:
    """Among subnormal numbers 0.7 x rounds back to x, so a population would never die out."""
    return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0, x)


_flushed.defjvps(lambda change, value, x: change)


@dataclass(frozen=True)
class System:
    """A model with one cell's parameters and noise filled in."""

    dynamics: Dynamics
    inputs: Inputs
    by_rows: bool = False  # many vectors are pushed one at a time, as suits native code
    flushes: bool = False  # the device keeps subnormal numbers, so the state is rid of them here

    @property
    def traits(self) -> Traits:
        return self.dynamics.traits

    @property
    def is_angle(self) -> np.ndarray:
        return self.traits.circumferences > 0

    def difference(self, a: Array, b: Array) -> Array:
        """a - b, with angles taken the short way round."""
        gap = a - b
        return gap - self.traits.whole_turns(gap, jnp.round) if self.is_angle.any() else gap

    def wrapped(self, x: Array) -> Array:
        """With each angle between zero and its circumference."""
        return x - self.traits.whole_turns(x, jnp.floor) if self.is_angle.any() else x

    def sized(self, size: Array) -> Array:
        """`size`, with each angle's replaced by its circumference."""
        return (
            jnp.where(self.is_angle, self.traits.circumferences, size)
            if self.is_angle.any()
            else size
        )

    def advance(self, x: Array, t: Any) -> Array:
        following = self.dynamics.advance(self.inputs, x, t)
        return _flushed(following) if self.flushes else following

    def linearised(
        self, x: Array, t: Array | int, vectors: Array | None = None, *, exact: bool = False
    ) -> tuple[Array, Array]:
        """The next state, and the Jacobian applied to each row of `vectors` or of the identity.

        Unless `exact`, 0 x NaN may be taken as 0.
        """
        following, images = self.dynamics.linearised(
            self.inputs, x, t, vectors, exact=exact, by_rows=self.by_rows
        )
        return _flushed(following) if self.flushes else following, images

    def push(self, x: Array, t: Array | int, vectors: Array, *, exact: bool = False) -> Array:
        return self.linearised(x, t, vectors, exact=exact)[1]

    def jacobian(self, x: Array, t: Array | int, *, exact: bool = False) -> Array:
        return self.linearised(x, t, exact=exact)[1].T


@dataclass(frozen=True)
class Step:
    """One step of one orbit, as a `Measure` sees it. What a measure does not read costs nothing.

    Attributes:
        x: the state before the step, flattened.
        t: the step index, counted from the start of the transient.
        count: how many steps have been measured before this one; in `finish`, all of them.
        length: how many steps the run will measure.
        weight: this step's weight in an average. The weights of a run add up to its length.
    """

    _system: System
    x: Array
    t: Array
    count: Array
    length: Any = None
    weight: Any = 1
    _last_weight: Any = 1
    _held: Any = None  # the engine's own form of `x`, where that differs

    @property
    def params(self) -> Mapping[str, Any]:
        """The cell's parameters, by name."""
        return {**self._system.dynamics.params, **self._system.inputs.params}

    @property
    def state(self) -> Any:
        """`x` in the form that the step function takes, such as a dict."""
        return self._system.dynamics.model._as_written(self.x)

    @cached_property
    def next(self) -> Array:
        """The state after the step, flattened."""
        return self._system.advance(self.x, self.t)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of `next` with respect to `x`."""
        return self.push(jnp.eye(len(self.x), dtype=self.x.dtype)).T

    def push(self, vectors: Array) -> Array:
        """The Jacobian applied to each row of `vectors`, without forming it."""
        x = self.x if self._held is None else self._held
        return self._system.push(x, self.t, vectors, exact=True)


def carried(vectors: Array | None, step: Step) -> Array:
    """The images of `System.linearised`. The step keeps the next state that comes with them."""
    following, images = step._system.linearised(step.x, step.t, vectors)
    vars(step).setdefault("next", following)
    return images
