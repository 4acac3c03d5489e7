"""The standard summary of a projection matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.definition import Model
from jaxpop.definition.targets import resolved
from jaxpop.matrices import perron
from jaxpop.matrices.inputs import MATRIX_DIMS, in_order, linearised, matrix_stack, stage_names

_VARIABLES = {
    "matrix": (MATRIX_DIMS, "the projection matrix"),
    "growth_rate": ((), "asymptotic growth factor per step"),
    "stable_structure": (("stage",), "stable stage distribution, summing to 1"),
    "reproductive_value": (("stage",), "relative to the first stage that has any"),
    "sensitivity": (MATRIX_DIMS, "derivative of the growth rate by each entry"),
    "elasticity": (MATRIX_DIMS, "proportional sensitivity, summing to 1"),
    "damping_ratio": ((), "growth rate over the modulus of the next eigenvalue"),
    "R0": ((), "net reproductive rate"),
    "generation_time": ((), "ln R0 / ln growth rate, in steps"),
    "life_expectancy": (("stage",), "steps that an individual in each stage is still counted"),
    "irreducible": ((), "every stage can lead to every other"),
    "primitive": ((), "irreducible and not cyclic"),
    "notes": ((), "why a value is NaN, and what else to know"),
}


def demography(
    matrix: Any,
    *,
    fecundity: Any = None,
    survival: Any = None,
    params: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Growth rate, structure, sensitivities and life-history measures.

    What is undefined is NaN, with the reason in `notes`. In a stack, a matrix with missing or
    negative entries gets NaN and a note, and the others are not affected.

    Args:
        matrix: a matrix (columns are "from"), a stack of them, or a model, linearised at zero.
        fecundity: F in A = U + F. It or `survival` (U) gives R0, generation time, life expectancy.
        params: a model's parameters.

    Example:
        >>> import jaxpop as jp
        >>> result = jp.demography([[0, 8], [0.5, 0]], fecundity=[[0, 8], [0, 0]])
        >>> [round(float(result[name]), 6) for name in ("growth_rate", "R0", "generation_time")]
        [2.0, 4.0, 2.0]
    """
    fault = ""
    if isinstance(matrix, Model):
        if matrix._takes_time:
            raise ValueError(f"{matrix.name} changes with time; use jp.periodic_growth_rate.")
        stack, fault = linearised(matrix, params)
        if fecundity is None and survival is None and "fecundity_matrix" in matrix.closed_forms:
            fecundity = matrix.closed_forms["fecundity_matrix"](**resolved(matrix, params)[0])
    elif params:
        raise ValueError("params applies to a model; put the values in the matrix itself.")
    else:
        stack = matrix_stack("The matrix", matrix)
    births = _births(stack, fecundity, survival)
    leading, size = stack.shape[:-2], stack.shape[-1]
    rows = [
        _summary(stack[i], None if births is None else births[i], fault)
        for i in np.ndindex(leading)
    ]
    labelled = isinstance(matrix, xr.DataArray)
    numbered = ["member"] if len(leading) == 1 else [f"member_{i}" for i in range(len(leading))]
    dims = tuple(in_order(matrix).dims[:-2] if labelled else numbered)
    variables = {}
    for name, (inner, description) in _VARIABLES.items():
        missing = np.full((size,) * len(inner), np.nan)
        values = np.array([row.get(name, missing) for row in rows]).reshape(leading + missing.shape)
        variables[name] = (dims + inner, values, {"long_name": description})
    coordinates: dict[Any, Any] = dict.fromkeys(("stage", *MATRIX_DIMS), stage_names(matrix, size))
    if labelled:
        coordinates |= {k: v for k, v in matrix.coords.items() if set(v.dims) <= set(dims)}
    return xr.Dataset(variables, coordinates)


def _births(stack: np.ndarray, fecundity: Any, survival: Any) -> np.ndarray | None:
    parts = {}
    for name, part in (("fecundity", fecundity), ("survival", survival)):
        if part is not None:
            parts[name] = matrix_stack(name, part)
            if parts[name].shape not in (stack.shape, stack.shape[-2:]):
                raise ValueError(f"{name} has shape {parts[name].shape}; give it {stack.shape}.")
    if len(parts) == 2 and stack.ndim == 2 and not np.allclose(sum(parts.values()), stack):
        raise ValueError("survival + fecundity is not the matrix; correct them, or give just one.")
    if "survival" in parts:
        births = stack - parts["survival"]
        return np.where(np.abs(births) <= 1e-12 * stack, 0, births)
    return np.broadcast_to(parts["fecundity"], stack.shape) if parts else None


def _summary(matrix: np.ndarray, births: np.ndarray | None, fault: str) -> dict[str, Any]:
    if not fault and not np.isfinite(matrix).all():
        fault = "the matrix has missing values"
    if not fault and (matrix < 0).any():
        fault = "the matrix has negative entries"
    if fault:
        return dict(matrix=matrix, irreducible=False, primitive=False, notes=fault)

    irreducible, period = perron.structure(matrix)
    root, right, left = perron.perron(matrix)
    row: dict[str, Any] = dict(
        matrix=matrix, growth_rate=root, irreducible=irreducible, primitive=period == 1
    )
    notes = []
    if period > 1:
        notes.append(f"cyclic with period {period}, so the stable structure is not approached")
    if not irreducible:
        notes.append("reducible, so growth may depend on the stages present at the start")
    if right is None or left is None:
        cause = "repeated" if root > 0 else "zero"
        notes.append(f"the growth rate is {cause}, so its vectors and derivatives are undefined")
    else:
        sensitivity = np.outer(left, right) / (left @ right)
        row |= dict(
            stable_structure=right / right.sum(),
            reproductive_value=left / left[left > 0][0],
            sensitivity=sensitivity,
            elasticity=sensitivity * matrix / root,
        )
    if len(matrix) > 1 and root > 0:
        second = np.sort(np.abs(perron.eigenvalues(matrix)))[-2]
        row["damping_ratio"] = (
            1.0 if period > 1 else root / second if second > 1e-14 * root else np.inf
        )
    else:
        notes.append("there is no second eigenvalue to give a damping ratio")
    notes += _add_life_history(row, births)
    return row | {"notes": "; ".join(notes)}


def _add_life_history(row: dict[str, Any], births: np.ndarray | None) -> list[str]:
    undefined = "R0, generation time and life expectancy"
    if births is None:
        return [f"{undefined} need the split into survival and fecundity"]
    survival = row["matrix"] - births
    survival[np.abs(survival) <= 1e-12 * row["matrix"]] = 0
    if not ((births >= 0) & (survival >= 0)).all():
        return [f"{undefined} are undefined: the split has missing or negative entries"]
    if perron.spectral_radius(survival) >= 1 - 1e-12:
        return [f"{undefined} are undefined: some individuals never die"]
    notes = []
    visits = np.linalg.inv(np.eye(len(births)) - survival)
    row["R0"] = perron.spectral_radius(births @ visits)
    if (survival.sum(0) > 1 + 1e-9).any():
        notes.append("life expectancy is undefined: survival from some stage exceeds 1")
    else:
        row["life_expectancy"] = visits.sum(0)
    root = row["growth_rate"]
    if row["R0"] < 1e-300:
        notes.append("there is no reproduction, so no generation time")
    elif abs(root - 1) > 1e-7:
        row["generation_time"] = np.log(row["R0"]) / np.log(root)
    elif "sensitivity" in row:  # the limit of 0/0 in a stationary population
        row["generation_time"] = root / (row["sensitivity"] * births).sum()
    return notes
