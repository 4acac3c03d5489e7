"""What a back end does, and which one an analysis gets."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import jax

from jaxpop.checks import unknown
from jaxpop.engine.backend.tuning import Tuning

Built = TypeVar("Built")

CHOICES = ("auto", "tuned", "vmap")
STRUCTURAL_ZEROS, RARELY_RUN = "structural_zeros", "rarely_run"


class Backend(NamedTuple):
    """Every back end gives the values that `jax.vmap` gives, up to rounding."""

    name: str
    # (function(shared, cell), shared, cells, tuning) -> results, with the cell as last axis
    over_cells: Callable[[Callable[[Any, Any], Any], Any, Any, Tuning], Any]
    compiler_options: Callable[[Tuning], dict[str, Any]]


def load(name: str) -> Backend:
    """Imported on demand: the tuned one uses names that a release of JAX may drop."""
    return importlib.import_module(f"jaxpop.engine.backend.{name}").BACKEND


def structural_zeros() -> AbstractContextManager[Any]:
    """In this scope a known zero times anything may be taken as zero, even times NaN."""
    return jax.named_scope(STRUCTURAL_ZEROS)


def rarely_run() -> AbstractContextManager[Any]:
    """A loop in this scope should compile quickly rather than run quickly."""
    return jax.named_scope(RARELY_RUN)


def check_choice(choice: Any) -> str:
    if not isinstance(choice, str) or choice not in CHOICES:
        raise unknown("backend", choice, CHOICES)
    return choice


def prepared(choice: str, prepare: Callable[[Backend], Built], model: str) -> tuple[str, Built]:
    """The back end on which `prepare`, which compiles an analysis, succeeded; and its result."""
    obstacle = None
    if check_choice(choice) != "vmap":
        try:
            return "tuned", prepare(load("tuned"))
        except InterruptedError:
            raise
        except Exception as error:
            if os.environ.get("JAXPOP_TRACEBACK"):
                raise
            obstacle = f"The tuned back end cannot run {model} ({_summary(error)})"
        if choice == "tuned":
            raise ValueError(f"{obstacle}; use backend='auto' or 'vmap'.")
    try:
        built = prepare(load("vmap"))
    except InterruptedError:
        raise
    except Exception as error:
        raise ValueError(f"JAX cannot compile {model} ({_summary(error)}).") from None
    if obstacle:
        warnings.warn(
            f"{obstacle}, so the slower vmap back end runs it; backend='vmap' asks for that.",
            stacklevel=4,
        )
    return "vmap", built


def _summary(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])[:240]
