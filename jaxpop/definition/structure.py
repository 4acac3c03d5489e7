"""A state that is an array of several dimensions, or a dict of populations, and its flat form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.checks import finite_array

SPLIT_COMPLEX = (
    "a state must be real, so split it: write x0=(z.real, z.imag), begin the step with "
    "z = x[0] + 1j * x[1], and return z.real, z.imag"
)


@dataclass(frozen=True)
class Structure:
    """The flat state holds the parts in this order, each row by row."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    is_dict: bool

    @classmethod
    def of(cls, x0: Any) -> Structure | None:
        """None if the state is flat already."""
        if not isinstance(x0, Mapping):
            shape = real_array("x0", x0).shape
            return cls((("x", shape),), False) if len(shape) > 1 else None
        for key in x0:
            if not isinstance(key, str):
                raise ValueError(f"x0 has the key {key!r}; name each population with a string.")
        return cls(tuple((k, real_array(f"x0[{k!r}]", v).shape) for k, v in x0.items()), True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{key}[{','.join(map(str, index))}]" if index else key
            for key, shape in self.shapes
            for index in np.ndindex(shape)
        )

    def unflatten(self, x: jax.Array) -> Any:
        parts, first = {}, 0
        for key, shape in self.shapes:
            parts[key] = x[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        return parts if self.is_dict else parts["x"]

    def flatten(self, state: Any, what: str) -> jax.Array:
        parts = [jnp.asarray(part) for part in self._parts(state, what)]
        self._check(parts, what)
        return jnp.concatenate([part.ravel() for part in parts])

    def flatten_start(self, x0: Any) -> np.ndarray:
        """A start that is flat already is taken as it is."""
        if not isinstance(x0, Mapping) and real_array("x0", x0).ndim <= 1:
            return np.atleast_1d(real_array("x0", x0))
        parts = [real_array("x0", part) for part in self._parts(x0, "x0")]
        self._check(parts, "x0")
        return np.concatenate([np.empty(0), *(part.ravel() for part in parts)])

    def _parts(self, state: Any, what: str) -> list[Any]:
        keys = [key for key, _ in self.shapes]
        if not self.is_dict:
            if state is None or isinstance(state, Mapping):
                raise ValueError(f"{what} must be an array of shape {self.shapes[0][1]}.")
            return [state]
        if not isinstance(state, Mapping) or set(state) != set(keys):
            found = list(state) if isinstance(state, Mapping) else type(state).__name__
            raise ValueError(f"{what} must be a dict with the keys {keys}, not {found}.")
        return [state[key] for key in keys]

    def _check(self, parts: list[Any], what: str) -> None:
        for (key, shape), part in zip(self.shapes, parts, strict=True):
            if part.shape != shape and not part.size == math.prod(shape) == 1:
                where = f" for {key!r}" if self.is_dict else ""
                raise ValueError(f"{what} has shape {part.shape}{where}; it must have {shape}.")


def flat_start(structure: Structure | None, x0: Any) -> np.ndarray:
    return structure.flatten_start(x0) if structure else np.atleast_1d(real_array("x0", x0))


def real_array(what: str, value: Any) -> np.ndarray:
    try:
        is_complex = np.iscomplexobj(value)
    except ValueError:  # ragged, which finite_array explains
        is_complex = False
    if is_complex:
        raise ValueError(f"{what} is complex; {SPLIT_COMPLEX}.")
    return finite_array(what, value)
