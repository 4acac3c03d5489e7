"""A table with a header, below any title and above any notes."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpop.checks import unknown, warn
from jaxpop.readers.numbers import is_missing, is_number
from jaxpop.readers.regions import Misshapen
from jaxpop.readers.sheets import Cell, Sheet, folded


class Column(NamedTuple):
    header: str
    cells: list[Cell]

    @property
    def words(self) -> str:
        """The header in lower case, with l(x), l_x and L x alike written lx."""
        text = re.sub(
            r"(?<![a-z])([a-z]) ?[(_\[{ .]+x[)\]}]?(?![a-z])", r"\1x", folded(self.header)
        )
        return " ".join(re.findall(r"[^\W_]+", text))


def read_columns(
    table: Sheet, is_header: Callable[[list[Cell]], bool] | None = None
) -> list[Column]:
    """A table that may have rows without numbers needs `is_header`."""
    if is_header and (head := next(filter(is_header, table.rows), None)):
        below = table.rows[table.rows.index(head) + 1 :]
        texts = [cell.text for cell in head]
        body = [
            r for r in below if sum(c.value != "" for c in r) > 1 and [c.text for c in r] != texts
        ]
        if body:
            return _named_columns(table, texts, body)

    def is_data(row: list[Cell]) -> bool:
        values = sum(is_number(cell) or isinstance(cell.value, datetime.date) for cell in row)
        return (
            values > 1 or (values == 1 and not all(map(is_missing, row[1:]))) or is_number(row[0])
        )

    def filled(row: list[Cell]) -> int:
        return sum(cell.value != "" for cell in row)

    data = [i for i, row in enumerate(table.rows) if is_data(row)]
    width = sorted(filled(table.rows[i]) for i in data)[len(data) // 2] if data else 0
    middle = data[len(data) // 2] if data else 0
    headers = [
        i for i in range(middle) if i not in data and filled(table.rows[i]) >= max(width - 1, 2)
    ]
    if not headers:
        raise ValueError(
            f"{table.name} has no row of column names above its numbers; add one. "
            "Times that head the columns must all be numbers or dates, and rise."
        )
    # The first of the widest rows of words; any below it, before the numbers, give units.
    first = max(headers, key=lambda i: (sum(not is_missing(cell) for cell in table.rows[i]), -i))
    header = table.rows[first]
    texts = [cell.text for cell in header]
    while not re.search(r"\d", "".join(cell.text for cell in table.rows[first + 1])):
        first += 1
    body = [
        row for row in table.rows[first + 1 : data[-1] + 1] if [cell.text for cell in row] != texts
    ]
    return _named_columns(table, texts, body)


def _named_columns(table: Sheet, texts: list[str], body: list[list[Cell]]) -> list[Column]:
    for row in body:
        if row[0].text.casefold().strip(":") in ("total", "sum", "mean", "average"):
            raise ValueError(
                f"{table.name}, {row[0].place}: {row[0].text!r} is not an observation; "
                "remove the row."
            )
    columns = [Column(text, [row[i] for row in body]) for i, text in enumerate(texts)]
    for column in columns[1:]:
        for cell in column.cells if not column.header else ():
            if cell.value != "":
                raise Misshapen(
                    f"{table.name}, {cell.place}: {cell.text!r} is in a column with no name; "
                    "name it, check the separators, or give the table's range, as table='A1:C9'."
                )
    return [column for column in columns if column.header]  # an unnamed first one numbers the rows


def named(columns: list[Column], header: str, name: str) -> Column:
    found = [column for column in columns if folded(column.header) == folded(header)]
    if not found:
        raise unknown("column", header, [column.header for column in columns], name)
    if len(found) > 1:
        warn(
            f"{name} has {len(found)} columns named {header!r}, and the first was read; "
            "to read another, name its table with table."
        )
    return found[0]


def has_role(row: list[Cell], patterns: tuple[str, ...], header: str | None) -> bool:
    """Whether a row has the header that the user gave, or else one that a pattern finds."""
    if header is not None:
        return any(folded(cell.text) == folded(header) for cell in row)
    return any(re.search(p, Column(cell.text, []).words) for cell in row for p in patterns)


def pick(
    columns: list[Column], role: str, patterns: tuple[str, ...], given: Mapping[str, str], name: str
) -> Column | None:
    """The column that the user names for a role, or else the one that a pattern finds."""
    if role in given:
        return named(columns, given[role], name)
    for pattern in patterns:
        found = [
            c for c in columns if re.search(pattern, c.words) and c.header not in given.values()
        ]
        if len(found) > 1:
            raise Misshapen(
                f"In {name}, {found[0].header!r} and {found[1].header!r} could both be the {role}; "
                f"say which with columns={{{role!r}: ...}}."
            )
        if found:
            return found[0]
    return None


def listed(values: Any) -> list[Any]:
    return np.ravel(np.array(values, object)).tolist()


def check_roles(given: Mapping[str, Any] | None, roles: Mapping[str, object]) -> Mapping[str, Any]:
    for role in (given or {}).keys() - roles.keys():
        raise unknown("role of a column", role, roles)
    return given or {}
