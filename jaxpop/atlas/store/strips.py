"""Reads a variable a few rows at a time, since a store may be larger than memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

_CELLS_READ = 2**22  # at a time, or one row of chunks


def strips(array: xr.DataArray) -> Iterator[slice]:
    """Parts of the first axis that cut no chunk."""
    chunk = (array.encoding.get("chunks") or (1,))[0]
    rows = max(_CELLS_READ * len(array) // array.size // chunk, 1) * chunk
    return (slice(first, first + rows) for first in range(0, len(array), rows))


def label_counts(labels: xr.DataArray, kinds: int) -> np.ndarray:
    """How many cells have each of the labels 0 .. kinds - 1."""
    labels = labels if labels.ndim else labels.expand_dims("cell")
    parts = [np.bincount(labels[part].values.ravel(), minlength=kinds) for part in strips(labels)]
    return np.sum(parts, 0)
