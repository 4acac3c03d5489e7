"""Finds the square of rates in a sheet, and the names of its stages."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import ndimage

from jaxpop.readers.numbers import is_missing, is_number
from jaxpop.readers.regions import Misshapen, Region, is_word, part_of
from jaxpop.readers.sheets import Cell, Sheet


def locate(table: Sheet) -> tuple[list[list[Cell]], list[str] | None, list[str] | None]:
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
        raise Misshapen(
            f"{table.name} has {len(rows)} rows of {len(rows[0])} rates, from {rows[0][0].place}; "
            "keep one square matrix, without totals, or give its range, as table='B4:F8' "
            "(--table). A life table needs its census stated."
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


def labelled_squares(sheet: Sheet) -> list[Region]:
    """Each block of touching numbers that is square, and has its stages' names."""
    rows = sheet.rows
    # An empty line keeps blocks apart, however many there are.
    down = np.cumsum(np.minimum(np.diff([row[0].row for row in rows], prepend=0), 2))
    across = np.cumsum(np.minimum(np.diff([cell.column for cell in rows[0]], prepend=0), 2))
    numeric = np.zeros((down[-1] + 1, across[-1] + 1), bool)
    numeric[np.ix_(down, across)] = [list(map(is_number, row)) for row in rows]
    found = []
    for box in ndimage.find_objects(ndimage.label(numeric, np.ones((3, 3)))[0]):
        (top, bottom), (left, right) = (
            np.searchsorted(places, [part.start, part.stop]).tolist()
            for places, part in zip((down, across), box, strict=True)
        )
        if min(bottom - top, right - left) < 2:
            continue
        headed = top > 0 and all(map(is_word, rows[top - 1][left:right]))
        named = left > 0 and all(is_word(row[left - 1]) for row in rows[top:bottom])
        if headed and named and _names_go_on(rows, top - 1, left - 1, bottom, right):
            continue
        if headed and not named and _is_a_clock([row[left] for row in rows[top:bottom]]):
            continue
        top, left = top - headed, left - named
        part = part_of(sheet, [row[left:right] for row in rows[top:bottom]])
        with suppress(ValueError):
            body, *names = locate(part)
            if any(names) and len(body) > 1:
                found.append(Region(_title(rows, top, left, right), part))
    return found


def _is_a_clock(cells: list[Cell]) -> bool:
    """Then the block is a projection, which may be square by chance."""
    texts = [cell.text for cell in cells]
    return all(map(str.isdecimal, texts)) and bool((np.diff(list(map(int, texts))) == 1).all())


def _names_go_on(rows: list[list[Cell]], top: int, left: int, bottom: int, right: int) -> bool:
    """Then the block is only the corner of a matrix whose zeros are left empty."""
    if bottom == len(rows) or right == len(rows[0]):
        return False
    return is_word(rows[top][right]) and rows[top][right].value == rows[bottom][left].value


def _title(rows: list[list[Cell]], top: int, left: int, right: int) -> str:
    above = [cell for cell in rows[top - 1][left:right] if cell.value != ""] if top else []
    if len(above) == 1:
        return above[0].text
    return rows[top][left].text if all(is_word(row[left]) for row in rows[top : top + 2]) else ""
