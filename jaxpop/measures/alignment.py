"""How far tangent vectors have fallen into line: SALI and GALI (Skokos, Bountis and Antonopoulos).

The unit tangents are held as coordinates in an orthonormal frame, so that the angles between them
keep their digits far below the rounding level. Only the public `Measure` interface is used.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpop.engine.solve.linalg import generic_vectors, orthonormalise
from jaxpop.engine.system import Step
from jaxpop.measures.interface import Measure

Tangents = tuple[Array, Array]  # the frame, and each tangent's coordinates in it, by rows


def _index(name: str, count: int, read: Callable[[Array], Array]) -> Measure:
    def start(step: Step) -> Tangents:
        frame = generic_vectors(count, len(step.x), step.x.dtype)
        return jnp.asarray(frame), jnp.eye(count, dtype=step.x.dtype)

    def update(tangents: Tangents, step: Step) -> Tangents:
        frame, stretch = orthonormalise(step.push(tangents[0]))
        rows = tangents[1] @ stretch
        lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
        return frame, rows / jnp.where(lengths == 0, 1, lengths)

    return Measure(name, start, update, lambda tangents, step: read(tangents[1]))


def sali() -> Measure:
    """The shorter of the sum and the difference of two unit tangents."""
    return _index("sali", 2, lambda c: jnp.abs(c[1, 1]) * jnp.sqrt(2 / (1 + jnp.abs(c[1, 0]))))


def gali(count: int) -> Measure:
    """The volume that `count` unit tangents span."""
    return _index("gali", count, lambda c: jnp.abs(jnp.diagonal(c)).prod())
