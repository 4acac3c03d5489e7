"""Writes the tiles of a store, and tells which are whole.

Each variable has one chunk per tile. Once all of a tile's chunks are safely on disk it gets a
receipt, named after their sizes and times. A tile whose receipt does not match is read to see.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import zarr

from jaxpop.atlas.grid import Region, region_at, region_shape
from jaxpop.atlas.store.chunks import encoded
from jaxpop.atlas.store.format import Manifest
from jaxpop.atlas.store.locations import RECEIPTS, Location

Position = tuple[int, ...]


class Inventory(NamedTuple):
    whole: set[Position]
    damaged: set[Position]  # all the chunks are there, but one cannot be read
    begun: set[Position]  # some are missing
    unrecorded: list[str]  # receipts that whole tiles lack
    cells: int  # in the whole tiles


class Tiles:
    def __init__(self, path: Location, manifest: Manifest, mode: Any = "r") -> None:
        if not manifest.variables:
            raise ValueError(
                f"{path} is a copy made by another program, so its tiles are unknown; "
                "it can be read and drawn, but not resumed."
            )
        self.path, axes = path, len(json.loads(manifest.attributes["axes"]))
        # The regime goes last, so a cell with a label has all its other values.
        names = sorted(manifest.variables, key=lambda name: (name == "regime", name))
        self.arrays = {
            name: zarr.open_array(path.address, path=name, mode=mode, zarr_format=3)
            for name in names
        }
        self.shape, self.tile = (
            self.arrays[names[0]].shape[:axes],
            self.arrays[names[0]].chunks[:axes],
        )

    def region(self, position: Position) -> Region:
        return region_at(position, self.tile, self.shape)

    def _chunk(self, name: str, position: Position) -> str:
        return ".".join(["c", *map(str, position), *"0" * (self.arrays[name].ndim - len(position))])

    def write(
        self, region: Region, values: Mapping[str, np.ndarray], check: Callable[[], None]
    ) -> None:
        """`check` raises if this writer has lost the right to write."""
        position = tuple(part.start // side for part, side in zip(region, self.tile, strict=True))
        files = {name: f"{name}/{self._chunk(name, position)}" for name in self.arrays}
        for name, array in self.arrays.items():
            content = encoded(array, values[name])
            check()
            self.path.put(files[name], content)
        stamps = list(map(self.path.secure, files.values()))
        self.path.touch(f"{RECEIPTS}/{_receipt(position, stamps)}")

    def discard(self, position: Position) -> None:
        for name in reversed(self.arrays):
            self.path.remove(f"{name}/{self._chunk(name, position)}")

    def _can_be_read(self, position: Position) -> bool:
        try:
            for array in self.arrays.values():
                array[self.region(position) or ...]
        except OSError:  # says nothing of the chunk
            raise
        except Exception:  # each codec has its own errors
            return False
        return True

    def inventory(self, *, trusting: bool = True) -> Inventory:
        """Unless `trusting`, every chunk is read."""
        stamps = {name: self.path.stamps(name) for name in self.arrays}
        receipts = set(self.path.names(RECEIPTS))
        keys = (name.split(".") for name in set().union(*stamps.values()))
        places = (
            key[1 : 1 + len(self.tile)]
            for key in keys
            if key[0] == "c" and all(map(str.isdigit, key[1:]))
        )
        begun, due = {tuple(map(int, key)) for key in places}, {}
        for position in begun:
            found = [stamps[name].get(self._chunk(name, position)) for name in self.arrays]
            if all(found):
                due[position] = _receipt(position, map(str, found))
        doubtful = [position for position in due if not trusting or due[position] not in receipts]
        with ThreadPoolExecutor(4) as readers:
            readable = list(readers.map(self._can_be_read, doubtful))
        damaged = {position for position, read in zip(doubtful, readable, strict=True) if not read}
        whole = due.keys() - damaged
        cells = sum(math.prod(region_shape(self.region(position))) for position in whole)
        return Inventory(
            whole, damaged, begun - due.keys(), sorted({due[p] for p in whole} - receipts), cells
        )


def _receipt(position: Position, stamps: Iterable[str]) -> str:
    digest = hashlib.sha256(";".join(stamps).encode()).hexdigest()[:16]
    return ".".join(["t", *map(str, position), digest])
