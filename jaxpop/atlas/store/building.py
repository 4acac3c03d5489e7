"""Creates a store's arrays and metadata, leaving alone whatever else is in its folder."""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from jaxpop.atlas.schema import Schema
from jaxpop.atlas.store.comparison import same_numbers
from jaxpop.atlas.store.format import BUILDING_KEY, FORMAT_KEY, FORMAT_VERSION, RUN, Manifest
from jaxpop.atlas.store.letter_case import require_apart
from jaxpop.atlas.store.locations import LOCKS, PRIVATE, RECEIPTS, Location
from jaxpop.checks import warn

_GROUP = {"zarr_format": 3, "node_type": "group"}


def is_array_name(name: Any) -> bool:
    return (
        isinstance(name, str)
        and name not in ("", "zarr.json")
        and not name.startswith((".", "__"))
        and not set(name) & set("/\\\0")
    )


def own_names(manifest: Manifest | None) -> set[str]:
    if manifest is None:
        return set()
    names = {*manifest.variables, *manifest.others, *manifest.attributes.get(BUILDING_KEY, ())}
    return set(filter(is_array_name, names))


def require_free(path: Location, old: Manifest | None, names: Iterable[str]) -> None:
    foreign = set(path.names()) - own_names(old)
    for name in sorted(set(names) & foreign):
        raise FileExistsError(
            f"{path} holds a {name!r} that jaxpop did not write, and this result needs that name; "
            "rename it, or choose another store."
        )
    require_apart(path, names, foreign)


def create(
    path: Location, old: Manifest | None, schema: Schema, tile: tuple[int, ...], responses: Any
) -> Manifest:
    """Build the arrays between two writes of the manifest; the first disowns the old ones."""
    names = sorted({*own_names(old), *schema.variables, *schema.coordinates})
    stranded = _stranded(path, old, schema)
    save(
        path,
        Manifest({FORMAT_KEY: FORMAT_VERSION, BUILDING_KEY: names}, [], []),
        old,
        [*names, *stranded],
    )
    path.write(RUN, uuid.uuid4().hex)
    for name in [*names, RECEIPTS]:
        path.remove(name)
    write_coordinates(path, schema)
    for name, variable in schema.variables.items():
        zarr.create_array(
            path.address,
            name=name,
            shape=schema.shape(name),
            chunks=(*tile, *variable.sizes.values()),
            dtype=variable.dtype,
            fill_value=variable.missing,
            dimension_names=schema.dims(name),
            attributes=variable.attributes,
            chunk_key_encoding={"name": "default", "separator": "."},
            compressors=_compressors(),
        )
        path.secure(f"{name}/zarr.json")
    attributes = {FORMAT_KEY: FORMAT_VERSION, **schema.attributes}
    new = Manifest(attributes, list(schema.variables), list(schema.coordinates), responses)
    save(path, new)
    if stranded:
        warn(
            f"{', '.join(stranded)} in {path} lay along the old axes. It is kept, and zarr reads "
            "it, but it is left out of the new dataset."
        )
    return new


def _compressors() -> list[Any]:
    """Twice as quick to write as zstd, and the checksum finds any damage."""
    return [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]


def _write_whole(path: Location, name: str, variable: xr.Variable) -> None:
    text = variable.dtype.kind in "UO"
    path.remove(name)
    array = zarr.create_array(
        path.address,
        name=name,
        shape=variable.shape,
        chunks=tuple(max(size, 1) for size in variable.shape),
        dtype=str if text else variable.dtype,
        dimension_names=list(map(str, variable.dims)),
        attributes=variable.attrs,
        chunk_key_encoding={"name": "default", "separator": "."},
        compressors=_compressors(),
    )
    array[...] = variable.values.astype(object) if text else variable.values
    for file in path.names(name) if path.is_local else ():
        path.secure(f"{name}/{file}")


def write_coordinates(path: Location, schema: Schema, names: Iterable[str] | None = None) -> None:
    for name in schema.coordinates if names is None else names:
        _write_whole(path, name, xr.Variable([name], schema.coordinates[name]))


def add_derived(path: Location, manifest: Manifest, variables: dict[str, xr.Variable]) -> None:
    require_free(path, manifest, variables)
    require_apart(path, variables, own_names(manifest))
    manifest = manifest._replace(others=sorted({*manifest.others, *variables}))
    save(path, manifest, left_out=variables)
    for name, variable in variables.items():
        _write_whole(path, name, variable)
    save(path, manifest)


def has_coordinate(path: Location, name: str, values: np.ndarray) -> bool:
    try:
        stored = zarr.open_array(path.address, path=name, mode="r", zarr_format=3)[...]
    except Exception:  # missing or damaged, and either way to be written again
        return False
    return same_numbers(stored, values)


def _stranded(path: Location, old: Manifest | None, schema: Schema) -> list[str]:
    """The user's own variables that lie along a dimension which is about to change."""
    sizes = {
        dim: size
        for name in schema.variables
        for dim, size in zip(schema.dims(name), schema.shape(name), strict=True)
    }

    def changes(dim: str, size: int) -> bool:
        if dim in schema.coordinates and dim in own_names(old):
            return not has_coordinate(path, dim, schema.coordinates[dim])
        return dim in own_names(old) or sizes.get(dim, size) != size

    return [
        name
        for name, node in _members(path).items()
        if "/" not in name and name not in own_names(old) and node["node_type"] == "array"
        if any(map(changes, node.get("dimension_names") or (), node["shape"]))
    ]


def _members(path: Location) -> dict[str, Any]:
    if consolidated := (path.read("zarr.json") or {}).get("consolidated_metadata"):
        return dict(consolidated["metadata"])
    # An append that was cut short leaves none.
    nodes = {name: path.read(f"{name}/zarr.json") for name in filter(is_array_name, path.names())}
    return {name: node for name, node in nodes.items() if node and node.get("node_type") == "array"}


def save(
    path: Location, manifest: Manifest, old: Manifest | None = None, left_out: Iterable[str] = ()
) -> None:
    """Write the manifest, then the root with the consolidated metadata that xarray expects. The
    user's own attributes and members stay, and the `old` manifest's attributes go."""
    root = path.read("zarr.json") or {}
    gone = {BUILDING_KEY, *(old.attributes if old else ())}
    attributes = {
        name: value for name, value in root.get("attributes", {}).items() if name not in gone
    }
    left_out = set(left_out)
    members = _members(path) | {
        name: path.read(f"{name}/zarr.json") for name in own_names(manifest) - left_out
    }
    members = {name: node for name, node in members.items() if node and name not in left_out}
    for folder in (RECEIPTS, LOCKS):
        if path.read(f"{folder}/zarr.json") is None:
            empty = zarr.create_array(
                {}, shape=0, chunks=(1,), dtype="u1", dimension_names=["none"]
            )
            path.write(f"{folder}/zarr.json", {**empty.metadata.to_dict(), "fill_value": 0})
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    root = {
        **_GROUP,
        "attributes": attributes | manifest.attributes,
        "consolidated_metadata": consolidated,
    }
    # A store is being built from the first write, and is usable only after the last.
    documents = [
        (f"{PRIVATE}/zarr.json", {**_GROUP, "attributes": manifest._asdict()}),
        ("zarr.json", root),
    ]
    for name, content in documents[:: 1 if BUILDING_KEY in manifest.attributes else -1]:
        path.write(name, content)
