"""An analysis over a grid, as a function of a tile."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np

from jaxpop.atlas.grid import Region, Tile, region_shape
from jaxpop.atlas.schema import Schema
from jaxpop.atlas.written import Written
from jaxpop.engine.backend.interface import Backend, prepared
from jaxpop.engine.devices import THREADS_PER_DEVICE, current_device, devices
from jaxpop.engine.problem import Problem
from jaxpop.engine.runner import Runner
from jaxpop.engine.state import Cell, CellState

TILE_BYTES = 2**26
_MOST_TILES = 4096  # beyond this, tiles grow, so that a store does not have millions of files
_LEAST_TILE = 2**10  # cells, unless a batch is small


Results = dict[str, np.ndarray]


class Work(Protocol):
    """What an analysis does with the cells of a tile."""

    def prepare(self, backend: Backend, cells: int) -> None:
        """Compile for a grid of so many cells."""

    def batch(self) -> int:
        """Once prepared: the number of cells that keeps the device busy."""

    def __call__(self, tile: Tile, /) -> Mapping[str, np.ndarray]:
        """Each variable's values, with the cell as first axis."""


class Planned:
    """Work that takes each cell through one plan."""

    problem: Problem
    runner: Runner

    def prepare(self, backend: Backend, cells: int, in_turn: bool = False) -> None:
        """Make the runner. With `in_turn`, it must give back the orbit."""
        raise NotImplementedError

    def results(self, cells: Cell, state: CellState) -> Results:
        raise NotImplementedError

    def batch(self) -> int:
        return self.runner.batch

    def __call__(self, cells: Tile | Cell, /) -> Results:
        cells = cells.cells(self.problem) if isinstance(cells, Tile) else cells
        return self.results(cells, self.runner(cells))


@dataclass(frozen=True)
class Job:
    work: Work
    schema: Schema
    written: Written
    whole_first_axis: bool = False  # no tile may cut it
    tile: tuple[int, ...] | None = None  # the shape of a tile, if the results depend on it

    def prepare(self, choice: str) -> dict[str, str]:
        """Gives what will run it."""
        cells, name = self.schema.grid.size, self.written.problem.model.name
        facts = prepared(choice, lambda backend: self.work.prepare(backend, cells), name)[0]
        return {"jax_version": jax.__version__, "device": devices()[0].device_kind} | facts

    def tile_cells(self, workers: int) -> int:
        """Enough tiles to keep the workers busy and the bar moving."""
        batch, cells = self.work.batch(), self.schema.grid.size
        least = batch if self.whole_first_axis else min(batch // 16, _LEAST_TILE)
        if current_device().platform != "cpu":  # a device's threads take turns on it
            least = min(batch, max(cells // -(-workers // THREADS_PER_DEVICE), _LEAST_TILE))
        wanted = max(min(batch, cells // workers), least, cells // _MOST_TILES)
        return max(min(wanted, TILE_BYTES // self.schema.bytes_per_cell), 1)

    def compute(self, region: Region) -> dict[str, np.ndarray]:
        values, shape = self.work(Tile(self.schema.grid, region)), region_shape(region)
        return {
            name: np.asarray(values[name], variable.dtype).reshape(
                (*shape, *variable.sizes.values())
            )
            for name, variable in self.schema.variables.items()
        }
