"""The reference back end: `jax.vmap`, and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.backend.tuning import Tuning


def over_cells(function: Callable[[Any, Any], Any], shared: Any, cells: Any, tuning: Tuning) -> Any:
    if tuning.width > 1:
        return jax.vmap(function, (None, -1), -1)(shared, cells)
    # A step that prints or calls back may have no batched form, and one cell needs none.
    results = function(shared, jax.tree.map(lambda array: array[..., 0], cells))
    return jax.tree.map(lambda array: array[..., None], results)


BACKEND = Backend("vmap", over_cells, lambda tuning: {})
