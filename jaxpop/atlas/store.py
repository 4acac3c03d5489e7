"""Writes tiles to a zarr store so that, stopped at any moment, it resumes."""

from __future__ import annotations

import errno
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxpop.atlas import store_format
from jaxpop.atlas.grid import Region
from jaxpop.atlas.layout import Layout
from jaxpop.atlas.store_format import BUILDING_KEY, FORMAT_KEY, FORMAT_VERSION, PROVENANCE

_LOCK = ".jaxpop.lock"
_NEW_ROOT = ".jaxpop.root"


class StoreSink:
    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout = path, layout
        self.tile, self.done, self.cells_done = store_format.finished_tiles(path, self.dataset())
        # The regime goes last, so a cell with a label has all its other values.
        names = sorted(layout.variables, key=lambda name: name == "regime")
        config: Any = {"write_empty_chunks": True}
        self.arrays = {
            name: zarr.open_array(path / name, mode="r+").with_config(config) for name in names
        }

    def pending(self) -> Iterator[Region]:
        tiles = self.layout.grid.tiles(self.tile)
        return (region for position, region in tiles if position not in self.done)

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        for name, array in self.arrays.items():
            array[region or ...] = values[name]

    def dataset(self) -> xr.Dataset:
        return store_format.open_store(self.path)


@contextmanager
def open_for_writing(
    store: str | os.PathLike[str], layout: Layout, tile: tuple[int, ...], overwrite: bool
) -> Iterator[StoreSink]:
    """Create or resume a store, holding its lock meanwhile."""
    if not isinstance(store, str | os.PathLike) or "://" in str(store) or not str(store):
        raise ValueError(
            f"store must be the path of a folder, such as 'atlas.zarr', not {store!r}."
        )
    path = Path(store).expanduser()
    for name in (*layout.variables, *layout.coordinates):
        if not _is_array_name(name):
            raise ValueError(f"{name!r} cannot name an array in a store; use letters and digits.")
    if _is_usable(path, layout, overwrite):
        sink = StoreSink(path, layout)
        if sink.cells_done == layout.grid.size:  # nothing to write, so a read-only copy will do
            yield sink
            return
    try:
        path.mkdir(parents=True, exist_ok=True)
        with _locked(path):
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


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system drops the lock when its process dies, so there is never a stale one."""
    lock = filelock.FileLock(path / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BlockingIOError(
            f"Another sweep is writing {path}; wait for it to end, or choose another store."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _is_usable(path: Path, layout: Layout, overwrite: bool) -> bool:
    """True to resume, False to create; raises if neither is allowed."""
    attributes = store_format.root_attributes(path)
    if attributes is None:
        if path.exists() and (not path.is_dir() or set(os.listdir(path)) - {_LOCK, _NEW_ROOT}):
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


def _remove_partial_chunks(path: Path, layout: Layout) -> None:
    for name in layout.variables:
        for leftover in (path / name).glob("*.partial"):
            leftover.unlink()


def _create(path: Path, layout: Layout, tile: tuple[int, ...]) -> None:
    """Build the arrays between two atomic writes of the root; the first disowns the old ones."""
    old = (store_format.root_attributes(path) or {}).get(BUILDING_KEY, [])
    old += [child.name for child in path.iterdir() if (child / "zarr.json").is_file()]
    new = [*layout.variables, *layout.coordinates]
    names = sorted(filter(_is_array_name, {*old, *new}))
    _write_root(path, {FORMAT_KEY: FORMAT_VERSION, BUILDING_KEY: names})
    for name in names:
        with suppress(FileNotFoundError):
            shutil.rmtree(path / name)

    arrays = {}
    for name, values in layout.coordinates.items():
        text = values.dtype.kind == "U"
        arrays[name] = zarr.create_array(
            path / name,
            shape=values.shape,
            dtype=str if text else values.dtype,
            dimension_names=[name],
        )
        arrays[name][:] = values.astype(object) if text else values
    for name, variable in layout.variables.items():
        arrays[name] = zarr.create_array(
            path / name,
            shape=layout.shape(name),
            chunks=(*tile, *variable.sizes.values()),
            dtype=variable.dtype,
            fill_value=variable.missing,
            dimension_names=layout.dims(name),
            attributes=variable.attributes,
            chunk_key_encoding={"name": "default", "separator": "."},
        )
    members = {name: json.loads((path / name / "zarr.json").read_bytes()) for name in arrays}
    _write_root(path, {FORMAT_KEY: FORMAT_VERSION, **layout.attributes}, members)


def _write_root(path: Path, attributes: Any, members: Any = None) -> None:
    """With consolidated metadata, which xarray expects, in the same write as the attributes."""
    root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": members,
        }
    (path / _NEW_ROOT).write_text(json.dumps(root, indent=1))
    os.replace(path / _NEW_ROOT, path / "zarr.json")
