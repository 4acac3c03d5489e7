"""Collects tiles in memory, if they fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager

import numpy as np
import xarray as xr

from jaxpop.atlas.grid import Region
from jaxpop.atlas.schema import Schema
from jaxpop.engine.memory import require_memory


class MemorySink(AbstractContextManager):
    cells_done = 0

    def __init__(self, schema: Schema, ready: Callable[[], tuple[int, ...]]) -> None:
        require_memory(
            f"A grid of {schema.grid.size:,} cells",
            schema.grid.size * schema.bytes_per_cell,
            "pass store='atlas.zarr' to stream it to disk",
        )
        self.schema, self.tile = schema, ready()
        self.attributes = schema.attributes
        self.arrays = {
            name: np.empty(schema.shape(name), variable.dtype)
            for name, variable in schema.variables.items()
        }

    def __exit__(self, *error: object) -> None:
        pass

    def note(self, **facts: str) -> None:
        self.attributes |= facts

    def pending(self) -> Iterator[Region]:
        return (region for _, region in self.schema.grid.tiles(self.tile))

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        for name, array in self.arrays.items():
            array[region] = values[name]

    def dataset(self) -> xr.Dataset:
        schema = self.schema
        variables = {
            name: (schema.dims(name), array, schema.variables[name].attributes)
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, schema.coordinates, self.attributes)
