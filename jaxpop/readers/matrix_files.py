"""Projection matrices in tables and in bracketed strings."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.checks import warn
from jaxpop.matrices.inputs import MATRIX_DIMS
from jaxpop.readers.matrix_rows import has_matrix_rows, matrix_rows
from jaxpop.readers.numbers import Numbers, is_number
from jaxpop.readers.regions import Misshapen, open_sheet, read_region
from jaxpop.readers.sheets import LARGEST_FILE, Cell, Sheet, folded
from jaxpop.readers.squares import labelled_squares, locate

_BRACKETED = re.compile(r"\s*(?:\w+\s*=\s*)?\[([^][]*)]\s*;?\s*")


def read_matrix(
    source: str | os.PathLike[str],
    *,
    blank: float | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """A projection matrix, as (`to_stage`, `from_stage`): columns are "from" and rows are "to".

    Args:
        source: a CSV, TSV, xlsx or R file, with or without stage names on either axis; a MATLAB
            string, `"[0 1;0.5 0.1]"`; or COMPADRE's, `"[0 1 0.5 0.1]"`, which goes row by row.
        blank: the value of an empty cell, such as 0. By default one is an error.
        decimal: `"."` or `","`, needed only where the file does not show which.
        sheet: needed only if several sheets of a workbook hold numbers.
        table: the name of a table or of an R object, or a range such as `"B4:F8"`. It is needed
            only if the file has several labelled squares of numbers.
        encoding: needed only for a legacy code page other than Windows-1252.

    Returns:
        The matrix, with the stages' names as coordinates. A file with one matrix a row, under
        `a11`, `a12` and so on, gives a stack along `member`; its other columns are coordinates.

    Examples:
        >>> import jaxpop as jp
        >>> jp.read_matrix("[0 2;0.5 0.1]").values.tolist()
        [[0.0, 2.0], [0.5, 0.1]]
    """
    if isinstance(source, str) and source.lstrip().startswith("[") and not os.path.exists(source):
        whole = _from_string(source, "The string")
    else:
        whole, table = open_sheet(source, sheet, table, encoding)
        if _BRACKETED.fullmatch(whole.text):
            whole = _from_string(whole.text, whole.name)
    return read_region(whole, table, labelled_squares, lambda part: _matrix(part, blank, decimal))


def _matrix(table: Sheet, blank: float | None, decimal: str | None) -> xr.DataArray:
    if has_matrix_rows(table):
        return matrix_rows(table, blank, decimal)
    body, to_names, from_names = locate(table)
    numbers = Numbers(table, [cell for row in body for cell in row], decimal)
    values = np.array([[numbers.rate(cell, blank) for cell in row] for row in body], float)
    names = from_names or to_names or [f"stage{i}" for i in range(len(body))]
    down, across = ([folded(name) for name in axis or names] for axis in (to_names, from_names))
    if len(set(across)) < len(names):
        raise Misshapen(
            f"{table.name} names a stage twice ({', '.join(names)}); give each its own name."
        )
    if sorted(down) == sorted(across):  # the same stages, perhaps in another order
        by_column = values[[down.index(name) for name in across]]
        by_row = values[:, [across.index(name) for name in down]]
        # The order of the life cycle is the one in which more stages lead to the next.
        if np.count_nonzero(np.diag(by_row, -1)) > np.count_nonzero(np.diag(by_column, -1)):
            values, names = by_row, to_names or names
        else:
            values = by_column
    if looks_transposed(values, names):
        warn(
            f"{table.name} looks transposed: reproduction belongs above the diagonal and growth "
            "below it. The growth rate is the same either way, but the stable structure is not."
        )
    return labelled_matrix(values, names)


def labelled_matrix(values: Any, names: Sequence[str]) -> xr.DataArray:
    return xr.DataArray(values, dict.fromkeys(MATRIX_DIMS, list(names)), MATRIX_DIMS)


def split_matrix(survival: np.ndarray, fecundity: np.ndarray, names: Sequence[str]) -> xr.DataArray:
    """It carries its parts, so that `demography` need not be told them."""
    return labelled_matrix(survival + fecundity, names).assign_coords(
        survival=(MATRIX_DIMS, survival), fecundity=(MATRIX_DIMS, fecundity)
    )


def looks_transposed(matrix: np.ndarray, names: Sequence[str] = ()) -> bool:
    """Only reproduction exceeds 1; and individuals move on to the next stage, not back."""
    if np.triu(matrix, 1).max(initial=0) > 1:
        return False
    backwards = len(matrix) > 2 and np.diag(matrix, 1).all() and not np.diag(matrix, -1)[1:].any()
    # Between age classes of unequal width, the ratio of survivors may exceed 1 too.
    has_widths = any(re.search(r"\d ?(-|–|to) ?\d", name) for name in names)
    is_leslie = not np.tril(matrix, -2).any() and (has_widths or matrix[0, 2:].any())
    return bool(np.tril(matrix, -1).max(initial=0) > 1.05 and not is_leslie or backwards)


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
    cells = [[Cell(v, i, j) for j, v in enumerate(row, 1)] for i, row in enumerate(rows, 1)]
    numbers = Numbers(Sheet(cells, name), [], ".")
    for cell in (cell for row in cells for cell in row if not is_number(cell)):
        raise numbers.error(cell, "is not a number", "correct it")
    return Sheet(cells, name)
