"""From a life table to a Leslie matrix."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxpop.checks import positive_number, unknown, warn
from jaxpop.matrices.inputs import LARGEST_MATRIX
from jaxpop.readers.columns import Column, check_roles, has_role, pick, read_columns
from jaxpop.readers.matrix_files import split_matrix
from jaxpop.readers.numbers import Numbers
from jaxpop.readers.regions import Misshapen, Region, headed_regions, open_sheet, read_region
from jaxpop.readers.sheets import Cell, Sheet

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
    step: float | None = None,
    last: str | None = None,
    offspring: str | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """The Leslie matrix of a life table with a birth pulse, as `read_matrix` would give it.

    Args:
        path: a CSV, TSV, xlsx or R file.
        census: `"pre"` counts just before breeding, so the youngest class is one step old and its
            fecundities include the newborns' survival. `"post"` counts just after.
        step: the matrix's time step, in the ages' unit; needed if they are unevenly spaced.
        last: `"open"` if the last age's survivors stay in it, or `"closed"` if none lives on. By
            default it is open if it is written `5+`, or has a survival above zero.
        offspring: `"each"` if the births are for each survivor, or `"total"` if for the cohort.
            It is needed only if both they and the survivors are whole numbers.
        columns: headers by role, where they are not recognised: `age`, `fecundity`, and one of
            `survivorship` (from birth), `survival` or `mortality` (to the next age).
        decimal: `"."` or `","`, needed only where the file does not show which.
        sheet: needed only if several sheets of a workbook hold numbers.
        table: the title of one of several tables, an R object's name, or a range such as `"A3:C9"`.
        encoding: needed only for a legacy code page other than Windows-1252.

    Returns:
        The matrix, as (`to_stage`, `from_stage`). Its parts `survival` and `fecundity` are
        coordinates, and its attribute `step` is the time step in the file's unit.

    Examples:
        >>> import pathlib, jaxpop as jp
        >>> _ = pathlib.Path("life.csv").write_text("age,lx,mx\\n0,1,0\\n1,0.5,2\\n2,0.25,8")
        >>> jp.read_life_table("life.csv", census="pre").values.tolist()
        [[1.0, 4.0], [0.5, 0.0]]
    """
    timing = re.sub(r"[-_ ]?breeding", "", str(census).lower())
    if timing not in ("pre", "post"):
        raise ValueError(f"census must be 'pre' or 'post' (breeding), not {census!r}.")
    if last not in (None, "open", "closed"):
        raise unknown("last", last, ("open", "closed"))
    if offspring not in (None, "each", "total"):
        raise unknown("offspring", offspring, ("each", "total"))
    given, step = (
        check_roles(columns, _ROLES),
        step if step is None else positive_number("step", step),
    )

    def regions(whole: Sheet) -> list[Region]:
        patterns, header = _ROLES["fecundity"], given.get("fecundity")
        rates = tuple(p for role, own in _ROLES.items() if role != "age" for p in own)
        return headed_regions(
            whole,
            lambda row: has_role(row, patterns, header),
            lambda cell: has_role([cell], rates, None),
        )

    return read_region(
        *open_sheet(path, sheet, table, encoding),
        regions,
        lambda part: _life_table(part, timing, step, last, offspring, given, decimal),
    )


def _life_table(
    table: Sheet,
    timing: str,
    step: float | None,
    last: str | None,
    offspring: str | None,
    given: Mapping[str, str],
    decimal: str | None,
) -> xr.DataArray:
    left = [c for c in read_columns(table) if not re.search(r"lx ?[mb]x|[mb]x ?lx", c.words)]
    headers, found = ", ".join(column.header for column in left), {}
    for role, patterns in _ROLES.items():
        if column := pick(left, role, patterns, given, table.name):
            found[role] = column
            left.remove(column)
    living = [role for role in ("survivorship", "survival", "mortality") if role in found]
    living.sort(key=lambda role: role not in given)
    if not living or not {"age", "fecundity"} <= found.keys():
        raise Misshapen(
            f"{table.name} needs columns of age, survivorship or survival, and fecundity, but has "
            f"{headers}; name them with columns."
        )
    used = [found[role] for role in ("age", living[0], "fecundity")]
    numbers = Numbers(table, [cell for column in used for cell in column.cells], decimal)
    ages = _ages(numbers, used[0], step is None)
    order = np.argsort(ages, kind="stable")
    ages, (age, life, births) = (
        ages[order],
        (Column(c.header, [c.cells[i] for i in order]) for c in used),
    )
    if not 2 <= len(ages) <= LARGEST_MATRIX:
        raise ValueError(f"{table.name} has {len(ages)} ages; give from 2 to {LARGEST_MATRIX}.")
    role = living[0]
    if role == "survival" and role not in given and _counts_survivors(numbers, life):
        role = "survivorship"
    alive, staying = _survivorship(numbers, life, role, role in given)
    fecundity = np.array([numbers(cell) for cell in births.cells])
    for i in np.flatnonzero(np.isnan(fecundity) & (alive > 0)):
        raise numbers.error(
            births.cells[i], "leaves a living age without fecundity", "write 0 if it does not breed"
        )
    if _are_totals(births, fecundity, alive, offspring, "fecundity" in given, table.name):
        if role != "survivorship":
            raise ValueError(f"{table.name} has total births, so it needs the numbers alive too.")
        fecundity = fecundity / np.where(alive > 0, alive, np.nan)
    follows_birth = ages[0] > 0 if step else np.isclose(2 * ages[0], ages[1])
    if role == "survivorship" and follows_birth and alive[0] < 1:
        ages, alive, fecundity = np.r_[0, ages], np.r_[1, alive], np.r_[0, fecundity]
    elif ages[0] > 0 and np.isclose(2 * ages[0], ages[1]):
        warn(
            f"{table.name} starts at age {ages[0]:g}, so {births.header!r} was taken to count the "
            "young that reach that age. If more are born, add age 0 with its survival; if the "
            "first row is the newborns, number the ages from 0."
        )
        ages, alive, fecundity = np.r_[0, ages], np.r_[alive[0], alive], np.r_[0, fecundity]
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
    is_marked = age.cells[-1].text.endswith("+")
    if last is None and not is_marked and staying > 0 and alive[-1] > 0:
        warn(
            f"The last age of {table.name} has a survival of {staying:g}, so it was taken as an "
            "open class, whose survivors stay and breed again; choose with last='open' or "
            "last='closed' (--last)."
        )
    elif last == "closed" or not (last or is_marked):
        staying = 0.0
    if np.isnan(staying):
        raise numbers.error(
            age.cells[-1], "is an open class", "give its survival, in a column of survival"
        )
    living_ages = alive > 0
    schedule = ages[living_ages], alive[living_ages] / alive[0], fecundity[living_ages]
    if step and not np.allclose(np.diff(ages), step):
        if staying:
            raise numbers.error(
                age.cells[-1], "is an open class", "leave out step, or give last='closed'"
            )
        schedule = _at_even_ages(*schedule, step)
    return _leslie(*schedule, staying, timing, table.name)


def _are_totals(
    births: Column,
    values: np.ndarray,
    alive: np.ndarray,
    offspring: str | None,
    is_named: bool,
    name: str,
) -> bool:
    """Whether the births are a whole cohort's. Beside counts of survivors they may be either."""
    if offspring is not None:
        return offspring == "total"
    is_a_rate = re.search(
        r"\b([mb]x?|per|each|mean|average|rate)\b|fecund|fertil|matern", births.words
    )
    if alive[0] <= 1 or "/" in births.header or (np.nan_to_num(values) % 1).any():
        return False
    if re.search(r"\b(total|cohort)\b", births.words) and not re.search(r"\bper\b", births.words):
        return True
    if is_a_rate:
        return False
    question = (
        f"Are the {births.header!r} in {name} those of each survivor, or the cohort's totals? "
        "Say which, with offspring='each' or offspring='total' (--offspring)."
    )
    if not is_named:
        raise ValueError(question)
    warn(f"{question} They were taken as each one's.")
    return False


def _ages(numbers: Numbers, column: Column, evenly: bool) -> np.ndarray:
    try:
        ages = np.array([_age(numbers, cell) for cell in column.cells])
    except ValueError as error:  # it may be the title of the next table
        raise Misshapen(error) from None
    order = np.argsort(ages, kind="stable")
    gaps = np.diff(ages[order])
    for i in order[1:][gaps == 0]:
        raise Misshapen(numbers.error(column.cells[i], "is an age again", "give each age once"))
    for i in order[1:][~np.isclose(gaps, np.median(gaps))] if evenly and len(gaps) else ():
        raise numbers.error(
            column.cells[i],
            "breaks the even spacing of the ages",
            f"correct it, or state the matrix's time step, as step={gaps.min():g} (--step)",
        )
    return ages


def _counts_survivors(numbers: Numbers, column: Column) -> bool:
    """Whether a column that is headed like survival holds the numbers still alive."""
    values = np.array([numbers(cell) for cell in column.cells])
    if not (values[0] > 1 and (np.diff(values) <= 0).all()) or re.search(
        r"\b[pg]x\b", column.words
    ):
        return False
    if values[0] < 100 and re.search(r"%|percent|rate", column.header, re.I):
        return False
    if values[0] < 100 and "sx" not in column.words.split():
        warn(
            f"{column.header!r} in {numbers.name} was read as the numbers still alive; "
            "if it is the percentage that reaches the next age, write it with %."
        )
    return True


def _at_even_ages(
    ages: np.ndarray, alive: np.ndarray, fecundity: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mortality is constant between the given ages. Births are shared between the two steps around
    their age, which keeps R0 and the mothers' mean age; none can come before the first step."""
    places = np.round(ages / step, 9)
    if places[-1] >= LARGEST_MATRIX:
        raise ValueError(f"A step of {step:g} gives over {LARGEST_MATRIX} ages; use a longer one.")
    even = np.arange(np.ceil(places[-1]) + 1)
    survivors = np.exp(np.interp(even, places, np.log(alive)))
    shares = np.maximum(1 - np.abs(even[:, None] - np.maximum(places, 1)), 0)
    return even * step, survivors, shares @ (alive * fecundity) / survivors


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
    if "sx" in column.words.split() and not stated and values[0] == 1 > values[1]:
        warn(
            f"{column.header!r} in {numbers.name} was read as survival to the next age; "
            "if it is from birth, name it with columns as survivorship."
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
    step = ages[1] - ages[0]
    if timing == "pre":  # breed, then survive
        ages, moves, born = ages[1:], moves[1:, 1:], alive[1] * fecundity[1:]
    else:
        born = fecundity @ moves
    births = np.outer(np.arange(len(ages)) == 0, born)
    return split_matrix(moves, births, [f"age {age:g}" for age in ages]).assign_attrs(
        step=float(step)
    )
