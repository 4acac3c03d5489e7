"""Census sheets that lack a headed time column, rewritten so that they have one."""

from __future__ import annotations

import datetime
import re

import numpy as np

from jaxpop.checks import warn
from jaxpop.readers.columns import Column
from jaxpop.readers.numbers import is_missing, is_number
from jaxpop.readers.regions import is_word
from jaxpop.readers.sheets import Cell, Sheet

_DATE = re.compile(r"\d{4}-\d\d?(-\d\d?)?|\d\d?[-./]\d\d?[-./]\d{2,4}")
# R writes X2001 for a column that is headed 2001.
_NUMBERED = re.compile(
    r"(?:x|t|y|yr|time|day|week|wk|month|year|census)?[ _.=]*(\d+(?:\.\d+)?(?:e[-+]?\d+)?)", re.I
)
_UNNAMED = re.compile(r"|X|Unnamed: 0|\.\.\.1")  # as R and pandas write it
_CLOCK = re.compile(r"\b(time|t|dates?|days?|weeks?|months?|years?)$")


def _is_date(cell: Cell) -> bool:
    return isinstance(cell.value, datetime.date) or bool(_DATE.fullmatch(cell.text))


def _rise(cells: list[Cell]) -> bool:
    """Whether these could be times: dates, or numbers that rise."""
    if all(map(_is_date, cells)):
        return len(cells) > 1
    numbers = [_NUMBERED.fullmatch(cell.text.replace(",", ".")) for cell in cells]
    values = [float(number[1]) for number in numbers if number]
    return len(values) == len(cells) > 1 and bool((np.diff(values) > 0).all())


def _are_even(cells: list[Cell]) -> bool:
    """With no header to go by, times must also differ from a growing count."""
    if all(map(_is_date, cells)):
        return len(cells) > 1
    if not (all(cell.text.isdecimal() for cell in cells) and _rise(cells)):
        return False
    gaps = np.diff([int(cell.text) for cell in cells])
    return bool(np.median(gaps) == gaps.min() and not (gaps % gaps.min()).any())


def _holds_data(row: list[Cell]) -> bool:
    return any(is_number(cell) or _is_date(cell) for cell in row)


def from_times_across(sheet: Sheet, replicate: str) -> Sheet | None:
    """A row for each count, if the sheet has a column for each time.

    A lone column of names gives the stages, unless its header matches `replicate`.
    """
    rows = [row for row in sheet.rows if sum(cell.value != "" for cell in row) > 1]
    if len(rows) < 2:
        return None
    head, *body = rows
    first = next((i for i in range(1, len(head)) if _rise(head[i:])), None)
    while body and not _holds_data(body[-1]):
        body.pop()
    if first is None or not body or not all(is_word(c) or is_missing(c) for c in head[:first]):
        return None
    if head[first - 1].value == "" and not all(is_word(row[first - 1]) for row in body):
        return None
    names = [cell.text for cell in head[:first]]
    for i in range(1, first):
        is_label = re.search(replicate, Column(names[i], []).words)
        if not is_label and all(is_number(row[i]) for row in body):
            warn(
                f"The times of {sheet.name} run across its columns, and {names[i]!r} is not one, "
                "so its numbers were not read as counts; if they are, head them with their time."
            )
    is_corner = [not name or _CLOCK.search(Column(name, []).words) for name in names]
    names = ["stage" if corner else name for name, corner in zip(names, is_corner, strict=True)]
    times = [
        cell._replace(value=number[1]) if (number := _NUMBERED.fullmatch(cell.text)) else cell
        for cell in head[first:]
    ]
    if first == 1 and not re.search(replicate, Column(names[0], []).words):
        names = ["stage"]
    header = [head[0]._replace(value=name) for name in (*names, "time", "count")]
    long = [
        [*row[:first], time, count]
        for row in body
        for time, count in zip(times, row[first:], strict=True)
    ]
    return sheet._replace(rows=[header, *long])


def with_a_time_header(sheet: Sheet) -> Sheet | None:
    """If the first column holds times, and has no name."""
    data = [i for i, row in enumerate(sheet.rows) if is_number(row[0]) or _is_date(row[0])]
    if not data or len(sheet.rows[0]) < 2:
        return None
    body, above = sheet.rows[data[0] : data[-1] + 1], sheet.rows[: data[0]]
    column, width = [row[0] for row in body], len(body[0])
    header = above[-1] if above else []
    names = [cell.text for cell in header]
    if header and _UNNAMED.fullmatch(names[0]) and all(names[1:]) and _rise(column):
        names = names[1:]
    elif header and all(names[:-1]) and not names[-1] and _are_even(column):
        names = names[:-1]  # R leaves out the corner, so its header is one short
    elif sum(map(bool, names)) <= 1 and _are_even(column):
        names = [f"count{i}" for i in range(1, width)] if width > 2 else ["count"]
    else:
        return None
    corner = (header or body[0])[0]
    return sheet._replace(rows=[[corner._replace(value=n) for n in ("time", *names)], *body])
