"""From a life table to a Leslie matrix."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxpop.matrices.inputs import LARGEST_MATRIX
from jaxpop.readers.columns import Column, check_roles, pick, read_columns
from jaxpop.readers.matrix_files import labelled_matrix
from jaxpop.readers.numbers import Numbers
from jaxpop.readers.sheets import Cell, read_sheet

_ROLES = {
    "fecundity": (
        r"\b[mb]x\b",
        r"fecund|fertil|matern|daughters|offspring|births|eggs|^[mbf]$|\bfx\b",
    ),
    "survivorship": (
        r"\blx\b",
        r"survivorship|surviv\w* to age|alive|survivors|number surviving|\bnx\b|^l$",
    ),
    "survival": (r"\b[pg]x\b", r"\bsx\b|surviv|^[ps]$"),
    "mortality": (r"\bqx\b", r"mortality|death rate"),
    "age": (r"^(age|x)\b", r"\bage\b"),
}


def read_life_table(
    path: str | os.PathLike[str],
    *,
    census: str,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """The Leslie matrix of a life table with a birth pulse, as `read_matrix` would give it.

    Args:
        census: `"pre"` counts just before breeding, so the youngest class is one step old and its
            fecundities include the newborns' survival. `"post"` counts just after.
        columns: headers by role, where they are not recognised: `age`, `fecundity`, and one of
            `survivorship` (from birth), `survival` or `mortality` (to the next age).
    """
    timing = re.sub(r"[-_ ]?breeding", "", str(census).lower())
    if timing not in ("pre", "post"):
        raise ValueError(f"census must be 'pre' or 'post' (breeding), not {census!r}.")
    table, given = read_sheet(path, sheet, encoding), check_roles(columns, _ROLES)
    left = [c for c in read_columns(table) if not re.search(r"lx ?[mb]x|[mb]x ?lx", c.words)]
    headers, found = ", ".join(column.header for column in left), {}
    for role, patterns in _ROLES.items():
        if column := pick(left, role, patterns, given, table.name):
            found[role] = column
            left.remove(column)
    living = [role for role in ("survivorship", "survival", "mortality") if role in found]
    living.sort(key=lambda role: role not in given)
    if not living or not {"age", "fecundity"} <= found.keys():
        raise ValueError(
            f"{table.name} needs columns of age, survivorship or survival, and fecundity, but has "
            f"{headers}; name them with columns."
        )
    used = [found[role] for role in ("age", living[0], "fecundity")]
    numbers = Numbers(table, [cell for column in used for cell in column.cells], decimal)
    ages = np.array([_age(numbers, cell) for cell in used[0].cells])
    order = np.argsort(ages, kind="stable")
    ages, (age, life, births) = (
        ages[order],
        (Column(c.header, [c.cells[i] for i in order]) for c in used),
    )
    if not 2 <= len(ages) <= LARGEST_MATRIX:
        raise ValueError(f"{table.name} has {len(ages)} ages; give from 2 to {LARGEST_MATRIX}.")
    step = np.median(np.diff(ages))
    for i in np.flatnonzero(~np.isclose(np.diff(ages), step) | (step == 0)):
        raise numbers.error(
            age.cells[i + 1], "breaks the even spacing of the ages", "give each age once"
        )
    alive, staying = _survivorship(numbers, life, living[0], living[0] in given)
    fecundity = np.array([numbers(cell) for cell in births.cells])
    for i in np.flatnonzero(np.isnan(fecundity) & (alive > 0)):
        raise numbers.error(
            births.cells[i], "leaves a living age without fecundity", "write 0 if it does not breed"
        )
    if living[0] == "survivorship" and np.isclose(ages[0], step) and alive[0] < 1:
        ages, alive, fecundity = np.r_[0, ages], np.r_[1, alive], np.r_[0, fecundity]
    if ages[0] != 0:
        raise numbers.error(
            age.cells[0], "is the first age", "add age 0, since the newborns' survival is needed"
        )
    if fecundity[0] > 0:
        raise numbers.error(
            births.cells[0],
            "has newborns breeding at birth",
            "move it to the age at which they breed",
        )
    if not age.cells[-1].text.endswith("+"):
        staying = 0.0
    elif np.isnan(staying):
        raise numbers.error(
            age.cells[-1], "is an open class", "give its survival, in a column of survival"
        )
    living_ages = alive > 0
    return _leslie(
        ages[living_ages],
        alive[living_ages] / alive[0],
        fecundity[living_ages],
        staying,
        timing,
        table.name,
    )


def _age(numbers: Numbers, cell: Cell) -> float:
    """An age class may be written 5+ or 0-1."""
    start = re.fullmatch(r"([\d.,]+) ?(\+|[-–] ?[\d.,]+)", cell.text)
    return numbers.signed(cell._replace(value=start[1]) if start else cell)


def _survivorship(
    numbers: Numbers, column: Column, role: str, stated: bool
) -> tuple[np.ndarray, float]:
    """Survivors at each age, and the last age's survival if it is known."""
    values = np.array([numbers(cell) for cell in column.cells])
    for i in np.flatnonzero(np.isnan(values[: None if role == "survivorship" else -1])):
        raise numbers.error(column.cells[i], "is missing", "fill it in")
    if role == "survivorship":
        for i in np.flatnonzero(np.diff(values) > 0):
            raise numbers.error(
                column.cells[i + 1],
                "is above the survivorship before it",
                "correct it, or name the column as survival",
            )
        return values, np.nan
    for i in np.flatnonzero(values > 1):
        raise numbers.error(
            column.cells[i], "is a probability above 1", "write it as a fraction, or with %"
        )
    if (
        role == "survival"
        and not stated
        and values[0] == 1
        and (np.diff(values) <= 0).all()
        and "x" not in column.words
    ):
        raise numbers.error(
            column.cells[0],
            f"starts a falling column {column.header!r}, which may be survival from birth or to "
            "the next age",
            "name it with columns as survivorship or survival",
        )
    chances = values if role == "survival" else 1 - values
    return np.r_[1, np.cumprod(chances[:-1])], chances[-1]


def _leslie(
    ages: np.ndarray,
    alive: np.ndarray,
    fecundity: np.ndarray,
    staying: float,
    timing: str,
    name: str,
) -> xr.DataArray:
    if len(ages) < 2:
        raise ValueError(f"In {name} no newborn survives, so there is no matrix.")
    moves = np.diag(alive[1:] / alive[:-1], -1)
    moves[-1, -1] = staying
    if timing == "pre":  # breed, then survive
        ages, matrix = ages[1:], moves[1:, 1:].copy()
        matrix[0] += alive[1] * fecundity[1:]
    else:
        matrix = moves.copy()
        matrix[0] = fecundity @ moves
    return labelled_matrix(matrix, [f"age {age:g}" for age in ages])
