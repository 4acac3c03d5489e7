"""Reading a store, and telling one from any other folder. See docs/store.md."""

from __future__ import annotations

import json
import os
from typing import Any, NamedTuple

import xarray as xr
import zarr
from zarr.core.buffer import default_buffer_prototype

from jaxpop.atlas.store.letter_case import require_unmerged
from jaxpop.atlas.store.locations import LOCKS, PRIVATE, Location

FORMAT_VERSION = 2
FORMAT_KEY = "jaxpop_format"
BUILDING_KEY = "jaxpop_building"  # present while the arrays are being made; lists them
RUN = f"{LOCKS}/run"  # a file that changes whenever the store is overwritten


class Manifest(NamedTuple):
    """What jaxpop wrote. It has a group of its own, since appending with xarray clears the root's
    attributes."""

    attributes: dict[str, Any]
    variables: list[str]  # with a chunk for each tile
    others: list[str]  # coordinates, and results that were derived from the tiles
    responses: list[float] | None = None  # of the model, as in `Written.responses`

    @property
    def version(self) -> int:
        return int(self.attributes[FORMAT_KEY])


def read_manifest(path: Location) -> Manifest | None:
    """None if `path` is not a jaxpop store."""
    try:
        own = path.read(f"{PRIVATE}/zarr.json")
        attributes = (own["attributes"] if own else path.read("zarr.json"))["attributes"]
        if not isinstance(attributes[FORMAT_KEY], int):
            return None
    except (KeyError, TypeError):
        return None
    root = (path.read("zarr.json") or {}).get("attributes", {})
    if (version := max(attributes[FORMAT_KEY], root.get(FORMAT_KEY, 0))) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has store format {version}, from a newer jaxpop; upgrade jaxpop to use it."
        )
    return Manifest(**own["attributes"]) if own else _deduced(path, attributes)


def _deduced(path: Location, attributes: dict[str, Any]) -> Manifest:
    """Format 1 has no list, but zarr and xarray name their chunks in another way than jaxpop."""
    nodes = {name: path.read(f"{name}/zarr.json") or {} for name in path.names()}
    variables = [
        name
        for name, node in nodes.items()
        if node.get("chunk_key_encoding", {}).get("configuration") == {"separator": "."}
        and "long_name" in node["attributes"]
    ]
    dims = {dim for name in variables for dim in nodes[name].get("dimension_names") or ()}
    return Manifest(attributes, sorted(variables), sorted(dims & nodes.keys()))


def to_be_resumed(store: Any = None, overwrite: bool = False, **_: Any) -> dict[str, Any]:
    """The attributes of the store that a run with these arguments would go on with, if any."""
    manifest = None if store is None or overwrite else read_manifest(Location(store))
    return {} if manifest is None or BUILDING_KEY in manifest.attributes else manifest.attributes


def will_resume_format_1(**execution: Any) -> bool:
    """Such a store is finished with the defaults and the variables that it was begun with."""
    return to_be_resumed(**execution).get(FORMAT_KEY) == 1


def require_store(path: Location) -> Manifest:
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {path}; check the path.")
    if (manifest := read_manifest(path)) is None:
        raise ValueError(f"{path} is not a jaxpop store; name the folder that a sweep wrote.")
    if BUILDING_KEY in manifest.attributes:
        raise ValueError(f"{path} was stopped while being created; run its sweep again.")
    return manifest


def open_store(store: str | os.PathLike[str] | Location) -> xr.Dataset:
    """A store as a lazy Dataset, which refuses to be read once the store has been overwritten."""
    path = store if isinstance(store, Location) else Location(store)
    run = path.read(RUN)
    manifest = require_store(path)
    require_unmerged(path, [*manifest.variables, *manifest.others])
    if path.is_local:
        plain: Any = zarr.storage.LocalStore(path.address, read_only=True)
    else:
        plain = zarr.storage.FsspecStore.from_url(path.address, read_only=True)
    listed = bool((path.read("zarr.json") or {}).get("consolidated_metadata"))
    dataset = xr.open_zarr(
        _OfOneRun(plain, run, str(path)), chunks=None, zarr_format=3, consolidated=listed
    )
    dataset.attrs |= manifest.attributes
    return dataset


class _OfOneRun(zarr.storage.WrapperStore):
    def __init__(self, store: Any, run: str | None = None, name: str = "") -> None:
        super().__init__(store)
        self._run, self._name = run, name

    def _with_store(self, store: Any) -> _OfOneRun:
        return _OfOneRun(store, self._run, self._name)

    @property
    def _supports_sync_io(self) -> bool:  # or newer zarr would go round `get`
        return False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        run = await self._store.get(RUN, default_buffer_prototype())
        if (None if run is None else json.loads(run.to_bytes())) != self._run:
            raise OSError(
                f"{self._name} has been overwritten since this result was opened; open it again. "
                "To keep a result's values, call .load() on it first."
            )
        return content
