"""A table with a whole matrix in each row, under headers such as a11, a12, a21, a22."""

from __future__ import annotations

import itertools
import math
import re

import numpy as np
import xarray as xr

from jaxpop.matrices.inputs import MATRIX_DIMS
from jaxpop.readers.columns import Column, read_columns
from jaxpop.readers.numbers import Numbers
from jaxpop.readers.sheets import Sheet

_ENTRY = re.compile(r"([a-z])[\W_]*(?:(\d)(\d)|(\d+)[\W_]+(\d+))\W*", re.I)


def _entry(header: str) -> tuple[str, int, int] | None:
    if not (parts := _ENTRY.fullmatch(header)):
        return None
    return parts[1].casefold(), int(parts[2] or parts[4]), int(parts[3] or parts[5])


def has_matrix_rows(sheet: Sheet) -> bool:
    """Stages may be called a11 and a12 too, but their names do not make a square."""
    for row in sheet.rows[:20]:
        entries = [entry for cell in row if (entry := _entry(cell.text))]
        if min(len({entry[i] for entry in entries}) for i in (1, 2)) > 1 and len(entries) > 2:
            return not any(_entry(other[0].text) for other in sheet.rows if other is not row)
    return False


def matrix_rows(table: Sheet, blank: float | None, decimal: str | None) -> xr.DataArray:
    columns = read_columns(table)
    rates = [(entry, column) for column in columns if (entry := _entry(column.header))]
    if len(letters := sorted({entry[0] for entry, _ in rates})) > 1:
        raise ValueError(
            f"{table.name} has entries of several matrices ({', '.join(letters)}) in each row; "
            "give the range of one, as table='A1:F9'."
        )
    by_place = {entry[1:]: column for entry, column in rates}
    if len(by_place) < len(rates):
        raise ValueError(f"{table.name} names an entry of the matrix twice; keep one column.")
    first = min(1, *map(min, by_place))
    size = max(map(max, by_place)) + 1 - first
    if size > 8 * math.isqrt(len(rates)) + 8:
        raise ValueError(f"{table.name} has {len(rates)} entries for {size} stages; check them.")
    numbers = Numbers(table, [cell for _, column in rates for cell in column.cells], decimal)
    values = np.empty((len(columns[0].cells), size, size))
    for i, j in itertools.product(range(size), repeat=2):
        if column := by_place.get((i + first, j + first)):
            values[:, i, j] = [numbers.rate(cell, blank) for cell in column.cells]
        elif blank is None:
            raise ValueError(
                f"{table.name} has no column for {letters[0]}{i + first}{j + first}; add it, or "
                "give blank=0 if the entries that are left out are zeros."
            )
        else:
            values[:, i, j] = blank
    stages = dict.fromkeys(MATRIX_DIMS, [f"stage{i + first}" for i in range(size)])
    stack = xr.DataArray(values, stages, ("member", *MATRIX_DIMS))
    for column in (c for c in columns if not _entry(c.header) and c.header not in MATRIX_DIMS):
        stack = stack.assign_coords({column.header: ("member", _labels(column))})
        stack = stack if column.header in stack.xindexes else stack.set_xindex(column.header)
    return stack


def _labels(column: Column) -> list[int] | list[str]:
    texts = [cell.text for cell in column.cells]
    return list(map(int, texts)) if all(map(str.isdecimal, texts)) else texts
