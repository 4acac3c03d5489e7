"""Picks one table out of a sheet that holds more: by its title or range, or as the only one."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from jaxpop.checks import unknown
from jaxpop.readers.numbers import is_missing, is_number
from jaxpop.readers.sheets import Cell, Sheet, folded, has_r_suffix, read_sheet, several_tables

Result = TypeVar("Result")
_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?(\d+):\$?([A-Z]{1,3})\$?(\d+)", re.I)


class Region(NamedTuple):
    title: str
    table: Sheet

    @property
    def range(self) -> str:
        from openpyxl.utils import get_column_letter

        corners = self.table.rows[0][0], self.table.rows[-1][-1]
        return ":".join(f"{get_column_letter(cell.column)}{cell.row}" for cell in corners)


class Misshapen(ValueError):
    """The sheet as a whole is not one table, so a part of it may be."""


def open_sheet(
    path: str | os.PathLike[str], sheet: str | None, table: str | None, encoding: str | None
) -> tuple[Sheet, str | None]:
    """The sheet, and what is left for `table` to choose: in an R file it names the object."""
    if has_r_suffix(path) and sheet is None and not _RANGE.fullmatch(str(table)):
        sheet, table = table, None
    return read_sheet(path, sheet, encoding), table


def read_region(
    sheet: Sheet,
    wanted: str | None,
    regions: Callable[[Sheet], list[Region]],
    read: Callable[[Sheet], Result],
) -> Result:
    """`read` of the wanted table; by default of the whole sheet, or else of its only region."""
    if wanted is not None and (corners := _RANGE.fullmatch(str(wanted).strip())):
        return read(_within(sheet, corners))
    if wanted is None:
        try:
            return read(sheet)
        except Misshapen:
            if not (found := regions(sheet)):
                raise
        if len(found) > 1:
            raise several_tables(sheet.name, _names(found))
        return read(found[0].table)
    found = regions(sheet)
    for name, region in zip(_names(found), found, strict=True):
        if folded(name) == folded(wanted):
            return read(region.table)
    raise unknown("table", wanted, _names(found), sheet.name)


def _names(regions: list[Region]) -> list[str]:
    titles = [folded(region.title) for region in regions]
    return [
        region.title if title and titles.count(title) == 1 else _fallback(region, number)
        for number, (region, title) in enumerate(zip(regions, titles, strict=True), 1)
    ]


def _fallback(region: Region, number: int) -> str:
    """A table that shares a column with its neighbour is not a rectangle, so has only a number."""
    columns = [cell.column for cell in region.table.rows[0]]
    return region.range if columns[-1] - columns[0] < len(columns) else str(number)


def _within(sheet: Sheet, corners: re.Match[str]) -> Sheet:
    from openpyxl.utils import column_index_from_string

    left, right = sorted(map(column_index_from_string, corners.group(1, 3)))
    top, bottom = sorted(map(int, corners.group(2, 4)))
    rows = [
        [cell for cell in row if left <= cell.column <= right]
        for row in sheet.rows
        if top <= row[0].row <= bottom
    ]
    if not (part := part_of(sheet, rows)).rows:
        raise ValueError(f"{sheet.name} has nothing in {corners[0]}; check the range.")
    return part


def part_of(sheet: Sheet, rows: Sequence[Sequence[Cell]]) -> Sheet:
    """These cells as a sheet, without their empty rows and columns."""
    rows = [row for row in rows if any(cell.value != "" for cell in row)]
    used = [any(cell.value != "" for cell in column) for column in zip(*rows, strict=True)]
    return sheet._replace(rows=[list(itertools.compress(row, used)) for row in rows], text="")


def is_word(cell: Cell) -> bool:
    return isinstance(cell.value, str) and not is_missing(cell) and not is_number(cell)


def headed_regions(
    sheet: Sheet,
    is_header: Callable[[list[Cell]], bool],
    is_own: Callable[[Cell], bool] = lambda header: False,
) -> list[Region]:
    """Tables of named columns that lie below or beside one another; none if there is only one.

    Tables side by side share a column whose header comes once, unless it `is_own`.
    """
    rows = sheet.rows
    heads = [
        i
        for i, row in enumerate(rows)
        if not any(map(is_number, row)) and sum(map(is_word, row)) > 1 and is_header(row)
    ]
    found = []
    for head, end in itertools.pairwise([*heads, len(rows)]):
        numbered = [i for i in range(head, end) if any(map(is_number, rows[i]))]
        above = rows[head - 1] if head and not any(map(is_number, rows[head - 1][:1])) else []
        if numbered:
            found += _side_by_side(sheet, above, rows[head : numbered[-1] + 1], is_own)
    return found if len(found) > 1 else []


def _side_by_side(
    sheet: Sheet, titles: list[Cell], rows: list[list[Cell]], is_own: Callable[[Cell], bool]
) -> list[Region]:
    """A new table begins wherever the first repeated header comes again."""
    headers = [folded(cell.text) for cell in rows[0]]
    repeated = next((name for name in headers if name and headers.count(name) > 1), None)
    starts = [i for i, name in enumerate(headers) if name == repeated] or [0]
    once = [i for i, name in enumerate(headers) if repeated and name and headers.count(name) == 1]
    shared = [i for i in once if not is_own(rows[0][i])]
    if any(i < starts[0] and i not in shared for i in once):
        return []  # the tables' columns differ, so it is not known where each begins
    found = []
    for first, last in itertools.pairwise([*starts, len(headers)]):
        own = [i for i in range(first, last) if i not in shared]
        above = [*own, *(range(first) if first == starts[0] else ())]
        title = next((titles[i].text for i in above if titles and titles[i].value != ""), "")
        length = max(n for n, row in enumerate(rows, 1) if any(row[i].value != "" for i in own))
        cells = [[row[i] for i in sorted([*shared, *own])] for row in rows[:length]]
        found.append(Region(title, part_of(sheet, cells)))
    return found
