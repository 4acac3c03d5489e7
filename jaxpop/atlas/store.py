"""Writes tiles to a zarr store so that, stopped at any moment, it resumes."""

from __future__ import annotations

import errno
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
import zarr

from jaxpop.atlas import store_format
from jaxpop.atlas.grid import Region
from jaxpop.atlas.layout import Layout
from jaxpop.atlas.locations import LOCK, PENDING, Location
from jaxpop.atlas.store_format import BUILDING_KEY, FORMAT_KEY, FORMAT_VERSION, PROVENANCE


class TileWriter:
    def __init__(self, path: Location, layout: Layout) -> None:
        # The regime goes last, so a cell with a label has all its other values.
        names = sorted(layout.variables, key=lambda name: name == "regime")
        config: Any = {"write_empty_chunks": True}
        self.arrays = {
            name: zarr.open_array(path.address, path=name, mode="r+", zarr_format=3).with_config(
                config
            )
            for name in names
        }

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        for name, array in self.arrays.items():
            array[region or ...] = values[name]


class StoreSink(TileWriter):
    def __init__(self, path: Location, layout: Layout) -> None:
        super().__init__(path, layout)
        self.path, self.layout = path, layout
        self.tile, self.done, self.cells_done = store_format.finished_tiles(path, self.dataset())

    def pending(self) -> Iterator[Region]:
        tiles = self.layout.grid.tiles(self.tile)
        return (region for position, region in tiles if position not in self.done)

    def dataset(self) -> xr.Dataset:
        return store_format.open_store(self.path)


@contextmanager
def open_for_writing(
    store: str | os.PathLike[str], layout: Layout, tile: tuple[int, ...], overwrite: bool
) -> Iterator[StoreSink]:
    """Create or resume a store, holding its lock meanwhile."""
    path = Location(store)
    for name in (*layout.variables, *layout.coordinates):
        if not _is_array_name(name):
            raise ValueError(f"{name!r} cannot name an array in a store; use letters and digits.")
    if _is_usable(path, layout, overwrite):
        sink = StoreSink(path, layout)
        if sink.cells_done == layout.grid.size:  # nothing to write, so a read-only copy will do
            yield sink
            return
    try:
        with path.locked():
            if _is_usable(path, layout, overwrite):  # asked again, now that nobody else can write
                _remove_partial_chunks(path, layout)
            else:
                _create(path, layout, tile)
            yield StoreSink(path, layout)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"There is no room to write {path}; free some space and run the same call to resume",
        ) from None


def require_same_run(path: Location, layout: Layout) -> None:
    if not _is_usable(path, layout, overwrite=False):
        raise FileNotFoundError(
            f"A worker finds no store at {path}; use a shared file system or an object store."
        )


def _is_usable(path: Location, layout: Layout, overwrite: bool) -> bool:
    """True to resume, False to create; raises if neither is allowed."""
    attributes = store_format.root_attributes(path)
    if attributes is None:
        if path.is_file() or set(path.names()) - {LOCK, PENDING}:
            raise FileExistsError(
                f"{path} exists and is not a jaxpop store, so it is never overwritten; "
                "choose another path."
            )
        return False
    store_format.require_known_format(path, attributes)
    if overwrite or BUILDING_KEY in attributes:
        return False
    if differences := _differences(attributes, layout.attributes):
        raise ValueError(
            f"{path} holds a different run ({'; '.join(differences)}); "
            "choose another store, or pass overwrite=True (--overwrite) to replace it."
        )
    return True


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    found = []
    for name in [name for name in wanted if name not in PROVENANCE]:
        old, new = stored.get(name), wanted[name]
        if old == new:
            continue
        if name == "fingerprint":
            if stored.get("jax_version") != wanted["jax_version"]:
                found.append(f"the model's step changed, or JAX did (was {stored['jax_version']})")
            elif stored.get("dtype") == wanted["dtype"]:
                found.append("the model's step function changed")
        elif name in ("params", "axes") and old is not None:
            kind = "parameter" if name == "params" else "axis"
            old, new = json.loads(old), json.loads(new)
            changes = [
                f"{kind} {key} was {_brief(old.get(key))}, now {_brief(new.get(key))}"
                for key in {**old, **new}
                if old.get(key) != new.get(key)
            ]
            if name == "axes" and not changes:
                changes = [f"the axes' order was {list(old)}, now {list(new)}"]
            found += changes
        else:
            found.append(f"{name} was {_brief(old)}, now {_brief(new)}")
    return found


def _brief(value: Any) -> str:
    text = "not set" if value is None else str(value)
    return text if len(text) <= 120 else f"{text[:117]}..."


def _is_array_name(name: Any) -> bool:
    return (
        isinstance(name, str)
        and name not in ("", "zarr.json")
        and not name.startswith((".", "__"))
        and not set(name) & set("/\\\0")
    )


def _remove_partial_chunks(path: Location, layout: Layout) -> None:
    for name in layout.variables:
        for leftover in path.names(name) if path.is_local else ():
            if leftover.endswith(".partial"):
                path.remove(f"{name}/{leftover}")


def _create(path: Location, layout: Layout, tile: tuple[int, ...]) -> None:
    """Build the arrays between two atomic writes of the root; the first disowns the old ones."""
    old = (store_format.root_attributes(path) or {}).get(BUILDING_KEY, [])
    old += [name for name in path.names() if path.read(f"{name}/zarr.json")]
    new = [*layout.variables, *layout.coordinates]
    names = sorted(filter(_is_array_name, {*old, *new}))
    _write_root(path, {FORMAT_KEY: FORMAT_VERSION, BUILDING_KEY: names})
    for name in names:
        path.remove(name)

    arrays = {}
    for name, values in layout.coordinates.items():
        text = values.dtype.kind == "U"
        arrays[name] = zarr.create_array(
            path.address,
            name=name,
            shape=values.shape,
            dtype=str if text else values.dtype,
            dimension_names=[name],
        )
        arrays[name][:] = values.astype(object) if text else values
    for name, variable in layout.variables.items():
        arrays[name] = zarr.create_array(
            path.address,
            name=name,
            shape=layout.shape(name),
            chunks=(*tile, *variable.sizes.values()),
            dtype=variable.dtype,
            fill_value=variable.missing,
            dimension_names=layout.dims(name),
            attributes=variable.attributes,
            chunk_key_encoding={"name": "default", "separator": "."},
        )
    members = {name: path.read(f"{name}/zarr.json") for name in arrays}
    _write_root(path, {FORMAT_KEY: FORMAT_VERSION, **layout.attributes}, members)


def _write_root(path: Location, attributes: Any, members: Any = None) -> None:
    """With consolidated metadata, which xarray expects, in the same write as the attributes."""
    root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": members,
        }
    path.write("zarr.json", root)
