"""Writes a kernel's key as text that means the same in every process.

Tracing a kernel takes seconds, so this is what lets a later run find it on disk without doing so.
The text tells apart all keys that are unequal, and anything that it cannot describe is refused.
"""

from __future__ import annotations

import dataclasses
import hashlib
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from jaxpop.engine.dynamics import Dynamics
from jaxpop.engine.problem import Problem
from jaxpop.engine.tracing import Traced

_PACKAGE = Path(__file__).parents[2]
# The engine's own functions are named, not traced, so any edit of them must change every key.
_SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py"))))).hexdigest()


def as_text(key: Any) -> str | None:
    try:
        return repr((_SOURCE, np.__version__, _described(key)))
    except (ValueError, RecursionError):
        return None


def _described(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str | bytes | np.dtype):
        return value
    if isinstance(value, jax.ShapeDtypeStruct | jax.tree_util.PyTreeDef):
        return repr(value)
    return type(value).__module__, type(value).__qualname__, list(map(_described, _parts(value)))


def _parts(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, Traced) and value.is_known_by_digest:
        return [value.digest, value.hidden]
    if isinstance(value, Problem | Dynamics):
        return value.key
    if getattr(value, "__module__", "").partition(".")[0] == "jaxpop":
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        if isinstance(value, FunctionType) and not (value.__kwdefaults__ or vars(value)):
            place = value.__module__, value.__qualname__, value.__code__.co_firstlineno
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            return place, enclosed, value.__defaults__
    raise ValueError
