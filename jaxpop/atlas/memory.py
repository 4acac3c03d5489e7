"""Collects tiles in memory, if they fit."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import numpy as np
import xarray as xr

from jaxpop.atlas.grid import Region
from jaxpop.atlas.layout import Layout


def memory_limit() -> int:
    """Bytes that one result may take: half of what the machine or its container has."""
    total = 2**34
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total // 2


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > memory_limit():
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB, over the limit of half this machine's memory "
            f"({memory_limit() / 1e9:.1f} GB); {remedy}."
        )


class MemorySink(AbstractContextManager):
    cells_done = 0

    def __init__(self, layout: Layout, tile: tuple[int, ...]) -> None:
        require_memory(
            f"A grid of {layout.grid.size:,} cells",
            layout.grid.size * layout.bytes_per_cell,
            "pass store='atlas.zarr' to stream it to disk",
        )
        self.layout, self.tile = layout, tile
        self.arrays = {
            name: np.empty(layout.shape(name), variable.dtype)
            for name, variable in layout.variables.items()
        }

    def __exit__(self, *error: object) -> None:
        pass

    def pending(self) -> Iterator[Region]:
        return (region for _, region in self.layout.grid.tiles(self.tile))

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        for name, array in self.arrays.items():
            array[region] = values[name]

    def dataset(self) -> xr.Dataset:
        layout = self.layout
        variables = {
            name: (layout.dims(name), array, layout.variables[name].attributes)
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, layout.coordinates, layout.attributes)
