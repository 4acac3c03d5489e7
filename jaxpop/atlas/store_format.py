"""Reading a store, and telling one from any other folder. See docs/store.md."""

from __future__ import annotations

import json
import math
import os
from typing import Any

import xarray as xr

from jaxpop.atlas.locations import Location

FORMAT_VERSION = 1
FORMAT_KEY = "jaxpop_format"
BUILDING_KEY = "jaxpop_building"  # present while the arrays are being made; lists them
PROVENANCE = ("jaxpop_version", "jax_version", "device")


def root_attributes(path: Location) -> dict[str, Any] | None:
    """The attributes of a jaxpop store, or None if `path` is not one."""
    try:
        attributes = path.read("zarr.json")["attributes"]
        return attributes if isinstance(attributes[FORMAT_KEY], int) else None
    except (KeyError, TypeError):
        return None


def require_known_format(path: Location, attributes: dict[str, Any]) -> None:
    if attributes[FORMAT_KEY] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has store format {attributes[FORMAT_KEY]}, from a newer jaxpop; "
            "upgrade jaxpop to use it."
        )


def open_store(store: str | os.PathLike[str] | Location) -> xr.Dataset:
    """A store as a lazy Dataset."""
    path = store if isinstance(store, Location) else Location(store)
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {path}; check the path.")
    attributes = root_attributes(path)
    if attributes is None:
        raise ValueError(f"{path} is not a jaxpop store; name the folder that a sweep wrote.")
    require_known_format(path, attributes)
    if BUILDING_KEY in attributes:
        raise ValueError(f"{path} was stopped while being created; run its sweep again.")
    return xr.open_zarr(path.address, chunks=None)


def finished_tiles(
    path: Location, dataset: xr.Dataset
) -> tuple[tuple[int, ...], set[tuple[int, ...]], int]:
    """The tile shape, the positions of finished tiles, and the number of cells in them.

    Each variable has one chunk per tile, renamed into place whole, so a tile is finished when all
    its chunks exist.
    """
    axes = list(json.loads(dataset.attrs["axes"]))
    names = [str(name) for name in dataset.data_vars]
    tile = tuple(dataset[names[0]].encoding["chunks"][: len(axes)])
    done = set.intersection(*(_chunk_positions(path.names(name), len(axes)) for name in names))
    shape = [dataset.sizes[axis] for axis in axes]
    cells = sum(
        math.prod(min(n, size - i * n) for i, n, size in zip(position, tile, shape, strict=True))
        for position in done
    )
    return tile, done, cells


def _chunk_positions(files: list[str], axes: int) -> set[tuple[int, ...]]:
    """Chunks are files named c.<i>.<j>..., in the array's own folder."""
    keys = (name.split(".") for name in files)
    return {
        tuple(map(int, key[1 : 1 + axes]))
        for key in keys
        if key[0] == "c" and all(part.isdigit() for part in key[1:])
    }
