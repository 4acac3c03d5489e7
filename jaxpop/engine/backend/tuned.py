"""The fast back end: see `lanes`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.backend.lanes.interpreter import over_lanes
from jaxpop.engine.backend.lanes.native import require_hints
from jaxpop.engine.backend.tuning import Tuning


def over_cells(function: Callable[[Any, Any], Any], shared: Any, cells: Any, tuning: Tuning) -> Any:
    if tuning.native:
        require_hints()
    return over_lanes(function, shared, cells, tuning)


def compiler_options(tuning: Tuning) -> dict[str, Any]:
    return {"xla_cpu_prefer_vector_width": 512} if tuning.platform == "cpu" else {}


BACKEND = Backend("tuned", over_cells, compiler_options)
