"""Creates or resumes a store so that, stopped at any moment, it resumes."""

from __future__ import annotations

import errno
import functools
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from jaxpop.atlas.grid import Region
from jaxpop.atlas.schema import Schema
from jaxpop.atlas.store import building
from jaxpop.atlas.store.comparison import differences, disagreement, unshared_digests
from jaxpop.atlas.store.format import (
    BUILDING_KEY,
    FORMAT_VERSION,
    RUN,
    Manifest,
    open_store,
    read_manifest,
    require_store,
)
from jaxpop.atlas.store.format_1 import as_format_1
from jaxpop.atlas.store.lease import locked, require_claim, through_outages
from jaxpop.atlas.store.letter_case import require_apart
from jaxpop.atlas.store.locations import FORMAT_1_FILES, PRIVATE, RECEIPTS, Location
from jaxpop.atlas.store.tiles import Inventory, Tiles
from jaxpop.atlas.written import Written, same_responses
from jaxpop.checks import warn
from jaxpop.version import __version__

_TILES_COMPARED = 3


class Source(Protocol):
    """The run, as far as a store needs to know it."""

    schema: Schema
    written: Written

    def responses(self) -> list[float]:
        """As in `Written.responses`."""

    def ready(self) -> tuple[int, ...]:
        """Compile, and give the shape of a tile."""

    def compute(self, region: Region) -> Mapping[str, np.ndarray]: ...


class Permit(NamedTuple):
    """The right to write tiles, which a worker can carry."""

    address: str
    run: str | None
    claim: int | None

    def check(self, path: Location) -> None:
        require_claim(path, self.claim)
        if path.read(RUN) != self.run:
            raise BlockingIOError(
                f"Another sweep has replaced {path}; this one has stopped writing."
            )

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        path = Location(self.address)
        through_outages(path, lambda: self._write(path, region, values))

    def _write(self, path: Location, region: Region, values: Mapping[str, np.ndarray]) -> None:
        if (manifest := read_manifest(path)) is None:
            raise FileNotFoundError(
                f"A worker finds no store at {path}; use a shared file system or an object store."
            )
        self.check(path)
        Tiles(path, manifest, "r+").write(region, values, lambda: self.check(path))


class StoreSink:
    def __init__(
        self,
        path: Location,
        schema: Schema,
        manifest: Manifest,
        found: Inventory,
        claim: int | None = None,
    ) -> None:
        self.path, self.schema, self.manifest, self._found = path, schema, manifest, found
        self.cells_done, self.permit = found.cells, Permit(path.address, path.read(RUN), claim)
        self._tiles = Tiles(path, manifest, "r+" if found.cells < schema.grid.size else "r")
        self._noted: list[dict[str, str]] = []

    def pending(self) -> Iterator[Region]:
        tiles = self.schema.grid.tiles(self._tiles.tile)
        return (region for position, region in tiles if position not in self._found.whole)

    def write(self, region: Region, values: Mapping[str, np.ndarray]) -> None:
        check = functools.partial(self.permit.check, self.path)
        through_outages(self.path, lambda: self._tiles.write(region, values, check))

    def note(self, **facts: str) -> None:
        """Record what is computing the tiles. `history` lists each that has."""
        if facts in self._noted:
            return
        self._noted.append(facts)
        attributes = dict(self.manifest.attributes)
        history = json.loads(attributes.get("history", "[]"))
        if not history and self.manifest.version == 1:
            names = ("jaxpop_version", "jax_version", "device")
            history = [
                {name: attributes[name] for name in names} | {"backend": "tuned", "method": 1}
            ]
        if (
            entry := {"jaxpop_version": __version__, **facts, "method": FORMAT_VERSION}
        ) not in history:
            history.append(entry)
        for name in ("backend", "compiler", "device"):  # earlier releases had only one compiler
            attributes[name] = ", ".join(dict.fromkeys(entry.get(name, "xla") for entry in history))
        self.manifest = self.manifest._replace(
            attributes=attributes | {"history": json.dumps(history)}
        )

        def save() -> None:
            self.permit.check(self.path)
            building.save(self.path, self.manifest)

        through_outages(self.path, save)

    def dataset(self) -> xr.Dataset:
        return open_store(self.path)


@contextmanager
def open_for_writing(
    store: str | os.PathLike[str], source: Source, overwrite: bool
) -> Iterator[StoreSink]:
    """Create or resume a store, holding its lock meanwhile."""
    path, schema = Location(store), source.schema
    names = [*schema.variables, *schema.coordinates]
    for name in names:
        if not building.is_array_name(name):
            raise ValueError(f"{name!r} cannot name an array in a store; use letters and digits.")
    manifest, run = _existing(path), path.read(RUN)
    resumed = manifest is not None and not overwrite and BUILDING_KEY not in manifest.attributes
    if manifest is not None and resumed:
        schema = as_format_1(schema, source.written) if manifest.version == 1 else schema
        found = _require_same_run(path, manifest, schema, source)
        spoilt = [
            name
            for name, values in schema.coordinates.items()
            if not building.has_coordinate(path, name, values)
        ]
        if found.cells == schema.grid.size and not spoilt:  # so a read-only copy will do
            _record(path, found)
            yield StoreSink(path, schema, manifest, found)
            return
        require_apart(path, names)
    else:
        building.require_free(path, manifest, names)
    with _explaining_a_full_disk(path), locked(path) as claim:
        tile = source.ready()  # before anything is replaced
        through_outages(path, lambda: require_claim(path, claim))  # compiling may have stalled
        if path.read(RUN) != run:
            raise BlockingIOError(f"Another sweep has just written {path}; run this one again.")
        if resumed:
            manifest = require_store(path)
            if found.begun or found.damaged:  # another writer may have finished them meanwhile
                found = Tiles(path, manifest).inventory()
            _repair(path, manifest, schema, spoilt, found)
        else:
            manifest = building.create(path, _existing(path), schema, tile, source.responses())
            found = Inventory(set(), set(), set(), [], 0)
        yield StoreSink(path, schema, manifest, found, claim)


def keep_derived(store: str | os.PathLike[str], variables: dict[str, xr.Variable]) -> None:
    """Add results that follow from the tiles, unless the store has them or cannot be written."""
    path = Location(store)
    manifest = require_store(path)
    variables = {name: v for name, v in variables.items() if name not in manifest.variables}
    with suppress(Exception):
        kept = open_store(path)
        if all(
            name in kept.variables and kept[name].variable.equals(v)
            for name, v in variables.items()
        ):
            return
    try:
        with _explaining_a_full_disk(path), locked(path):
            building.add_derived(path, require_store(path), variables)
    except (OSError, ValueError) as error:
        warn(f"The labels were not saved in {path}: {error}")


@contextmanager
def _explaining_a_full_disk(path: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"There is no room to write {path}; free some space and run the same call to resume",
        ) from None


def _existing(path: Location) -> Manifest | None:
    manifest = read_manifest(path)
    if manifest is None and (path.is_file() or set(path.names()) - {PRIVATE, *FORMAT_1_FILES}):
        raise FileExistsError(
            f"{path} exists and is not a jaxpop store, so it is never overwritten; "
            "choose another path."
        )
    return manifest


def _require_same_run(
    path: Location, manifest: Manifest, schema: Schema, source: Source
) -> Inventory:
    """Digests hold for one version of JAX and pass over callbacks, so values may have to decide."""

    def require(found: list[str]) -> None:
        if found:
            raise ValueError(
                f"{path} holds a different run ({'; '.join(found)}); "
                "choose another store, or pass overwrite=True (--overwrite) to replace it."
            )

    stored, wanted = manifest.attributes, schema.attributes
    axes = schema.grid.axes
    if list(json.loads(stored["axes"])) == list(axes) and all(
        building.has_coordinate(path, name, values) for name, values in axes.items()
    ):
        wanted["axes"] = stored["axes"]
    require(differences(stored, wanted))
    tiles = Tiles(path, manifest)
    found = tiles.inventory()
    if not unshared_digests(stored, wanted) and not source.written.is_partly_hidden:
        return found
    if manifest.responses is not None:
        same = same_responses(manifest.responses, source.responses(), source.written.problem.dtype)
        require([] if same else ["the step, or a function beside it, gives other values"])
    elif found.whole:
        positions = sorted(found.whole)
        regions = [tiles.region(p) for p in positions[:: -(-len(positions) // _TILES_COMPARED)]]
        parts: Any = [(region, source.compute(region)) for region in regions]

        def rows(array: Any) -> np.ndarray:
            return np.reshape(array, (-1, *np.shape(array)[len(tiles.shape) :]))

        old = {
            n: np.concatenate([rows(a[r or ...]) for r, _ in parts])
            for n, a in tiles.arrays.items()
        }
        new = {n: np.concatenate([rows(values[n]) for _, values in parts]) for n in old}
        require([why] if (why := disagreement(old, new)) else [])
    if source.written.calls_out:
        warn(
            f"The model calls code that jaxpop cannot see, such as a callback. It gives the values "
            f"of the model that began {path} at the points tried; resuming assumes that it does so "
            "everywhere."
        )
    return found


def _record(path: Location, found: Inventory) -> None:
    """So that the tiles need not be read again."""
    with suppress(OSError):
        if found.unrecorded and path.read(f"{RECEIPTS}/zarr.json"):
            for receipt in found.unrecorded:
                path.touch(f"{RECEIPTS}/{receipt}")


def _repair(
    path: Location, manifest: Manifest, schema: Schema, spoilt: list[str], found: Inventory
) -> None:
    tiles = Tiles(path, manifest, "r+")
    for name, array in tiles.arrays.items():
        for leftover in path.names(name) if path.is_local else ():
            if leftover.endswith(".partial"):
                path.remove(f"{name}/{leftover}")
        if "flag_values" in array.attrs:  # a later release may have more labels
            array.attrs.update(schema.variables[name].attributes)
    # Otherwise a new label could stand beside the old values of a tile that is half rewritten.
    for position in found.damaged | found.begun:
        tiles.discard(position)
    building.write_coordinates(path, schema, spoilt)
    building.save(path, manifest)
    _record(path, found)
