"""Checks on arguments, and the wording of their errors."""

from __future__ import annotations

import difflib
import importlib
import inspect
import numbers
import os
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


def unknown(kind: str, name: object, known: Iterable[str], owner: str = "") -> ValueError:
    """An error for a misspelt name, which suggests the nearest and lists the rest."""
    names = list(known)
    folded = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.4)
    listed = ", ".join(names if len(names) <= 24 else [*names[:22], "...", names[-1]]) or "none"
    problem = f"Unknown {kind} {name!r}" + (f" for {owner}" if owner else "")
    if nearest:
        return ValueError(f"{problem}; did you mean {folded[nearest[0]]!r} (choices: {listed})?")
    return ValueError(f"{problem}; the choices are: {listed}.")


def warn(message: str) -> None:
    """At the line from which jaxpop was called, however deep this is."""
    package = f"{Path(__file__).parent}{os.sep}"
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    outside = (n for n, (frame, _) in frames if not frame.f_code.co_filename.startswith(package))
    warnings.warn(message, stacklevel=next(outside, 1))


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int. Floats such as 1e6 pass."""
    whole = (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and np.isfinite(float(value))
        and value == int(value)  # type: ignore[call-overload]
    )
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a positive number, not {_brief(value)}.")
    return float(value)


def finite_array(what: str, value: Any) -> np.ndarray:
    """`value` as a float64 array of its own."""
    try:
        if np.asarray(value).dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold real numbers, not {_brief(value)}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} contains NaN or infinity; give finite numbers.")
    return array


def float_dtype(dtype: Any) -> np.dtype:
    try:
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def run_length(transient: Any, steps: Any, least: int = 1) -> tuple[int, int]:
    """The limit keeps the step index, and the noise drawn from it, within 32 bits."""
    return whole_number("transient", transient, 0, 10**9), whole_number(
        "steps", steps, least, 10**9
    )


def optional_module(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"This needs {name}; install it with pip install 'jaxpop[{extra}]'."
        ) from None
