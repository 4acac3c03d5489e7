"""Life table response experiments: which rates lie behind differences in growth."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from jaxpop.matrices.inputs import MATRIX_DIMS, in_order, matrix_stack, stage_names
from jaxpop.matrices.perron import perron, sensitivity_of
from jaxpop.matrices.stacks import Row, fault_of, for_each

_VARIABLES = {
    "contribution": (MATRIX_DIMS, "each entry's part in the effect"),
    "effect": ((), "the difference in growth rate, or its variance"),
    "explained": ((), "the sum of the contributions"),
    "notes": ((), "why a value is NaN"),
}
_NO_DERIVATIVE = "the mean matrix's growth rate is zero or repeated, so it has no derivative"


def ltre(treatment: Any, reference: Any = None) -> xr.Dataset:
    """Split a difference in growth rate, or its variance, among the entries of the matrix.

    Args:
        treatment: a matrix, or a stack of them.
        reference: the matrix or stack to compare with (a fixed design). Sensitivities are taken
            halfway between the two. Without it the design is random: the variance over the last
            axis of the stack is split, by the sensitivities of the mean matrix.

    Returns:
        Each entry's `contribution`, which in a random design includes its covariances with the
        others; `explained`, their sum; the `effect` that this approximates; and `notes`.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.ltre([[0, 3], [0.5, 0.5]], [[0, 2], [0.5, 0.5]])
        >>> round(float(found.contribution[0, 1]), 3), round(float(found.effect), 3)
        (0.218, 0.219)
    """
    stack = matrix_stack("treatment", treatment)
    if reference is None:
        if stack.ndim < 3 or stack.shape[-3] < 2:
            raise ValueError(
                "Give a reference matrix, or two or more matrices for a random design."
            )
        shape = (*stack.shape[:-3], *stack.shape[-2:])
        found = for_each(treatment, shape, _VARIABLES, lambda i: _random(stack[i]))
        return found.assign_attrs(design="random")
    other = matrix_stack("reference", reference)
    if other.shape[-1] != stack.shape[-1]:
        raise ValueError(
            f"treatment has {stack.shape[-1]} stages and reference {other.shape[-1]}; "
            "give both the same ones."
        )
    names = [stage_names(matrix, stack.shape[-1]) for matrix in (treatment, reference)]
    if sorted(names[0]) == sorted(names[1]):  # the same stages, perhaps in another order
        order = [names[1].index(name) for name in names[0]]
        other = other[..., order, :][..., order]
    if isinstance(treatment, xr.DataArray) and isinstance(reference, xr.DataArray):
        treatment, other = _aligned(in_order(treatment), in_order(reference).copy(data=other))
        stack = treatment.values
    try:
        stack, other = np.broadcast_arrays(stack, other)
    except ValueError:
        raise ValueError(
            f"The stacks have shapes {stack.shape} and {other.shape}; give one reference, "
            "or one for each treatment."
        ) from None
    found = for_each(treatment, stack.shape, _VARIABLES, lambda i: _fixed(stack[i], other[i]))
    return found.assign_attrs(design="fixed")


def _aligned(treatment: xr.DataArray, reference: xr.DataArray) -> tuple[xr.DataArray, np.ndarray]:
    """Members are paired by their labels, not their places."""
    if not set(MATRIX_DIMS) <= set(treatment.dims) & set(reference.dims):
        return treatment, reference.values
    reference = reference.drop_vars(MATRIX_DIMS, errors="ignore")
    pair = [in_order(array) for array in xr.broadcast(treatment, reference)]
    return pair[0], pair[1].values


def _summed(contribution: np.ndarray, effect: float) -> Row:
    note = _NO_DERIVATIVE if np.isnan(contribution).any() else ""
    return dict(contribution=contribution, effect=effect, explained=contribution.sum(), notes=note)


def _fixed(treatment: np.ndarray, reference: np.ndarray) -> Row:
    if fault := fault_of(treatment) or fault_of(reference):
        return {"notes": fault}
    slopes = sensitivity_of((treatment + reference) / 2)[1]
    return _summed((treatment - reference) * slopes, perron(treatment)[0] - perron(reference)[0])


def _random(matrices: np.ndarray) -> Row:
    if fault := fault_of(matrices):
        return {"notes": fault}
    mean = matrices.mean(0)
    parts = (matrices - mean) * sensitivity_of(mean)[1]
    shared = np.tensordot(parts.sum((1, 2)), parts, 1) / (len(matrices) - 1)
    return _summed(shared, float(np.var([perron(matrix)[0] for matrix in matrices], ddof=1)))
