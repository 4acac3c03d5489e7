"""R's matrices, data frames and time series as rows of values, like those of a worksheet."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxpop.readers.r_files import NOTHING, RValue

_EPOCH = datetime.datetime(1970, 1, 1)


class IsDatabase(ValueError):
    """The file is for `read_compadre`."""


def database_in(objects: Mapping[str, RValue]) -> tuple[dict[str, RValue], RValue, RValue] | None:
    """Of a COMPADRE database in either layout: the metadata, the matrices and any stage tables."""
    for members in (item.members for item in objects.values() if isinstance(item, RValue)):
        if {"metadata", "mat", "matrixClass"} <= members.keys():
            return members["metadata"].members, members["mat"], members["matrixClass"]
        if "mat" in (columns := members.get("data", NOTHING).members):
            return columns, columns["mat"], NOTHING
    return None


def tables_in(objects: Mapping[str, RValue], within: str = "") -> Iterator[tuple[str, RValue]]:
    """Each under the name that R would know it by."""
    for name, item in objects.items():
        if not isinstance(item, RValue):
            continue
        shape = [int(n) for n in item.attributes.get("dim", NOTHING).entries]
        is_numeric = isinstance(item.value, np.ndarray)
        if item.is_a("data.frame") or is_numeric and (len(shape) == 2 or item.is_a("ts")):
            yield within + name, item
        elif is_numeric and len(shape) == 3:
            labels = item.attribute("dimnames") or [NOTHING] * 3
            flat = {
                "dim": RValue(np.array(shape[:2], float), {}),
                "dimnames": RValue(labels[:2], {}),
            }
            for i, layer in enumerate(item.value.reshape(shape[2], -1)):
                label = labels[2].entries[i] if labels[2].entries else i + 1
                yield f"{within}{name}${label}", RValue(layer, flat)
        else:
            yield from tables_in(item.members, f"{within}{name}$")


def cells_in(table: RValue) -> int:
    if table.is_a("data.frame"):
        return sum(len(column.entries) for column in table.members.values())
    return len(table.value)


def rows_of(table: RValue) -> list[list[Any]]:
    if table.is_a("data.frame"):
        columns = [[name, *_values(c)] for name, c in table.members.items() if not c.members]
        labels = table.attributes.get("row.names", NOTHING).entries
        if labels and isinstance(labels[0], str):
            columns.insert(0, ["", *labels])
        return [list(row) for row in zip(*columns, strict=False)]
    count = int((table.attributes.get("dim", NOTHING).entries or [len(table.value)])[0])
    values = _values(table)
    rows = [values[i::count] for i in range(count)]
    left, top = (part.entries for part in table.attribute("dimnames") or [NOTHING] * 2)
    if table.is_a("ts"):
        first, last, _ = table.attribute("tsp")
        left = np.linspace(first, last, count).tolist()
        top = top or [f"count{i or ''}" for i in range(len(rows[0]))]
    rows = [[label, *row] for label, row in zip(left, rows, strict=True)] if left else rows
    corner = ["time" if table.is_a("ts") else ""] if left else []
    return [[*corner, *top], *rows] if top else rows


def _values(vector: RValue) -> list[Any]:
    seconds = 86_400 if vector.is_a("Date") else 1 if vector.is_a("POSIXct") else 0
    return [
        "NA" if v is None else _EPOCH + datetime.timedelta(seconds=seconds * v) if seconds else v
        for v in vector.entries
    ]
