"""Projection matrices in tables and in bracketed strings."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.matrices.inputs import MATRIX_DIMS
from jaxpop.readers.numbers import Numbers, is_missing, is_number
from jaxpop.readers.sheets import LARGEST_FILE, Cell, Sheet, read_sheet

_BRACKETED = re.compile(r"\s*(?:\w+\s*=\s*)?\[([^][]*)]\s*;?\s*")


def read_matrix(
    source: str | os.PathLike[str],
    *,
    blank: float | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """A projection matrix, as (`to_stage`, `from_stage`): columns are "from" and rows are "to".

    Args:
        source: a CSV, TSV or xlsx file, with or without stage names on either axis; a MATLAB
            string, `"[0 1;0.5 0.1]"`; or COMPADRE's, `"[0 1 0.5 0.1]"`, which goes row by row.
        blank: the value of an empty cell, such as 0. By default one is an error.
        decimal: `"."` or `","`, needed only where the file does not show which.
        sheet: needed only if several sheets of a workbook hold numbers.
        encoding: needed only for a legacy code page other than Windows-1252.

    Example:
        >>> import jaxpop as jp
        >>> jp.read_matrix("[0 2;0.5 0.1]").values.tolist()
        [[0.0, 2.0], [0.5, 0.1]]
    """
    if isinstance(source, str) and source.lstrip().startswith("[") and not os.path.exists(source):
        table = _from_string(source, "The string")
    else:
        table = read_sheet(source, sheet, encoding)
        if _BRACKETED.fullmatch(table.text):
            table = _from_string(table.text, table.name)
    body, to_names, from_names = _locate(table)
    numbers = Numbers(table, [cell for row in body for cell in row], decimal)
    for cell in (cell for row in body for cell in row if is_missing(cell)):
        if blank is None or cell.value not in ("", "-", "–", "—", "."):
            raise numbers.error(
                cell, "has no value", "fill it in, or give blank=0 if empty cells are zeros"
            )
    values = np.array(
        [[blank if is_missing(cell) else numbers(cell) for cell in row] for row in body], float
    )
    names = from_names or to_names or [f"stage{i}" for i in range(len(body))]
    folded = [[name.casefold() for name in axis or names] for axis in (to_names, from_names)]
    if len(set(folded[1])) < len(names):
        raise ValueError(
            f"{table.name} names a stage twice ({', '.join(names)}); give each its own name."
        )
    if sorted(folded[0]) == sorted(folded[1]):  # the same stages, perhaps in another order
        by_column = values[[folded[0].index(name) for name in folded[1]]]
        by_row = values[:, [folded[1].index(name) for name in folded[0]]]
        # The order of the life cycle is the one in which more stages lead to the next.
        if np.count_nonzero(np.diag(by_row, -1)) > np.count_nonzero(np.diag(by_column, -1)):
            values, names = by_row, to_names or names
        else:
            values = by_column
    if looks_transposed(values):
        warnings.warn(
            f"{table.name} looks transposed: reproduction belongs above the diagonal and growth "
            "below it. The growth rate is the same either way, but the stable structure is not.",
            stacklevel=2,
        )
    return labelled_matrix(values, names)


def labelled_matrix(values: Any, names: Sequence[str]) -> xr.DataArray:
    return xr.DataArray(values, dict.fromkeys(MATRIX_DIMS, list(names)), MATRIX_DIMS)


def looks_transposed(matrix: np.ndarray) -> bool:
    """Only reproduction exceeds 1; and individuals move on to the next stage, not back."""
    if np.triu(matrix, 1).max(initial=0) > 1:
        return False
    backwards = len(matrix) > 2 and np.diag(matrix, 1).all() and not np.diag(matrix, -1)[1:].any()
    return bool(np.tril(matrix, -1).max(initial=0) > 1.05 or backwards)


def _from_string(text: str, name: str) -> Sheet:
    if len(text) > LARGEST_FILE or not (inside := _BRACKETED.fullmatch(text)):
        raise ValueError(f"{name} is not a matrix in one pair of brackets, such as [0 1;0.5 0.1].")
    rows = [
        row for line in re.split(r"[;\r\n]", inside[1]) if (row := re.findall(r"[^\s,]+", line))
    ]
    if len(rows) == 1 and (size := math.isqrt(len(rows[0]))) ** 2 == len(rows[0]):
        rows = [rows[0][i : i + size] for i in range(0, size * size, size)]
    if {len(row) for row in rows} != {len(rows)}:
        raise ValueError(
            f"{name} has rows of {[len(row) for row in rows][:12]} entries; make it square."
        )
    cells = [
        [Cell(v, f"row {i}, column {j}") for j, v in enumerate(row, 1)]
        for i, row in enumerate(rows, 1)
    ]
    numbers = Numbers(Sheet(cells, name), [], ".")
    for cell in (cell for row in cells for cell in row if not is_number(cell)):
        raise numbers.error(cell, "is not a number", "correct it")
    return Sheet(cells, name)


def _locate(table: Sheet) -> tuple[list[list[Cell]], list[str] | None, list[str] | None]:
    """The square of rates, and the names of its rows and of its columns."""

    def holds_rates(row: list[Cell]) -> bool:
        filled = [cell for cell in row[1:] if not is_missing(cell)]
        count = sum(map(is_number, filled))
        return 2 * count >= len(filled) > 0 or (not filled and is_number(row[0]))

    table = _names_first(table)
    found = [i for i, row in enumerate(table.rows) if holds_rates(row)]
    if not found:
        raise ValueError(f"{table.name} holds no matrix of numbers; check the file.")
    rows = table.rows[found[0] : found[-1] + 1]
    above = (row for row in table.rows[: found[0]][::-1] if not all(map(is_missing, row[1:])))
    header = next(above, [])
    named = [i for i, cell in enumerate(header) if cell.value != ""]
    last = max(i for row in rows for i, cell in enumerate(row) if cell.value != "")
    last = max(last, min(named[-1], len(rows))) if len(named) >= len(rows) else last
    first = min(i for row in rows for i, cell in enumerate(row) if cell.value != "")
    rows = [row[first : last + 1] for row in rows]

    column, to_names = [row[0] for row in rows], None
    worded = sum(not is_number(cell) and not is_missing(cell) for cell in column) > len(column) / 2
    cornered = not is_number(column[0]) and _counts_up(column[1:]) and _counts_up(rows[0][1:])
    if worded or cornered or (len(rows[0]) == len(rows) + 1 and _counts_up(column)):
        to_names, rows = [cell.text for cell in column], [row[1:] for row in rows]
    if len(rows) == len(rows[0]) + 1 and _counts_up(rows[0]):  # ages, say, as the column names
        header, rows, to_names = rows[0], rows[1:], to_names and to_names[1:]
    if len(rows) != len(rows[0]):
        raise ValueError(
            f"{table.name} has {len(rows)} rows of {len(rows[0])} rates, from {rows[0][0].place}; "
            "keep one square matrix, without totals (a life table needs its census stated)."
        )
    names = [cell.text for cell in header if cell.value != ""]
    return rows, to_names, names[-len(rows) :] if len(rows) <= len(names) <= len(rows) + 1 else None


def _names_first(table: Sheet) -> Sheet:
    """Of the columns that hold only words, the stage names go first, and remarks are dropped."""
    body = [row for row in table.rows if sum(map(is_number, row)) > 1][1:]
    columns = range(len(table.rows[0]))
    worded = [
        i
        for i in columns
        if not any(is_number(row[i]) for row in body)
        and any(not is_missing(row[i]) for row in body)
    ]
    used = [i for i in columns if any(row[i].value != "" for row in body)]
    if len(body) < 2 or worded in ([], used[:1]):
        return table
    above = {
        cell.text.casefold() for row in table.rows[: table.rows.index(body[0]) - 1] for cell in row
    }
    names = next(
        (i for i in worded if all(row[i].text.casefold() in above for row in body)), worded[0]
    )
    order = [names, *(i for i in columns[used[0] :] if i not in worded)]
    return table._replace(rows=[[row[i] for i in order] for row in table.rows])


def _counts_up(cells: list[Cell]) -> bool:
    texts = [cell.text for cell in cells]
    return (
        bool(texts)
        and texts[0] in "01"
        and texts == [str(i + (texts[0] == "1")) for i in range(len(texts))]
    )
