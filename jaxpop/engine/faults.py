"""Says what is wrong with a user's function, and at which of their lines."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpop.checks import warn
from jaxpop.engine.identity import constants_of

_LIBRARIES = [Path(__file__).parent.parent, *(Path(m.__file__ or "").parent for m in (jax, np))]


@contextmanager
def explaining(what: str) -> Iterator[None]:
    """Turn JAX's tracing errors into one sentence with the remedy."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        cause = "uses a traced value in `if`, `while`, `and`, `or`, `min` or `max`"
        remedy = "use jnp.where, jnp.minimum or jnp.maximum"
        raise TypeError(f"{what} {cause}{place(error)}; {remedy}.") from None
    except jax.errors.TracerArrayConversionError as error:
        cause = "passes a traced value to NumPy"
        remedy = "use jax.numpy (jnp) for that function or array"
        raise TypeError(f"{what} {cause}{place(error)}; {remedy}.") from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        cause = "needs a traced value as a Python number, as `math`, `float` and list indices do"
        remedy = "use jax.numpy (jnp) functions and arrays"
        raise TypeError(f"{what} {cause}{place(error)}; {remedy}.") from None
    except Exception as error:
        if "to unpack" in str(error):
            cause = f"unpacks the wrong number of values{place(error)}"
            raise ValueError(f"{what} {cause}; give x0 one entry per state.") from None
        if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
            cause = f"puts a traced value into a NumPy array{place(error)}"
            raise TypeError(f"{what} {cause}; build it with jnp.array or jnp.stack.") from None
        if not place(error):
            raise
        # The same type, for callers that catch it, and a traceback that ends at the user's line.
        frame, last = error.__traceback__, None
        while frame is not None:
            last = frame if _is_users(frame.tb_frame.f_code.co_filename) else last
            frame = frame.tb_next
        if last is not None:
            last.tb_next = None
        error.add_note(f"{what} failed{place(error)}")
        raise error from None


def _is_users(file: str | None) -> bool:
    path = Path(file or "")
    return path.name != "contextlib.py" and not any(map(path.is_relative_to, _LIBRARIES))


def place(error: BaseException) -> str:
    """The innermost line of the user's own code."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_users(frame.filename):
            return f" ({Path(frame.filename).name}, line {frame.lineno})"
    return ""


def warn_of_float32(what: str, program: Any, given: list[Any]) -> None:
    """Warn if a float64 run would use numbers that were already rounded to float32."""

    def is_written_by_user(inner: Any) -> bool:  # JAX's own samplers work in float32
        file = inner.debug_info.func_filename
        return file is None or not Path(file).is_relative_to(_LIBRARIES[1])

    written = constants_of(program, is_written_by_user, least=0)
    constants = [*given, *written]
    if any(map(_was_float32, constants)):
        warn(
            f"{what} uses a float32 constant, which has already lost digits that this float64 run "
            "needs; make constants with NumPy, not jax.numpy."
        )


def _was_float32(constant: Any) -> bool:
    """Whether a value fills float32's digits and no more, as 0.1 rounded to it does and 0.5 not."""
    if not isinstance(constant, float) and getattr(constant, "dtype", "") not in ("f4", "f8"):
        return False
    values = np.array(constant, np.float64).ravel()
    values = values[np.isfinite(values) & (values != np.round(values))]
    digits = np.frexp(values)[0]
    return bool((digits * 2**24 % 1 == 0).all() and (digits * 2**18 % 1 != 0).any())
