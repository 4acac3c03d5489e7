"""A chunk's bytes, made in the caller's thread.

zarr passes every write through one event loop, which would hold any number of cores to the pace
of one. It still makes the arrays, and reads them.
"""

from __future__ import annotations

from typing import Any, cast

import google_crc32c
import numcodecs
import numpy as np
import zarr

_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")


def encoded(array: zarr.Array, values: np.ndarray) -> bytes:
    """At the edge of the grid, `values` is the chunk's first corner."""
    chunk = np.asarray(values, array.dtype.newbyteorder("<"), order="C")
    if chunk.shape != tuple(array.chunks):
        chunk = np.full(array.chunks, array.fill_value, chunk.dtype)
        chunk[tuple(map(slice, values.shape))] = values
    content = chunk.reshape(-1).data
    for codec in cast("list[dict[str, Any]]", array.metadata.to_dict()["codecs"]):
        match codec:
            case {"name": "bytes"} if codec.get("configuration", {}).get("endian") != "big":
                pass
            case {"name": "blosc", "configuration": {"shuffle": shuffle, **how}}:
                settings = how["cname"], how["clevel"], _SHUFFLES.index(shuffle), how["blocksize"]
                content = numcodecs.Blosc(*settings).encode(content)
            case {"name": "zstd", "configuration": how}:
                content = numcodecs.Zstd(**how).encode(content)
            case {"name": "crc32c"}:
                content = bytes(content) + google_crc32c.value(bytes(content)).to_bytes(4, "little")
            case _:
                raise ValueError(
                    f"{array.name} has been encoded again by another program, with {codec}; "
                    "it can be read and drawn, but not resumed."
                )
    return bytes(content)
