"""Rows of results as xarray variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def table(
    dim: str, rows: Sequence[Sequence[Any]], columns: Sequence[tuple[str, type, Mapping[str, int]]]
) -> dict[str, Any]:
    """A variable along `dim` for each (name, type, own dimensions), also when there are no rows."""
    names = [name for name, _, _ in columns]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} would name two things in the result; rename the parameter.")
    return {
        name: (
            (dim, *sizes),
            np.array([row[i] for row in rows], kind).reshape(len(rows), *sizes.values()),
        )
        for i, (name, kind, sizes) in enumerate(columns)
    }
