"""All that the engine knows of a model, besides its step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.definition import logarithms


@dataclass(frozen=True)
class Traits:
    dtype: np.dtype
    turns: tuple[float, ...]  # the circumference of each entry that is an angle, else 0
    nonnegative: bool
    logarithmic: bool
    takes_key: bool
    autonomous: bool  # the step takes neither time nor noise
    repeats: bool  # it is the same from one season to the next
    season: int  # steps in a cycle of the forcing, or 1
    is_seasonal: bool  # the step was seen to keep that cycle
    has_switches: bool  # the state decides between pieces of the step, as by `where` or `abs`

    @property
    def size(self) -> int:
        return len(self.turns)

    @property
    def integer(self) -> np.dtype:
        return np.dtype(f"i{self.dtype.itemsize}")

    @property
    def circumferences(self) -> np.ndarray:
        return np.array(self.turns, self.dtype)

    def real(self, *shape: int) -> Any:
        """A shape, which stands for an array in a record of shapes."""
        return jax.ShapeDtypeStruct(shape, self.dtype)

    def whole(self, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, self.integer)

    def natural(self, x: Array) -> Array:
        """A state in the user's units."""
        return logarithms.natural(x) if self.logarithmic else x

    def whole_turns(self, x: Array, rounded: Callable[[Array], Array]) -> Array:
        """The multiple of its circumference that each angle rounds to; 0 for the other entries."""
        lengths = self.circumferences
        return jnp.where(lengths > 0, lengths * rounded(x / np.where(lengths > 0, lengths, 1)), 0)
