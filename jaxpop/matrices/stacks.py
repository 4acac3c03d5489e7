"""Applies an analysis of one matrix to each of a stack, and labels the results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.definition import Model
from jaxpop.matrices.inputs import MATRIX_DIMS, in_order, linearised, matrix_stack, stage_names

Variables = Mapping[str, tuple[tuple[str, ...], str]]  # each one's own dimensions, and its meaning
Row = dict[str, Any]


def stack_of(matrix: Any, params: Mapping[str, Any] | None) -> tuple[np.ndarray, str]:
    """The matrices, and for a model, why its Jacobian at zero is not a projection matrix."""
    if isinstance(matrix, Model):
        if matrix._takes_time:
            raise ValueError(f"{matrix.name} changes with time; use jp.periodic_growth_rate.")
        return linearised(matrix, params)
    if params:
        raise ValueError("params applies to a model; put the values in the matrix itself.")
    return matrix_stack("The matrix", matrix), ""


def fault_of(matrix: np.ndarray) -> str:
    if not np.isfinite(matrix).all():
        return "the matrix has missing values"
    return "the matrix has negative entries" if (matrix < 0).any() else ""


def for_each(
    source: Any,
    shape: tuple[int, ...],
    variables: Variables,
    analyse: Callable[[tuple[int, ...]], Row],
    labels: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """`analyse` gets each index of a stack of this `shape`. What it leaves out is NaN."""
    leading = shape[:-2]
    rows = [analyse(index) for index in np.ndindex(leading)]
    labelled = isinstance(source, xr.DataArray) and source.ndim >= len(shape)
    numbered = ["member"] if len(leading) == 1 else [f"member_{i}" for i in range(len(leading))]
    dims = tuple(in_order(source).dims[: len(leading)] if labelled else numbered)
    known = {
        **dict.fromkeys(("stage", *MATRIX_DIMS), stage_names(source, shape[-1])),
        **(labels or {}),
    }
    found = {}
    coordinates: dict[Any, Any] = {}
    for name, (inner, meaning) in variables.items():
        missing = np.full([len(known[dim]) for dim in inner], np.nan)
        values = np.array([row.get(name, missing) for row in rows]).reshape(leading + missing.shape)
        found[name] = (dims + inner, values, {"long_name": meaning})
        coordinates |= {dim: known[dim] for dim in inner}
    if labelled:
        coordinates |= {k: v for k, v in source.coords.items() if set(v.dims) <= set(dims)}
    return xr.Dataset(found, coordinates)
