"""Matrices as users give them: nested lists, arrays, labelled arrays, stacks and models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.checks import finite_array
from jaxpop.definition import Model
from jaxpop.definition.targets import resolved

MATRIX_DIMS = ("to_stage", "from_stage")
LARGEST_MATRIX = 4000  # stages


def in_order(matrix: Any) -> Any:
    """A labelled array with "to" and "from" as its last two dimensions."""
    if set(MATRIX_DIMS) <= set(getattr(matrix, "dims", ())):
        return matrix.transpose(..., *MATRIX_DIMS)
    return matrix


def square_matrix(what: str, matrix: Any) -> np.ndarray:
    """One matrix, which must be finite and non-negative."""
    array = finite_array(what, in_order(matrix))
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{what} has shape {array.shape}; give a square matrix.")
    for row, column in np.argwhere(array < 0):
        raise ValueError(
            f"{what}[{row},{column}] is {array[row, column]:g}; no rate can be negative."
        )
    return array


def matrix_stack(what: str, matrices: Any) -> np.ndarray:
    """Square matrices on the last two axes. A bad matrix among several is left for the caller."""
    try:
        array = np.asarray(in_order(matrices), np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be a square matrix, or several of one size.") from None
    if array.ndim > 2 and (array.shape[-1] != array.shape[-2] or not array.size):
        raise ValueError(f"{what} has shape {array.shape}; its last two axes must be equal.")
    if array.ndim >= 2 and array.shape[-1] > LARGEST_MATRIX:
        raise ValueError(f"{what} has over {LARGEST_MATRIX} stages, the limit; use a coarser mesh.")
    return array if array.ndim > 2 else square_matrix(what, array)


def own_fecundity(matrix: Any) -> np.ndarray | None:
    """The reproductive part that a reader gave a matrix, unless that has been changed since."""
    if not {"survival", "fecundity"} <= set(getattr(matrix, "coords", ())):
        return None
    if any(set(matrix[part].dims) != set(matrix.dims) for part in ("survival", "fecundity")):
        return None
    matrix = in_order(matrix)
    births = matrix.fecundity.values
    return births if np.array_equal(matrix.survival.values + births, matrix.values) else None


def stage_names(matrix: Any, size: int) -> list[str]:
    if isinstance(matrix, Model):
        return list(matrix.state)
    if isinstance(matrix, list | tuple) and matrix and hasattr(matrix[0], "coords"):
        return stage_names(matrix[0], size)
    if "from_stage" in getattr(matrix, "coords", ()):
        return [str(name) for name in matrix.coords["from_stage"].values]
    if hasattr(matrix, "columns") and all(isinstance(name, str) for name in matrix.columns):
        return list(matrix.columns)
    return [f"stage{i}" for i in range(size)]


def linearised(
    model: Model, params: Mapping[str, Any] | None, t: int = 0
) -> tuple[np.ndarray, str]:
    """The Jacobian at zero, and why it says nothing about a rare population, if so."""
    if model._takes_key:
        raise ValueError(
            f"{model.name} is stochastic, so has no one matrix; use jp.sweep from x0=0."
        )
    values = resolved(model, params)[0] | ({"t": t} if model._takes_time else {})

    def step(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (model(x, **values),) * 2

    with jax.enable_x64():
        linearise = jax.jit(jax.jacfwd(step, has_aux=True))
        matrix, image = map(np.asarray, linearise(jnp.zeros(len(model.state))))
    if not (np.isfinite(matrix).all() and np.isfinite(image).all()):
        return matrix, "the model is not differentiable at zero"
    return matrix, "zero is not an equilibrium of the model" if image.any() else ""
