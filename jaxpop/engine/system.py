"""One cell's dynamical system, and what a measure sees of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class System:
    """A model with one cell's parameters, start and noise filled in."""

    advance: Callable[[Array, Any], Array]  # (state, step index) -> next state
    x0: Array
    params: Mapping[str, Any]
    nonnegative: bool = False
    time_dependent: bool = False
    stochastic: bool = False

    @property
    def autonomous(self) -> bool:
        return not (self.time_dependent or self.stochastic)

    def push(self, x: Array, t: Any, vectors: Array) -> tuple[Array, Array]:
        """The next state, and the Jacobian applied to each row of `vectors`."""

        def along(vector: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self.advance(x, t), (x,), (vector,))

        return jax.vmap(along, out_axes=(None, 0))(vectors)

    def jacobian(self, x: Array, t: Any) -> Array:
        return self.push(x, t, jnp.eye(len(x), dtype=x.dtype))[1].T


@dataclass(frozen=True)
class Step:
    """One step of one orbit, as a `Measure` sees it. What a measure does not read costs nothing.

    Attributes:
        x: the state before the step.
        t: the step index, counted from the start of the transient.
        count: how many steps have been measured before this one; in `finish`, all of them.
    """

    _system: System
    x: Array
    t: Array
    count: Array

    @property
    def params(self) -> Mapping[str, Any]:
        """The cell's parameters, by name."""
        return self._system.params

    @cached_property
    def next(self) -> Array:
        """The state after the step."""
        return self._system.advance(self.x, self.t)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of `next` with respect to `x`."""
        return self._system.jacobian(self.x, self.t)

    def push(self, vectors: Array) -> Array:
        """The Jacobian applied to each row of `vectors`, without forming it."""
        return self._system.push(self.x, self.t, vectors)[1]
