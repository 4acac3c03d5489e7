"""The standard summary of a projection matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.definition.targets import resolved
from jaxpop.matrices import perron
from jaxpop.matrices.inputs import MATRIX_DIMS, matrix_stack, own_fecundity
from jaxpop.matrices.life_history import add_life_history
from jaxpop.matrices.stacks import Row, fault_of, for_each, stack_of

_VARIABLES = {
    "matrix": (MATRIX_DIMS, "the projection matrix"),
    "growth_rate": ((), "asymptotic growth factor per step"),
    "stable_structure": (("stage",), "stable stage distribution, summing to 1"),
    "reproductive_value": (("stage",), "relative to the first stage that has any"),
    "sensitivity": (MATRIX_DIMS, "derivative of the growth rate by each entry"),
    "elasticity": (MATRIX_DIMS, "proportional sensitivity, summing to 1"),
    "damping_ratio": ((), "growth rate over the modulus of the next eigenvalue"),
    "R0": ((), "net reproductive rate"),
    "generation_time": ((), "ln R0 / ln growth rate"),
    "cohort_generation_time": ((), "mean age at which a cohort has its offspring"),
    "parental_age": ((), "mean age of the parents of newborns, in the stable population"),
    "age_at_maturity": ((), "mean age on first reaching a stage that reproduces"),
    "maturity_probability": ((), "chance that a newborn reaches a stage that reproduces"),
    "survivorship": (("age",), "share of the newborns that is alive at each age"),
    "fertility": (("age",), "offspring of a survivor of each age"),
    "life_expectancy": (("stage",), "steps that an individual in each stage is still counted"),
    "irreducible": ((), "every stage can lead to every other"),
    "primitive": ((), "irreducible and not cyclic"),
    "notes": ((), "why a value is NaN, and what else to know"),
}
_TIMES = (
    "generation_time",
    "cohort_generation_time",
    "parental_age",
    "age_at_maturity",
    "life_expectancy",
    "age",
)


def demography(
    matrix: Any,
    *,
    fecundity: Any = None,
    survival: Any = None,
    params: Mapping[str, Any] | None = None,
    ages: int = 100,
) -> xr.Dataset:
    """Growth rate, structure, sensitivities and life-history measures.

    What is undefined is NaN, with the reason in `notes`. In a stack, a matrix with missing or
    negative entries gets NaN and a note, and the others are not affected.

    Args:
        matrix: a matrix (columns are "from"), a stack of them, or a model, linearised at zero.
        fecundity: F in A = U + F. R0 and all that concerns age need it, or `survival`, unless
            the matrix is from `read_life_table` or `read_fates`.
        survival: U in A = U + F.
        params: a model's parameters.
        ages: how many ages the schedules cover. A newborn has age 1 at its first census.

    Returns:
        The `matrix`, its `growth_rate`, `stable_structure` and `reproductive_value`; the growth
        rate's `sensitivity` and `elasticity` to each entry; the `damping_ratio`; whether the matrix
        is `irreducible` and `primitive`; and `notes`.

        Given the split: `R0`, `life_expectancy` from each stage, `survivorship` and `fertility` by
        age, `maturity_probability` and `age_at_maturity`. There are three generation times.
        `generation_time` is the time to grow by R0, `cohort_generation_time` the mean age at which
        a cohort has its offspring, and `parental_age` that of parents in the stable population.
        All times are in steps of the matrix, and their `units` say so.

        A matrix from `read_fates` adds the bootstrap's `growth_rate_interval`.

    Examples:
        >>> import jaxpop as jp
        >>> result = jp.demography([[0, 8], [0.5, 0]], fecundity=[[0, 8], [0, 0]])
        >>> [round(float(result[name]), 6) for name in ("growth_rate", "R0", "generation_time")]
        [2.0, 4.0, 2.0]
    """
    stack, fault = stack_of(matrix, params)
    ages = whole_number("ages", ages, 1, 10_000)
    is_unsplit = fecundity is None and survival is None
    if is_unsplit and isinstance(matrix, Model) and "fecundity_matrix" in matrix.closed_forms:
        fecundity = matrix.closed_forms["fecundity_matrix"](**resolved(matrix, params)[0])
    own = own_fecundity(matrix)
    births = own if is_unsplit and own is not None else _births(stack, fecundity, survival)
    found = for_each(
        matrix,
        stack.shape,
        _VARIABLES,
        lambda i: _summary(stack[i], None if births is None else births[i], fault, ages),
        {"age": np.arange(1, ages + 1)},
    )
    facts = getattr(matrix, "attrs", {})
    if own is not None and "growth_rate_interval" in facts:
        interval = facts["growth_rate_interval"]
        found["growth_rate_interval"] = "end", interval, {"level": facts["level"]}
        found.coords["end"] = ["low", "high"]
    return _with_units(found, facts.get("step", 1))


def _with_units(found: xr.Dataset, step: float) -> xr.Dataset:
    unit = "steps" if step == 1 else f"steps of {step:g} in the life table's ages"
    for name in _TIMES:
        found[name].attrs["units"] = unit
    if step != 1:
        note = f"times are in {unit}, and the growth rate is for one such step"
        notes = [f"{note}; {more}" if more else note for more in found.notes.values.flat]
        found["notes"] = found.notes.copy(data=np.reshape(notes, found.notes.shape))
    return found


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


def _summary(matrix: np.ndarray, births: np.ndarray | None, fault: str, ages: int) -> Row:
    if fault := fault or fault_of(matrix):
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
    notes += add_life_history(row, births, ages)
    return row | {"notes": "; ".join(notes)}
