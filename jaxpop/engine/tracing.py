"""Trace a user's function before any work: explain what JAX cannot follow, and fingerprint it."""

from __future__ import annotations

import hashlib
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxpop.engine.compiled import cached

_PACKAGE = Path(__file__).parent.parent


@contextmanager
def explaining(what: str) -> Iterator[None]:
    """Turn JAX's tracing errors into one sentence with the remedy."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        cause = "uses a traced value in `if`, `while`, `and`, `or`, `min` or `max`"
        remedy = "use jnp.where, jnp.minimum or jnp.maximum"
        raise TypeError(f"{what} {cause}{_place(error)}; {remedy}.") from None
    except jax.errors.TracerArrayConversionError as error:
        cause = "passes a traced value to NumPy"
        remedy = "use jax.numpy (jnp) for that function or array"
        raise TypeError(f"{what} {cause}{_place(error)}; {remedy}.") from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        cause = "needs a traced value as a Python number, as `math`, `float` and list indices do"
        remedy = "use jax.numpy (jnp) functions and arrays"
        raise TypeError(f"{what} {cause}{_place(error)}; {remedy}.") from None
    except ValueError as error:
        if "to unpack" in str(error):
            cause = f"unpacks the wrong number of values{_place(error)}"
            raise ValueError(f"{what} {cause}; give x0 one entry per state.") from None
        if isinstance(error.__cause__, jax.errors.ConcretizationTypeError):
            cause = f"puts a traced value into a NumPy array{_place(error)}"
            raise TypeError(f"{what} {cause}; build it with jnp.array or jnp.stack.") from None
        raise


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code."""
    libraries = [_PACKAGE, *(Path(module.__file__ or "").parent for module in (jax, np))]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.name != "contextlib.py" and not any(map(path.is_relative_to, libraries)):
            return f" ({path.name}, line {frame.lineno})"
    return ""


def trace(function: Callable[..., Any], *arguments: Any) -> Any:
    """A fresh trace. JAX's cached one would miss a global that has changed since."""

    def program(*arguments: Any) -> Any:
        return function(*arguments)

    return jax.jit(program, keep_unused=True).trace(*arguments)


def fingerprint(traced: Any) -> str:
    """A digest of the arithmetic, constants included; names and comments do not enter."""
    digest = hashlib.sha256(traced.lower().as_text().encode())
    # Newer JAX passes array constants as arguments, so their values are not in the text.
    for constant in [*traced.jaxpr.consts, *_literals(traced.jaxpr.jaxpr)]:
        if getattr(constant, "ndim", 0):
            is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(np.array(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()[:16]


def has_own_derivatives(traced: Any) -> bool:
    return any(eqn.primitive.name == "custom_jvp_call" for eqn in _equations(traced.jaxpr.jaxpr))


def gives_nan(traced: Any, digest: str, *arguments: Any) -> bool:
    """Whether the function divides, and returns NaN for these arguments."""
    if not any(
        eqn.primitive.name in ("div", "pow", "log") for eqn in _equations(traced.jaxpr.jaxpr)
    ):
        return False
    return bool(
        np.isnan(
            cached(("step", digest, *arguments[0]), lambda: traced.lower().compile())(*arguments)
        ).any()
    )


def warn_of_float32(what: str, traced: Any, given: list[Any]) -> None:
    """Warn if a float64 run would use numbers that were already rounded to float32."""
    constants = [*given, *traced.jaxpr.consts, *_literals(traced.jaxpr.jaxpr)]
    if any(map(_was_float32, constants)):
        warnings.warn(
            f"{what} uses a float32 constant, which has already lost digits that this float64 run "
            "needs; make constants with NumPy, not jax.numpy.",
            stacklevel=6,
        )


def _was_float32(constant: Any) -> bool:
    """Whether a value fills float32's digits and no more, as 0.1 rounded to it does and 0.5 not."""
    if not isinstance(constant, float) and getattr(constant, "dtype", "") not in ("f4", "f8"):
        return False
    values = np.array(constant, np.float64).ravel()
    values = values[np.isfinite(values) & (values != np.round(values))]
    digits = np.frexp(values)[0]
    return bool((digits * 2**24 % 1 == 0).all() and (digits * 2**18 % 1 != 0).any())


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _literals(jaxpr: Any) -> Iterator[Any]:
    return (var.val for eqn in _equations(jaxpr) for var in eqn.invars if isinstance(var, Literal))
