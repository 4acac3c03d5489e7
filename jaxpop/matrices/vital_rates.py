"""The growth rate's derivatives by the parameters from which a matrix is built."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpop.checks import finite_array, unknown
from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.definition.targets import resolved
from jaxpop.matrices.inputs import matrix_stack
from jaxpop.matrices.perron import sensitivity_of
from jaxpop.matrices.stacks import Row, fault_of, for_each, stack_of

BY_PARAMETER = {
    "parameter_sensitivity": (("parameter",), "derivative by each parameter"),
    "parameter_elasticity": (("parameter",), "proportional sensitivity to each parameter"),
}


class Built(NamedTuple):
    """Matrices, and the parameters behind them."""

    stack: np.ndarray
    names: list[str]
    values: np.ndarray
    pull_back: Callable[[np.ndarray], np.ndarray]  # derivatives by the stack to those by parameters
    fault: str = ""


def built(source: Any, params: Mapping[str, Any] | None) -> Built:
    """From a model, a function of keywords, or matrices that have no parameters."""
    if not callable(source):
        return Built(stack_of(source, params)[0], [], np.empty(0), lambda _: np.empty(0))
    if isinstance(source, Model):
        fault, given = stack_of(source, params)[1], resolved(source, params)[0]

        def build(**values: Any) -> Array:
            return jax.jacfwd(lambda x: source(x, **values))(jnp.zeros(len(source.state)))

    else:
        fault, build, given = "", source, _keywords(source, params or {})
    real = {k: finite_array(k, v) for k, v in given.items() if is_numeric(v)}
    names = [
        name + (f"[{','.join(map(str, index))}]" if index else "")
        for name, value in real.items()
        for index in np.ndindex(value.shape)
    ]
    with jax.enable_x64():
        flat, unravel = ravel_pytree(list(real.values()))

        def matrices(flat: Array) -> Array:
            return jnp.asarray(build(**given | dict(zip(real, unravel(flat), strict=True))), float)

        try:
            found, backward = jax.vjp(matrices, flat)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"The matrix cannot be differentiated ({type(error).__name__}); build it with "
                "jax.numpy, or as nested lists."
            ) from None

    def pull_back(slopes: np.ndarray) -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(backward(slopes)[0])

    stack = np.asarray(found) if fault else matrix_stack("The matrix", found)
    return Built(stack, names, np.asarray(flat), pull_back, fault)


def _keywords(function: Callable[..., Any], params: Mapping[str, Any]) -> dict[str, Any]:
    arguments = inspect.signature(function).parameters.values()
    defaults = {a.name: a.default for a in arguments if a.kind != a.VAR_KEYWORD}
    for name in params.keys() - defaults.keys() if len(defaults) == len(arguments) else ():
        raise unknown("parameter", name, defaults)
    for name, value in (given := {**defaults, **params}).items():
        if value is inspect.Parameter.empty:
            raise ValueError(f"Parameter {name!r} has no value; give it one in params.")
    return given


def growth_sensitivity(matrix: Any, *, params: Mapping[str, Any] | None = None) -> xr.Dataset:
    """How the growth rate responds to the parameters behind a matrix, by automatic differentiation.

    Args:
        matrix: a function of keyword parameters that returns a matrix or a stack of them, written
            with `jax.numpy` or as nested lists; or a model, which is linearised at zero.
        params: values in place of the defaults.

    Returns:
        `growth_rate`; along `parameter`, its `parameter_sensitivity` and `parameter_elasticity`;
        and `notes` on any value that is NaN.

    Examples:
        >>> import jaxpop as jp
        >>> def matrix(s=0.5, f=8.0):
        ...     return [[0, f * s], [s, 0]]
        >>> jp.growth_sensitivity(matrix).parameter_elasticity.round(6).to_series().to_dict()
        {'s': 1.0, 'f': 0.5}
    """
    if not callable(matrix):
        raise TypeError(
            "Give a model, or a function that builds the matrix from its parameters; "
            "jp.demography has the sensitivities to the entries themselves."
        )
    source = built(matrix, params)

    def one(index: tuple[int, ...]) -> Row:
        if fault := source.fault or fault_of(source.stack[index]):
            return {"notes": fault}
        slopes = np.zeros_like(source.stack)
        root, slopes[index] = sensitivity_of(source.stack[index])
        if np.isnan(slopes).any():
            return dict(growth_rate=root, notes="the growth rate is zero or repeated")
        found = source.pull_back(slopes)
        return dict(
            growth_rate=root,
            parameter_sensitivity=found,
            parameter_elasticity=found * source.values / root,
            notes="",
        )

    variables = {"growth_rate": ((), "asymptotic growth factor per step"), **BY_PARAMETER}
    variables["notes"] = ((), "why a value is NaN")
    return for_each(matrix, source.stack.shape, variables, one, {"parameter": source.names})
