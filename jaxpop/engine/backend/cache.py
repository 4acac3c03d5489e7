"""Keeps compiled programs: the recent ones in memory, and kernels on disk between runs.

JAXPOP_CACHE names the folder, or is 0 for none. If the user has set up JAX's own persistent cache,
that one is used instead.
"""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import platform
import threading
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from jaxpop.folders import cache_folder

Built = TypeVar("Built")

MEGABYTES_ON_DISK = 512  # unless JAXPOP_CACHE_MB says otherwise
_PROGRAMS_IN_MEMORY = 256  # each holds a few hundred of the 65,530 mappings that Linux allows
_SET_HERE = {"jax_default_device", "jax_enable_x64", "jax_default_matmul_precision"}
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_building = threading.RLock()


def cached(key: Hashable, build: Callable[[], Built]) -> Built:
    """`key` must hold all that `build` reads, except JAX's settings, which are added here."""
    key = (
        key,
        repr(sorted(item for item in jax.config.values.items() if item[0] not in _SET_HERE)),
    )
    with _building:
        if (found := _kept.pop(key, None)) is None:
            found = build()
        _kept[key] = found
        if len(_kept) > _PROGRAMS_IN_MEMORY:
            _kept.popitem(last=False)
        return found


def compiled(
    lowered: jax.stages.Lowered,
    text: str,
    constants: Iterable[np.ndarray],
    options: dict[str, Any],
    device: Any,
) -> jax.stages.Compiled:
    """`lowered`, whose text is `text`, compiled or read back.

    Newer JAX passes large constants as arguments, so their values are not in the text.
    """
    folder = None if jax.config.values["jax_compilation_cache_dir"] else cache_folder("kernels")
    if folder is None or "callback" in text:  # a callback is an address in this process
        return lowered.compile(options)
    target = (device.id, device.device_kind, device.client.platform_version, _processor())
    tools = (jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), options)
    digest = hashlib.sha256(repr((text, str(lowered.in_tree), target, tools)).encode())
    digest.update(str(lowered.out_tree).encode())
    for constant in constants:
        digest.update(constant.tobytes())
    file = folder / digest.hexdigest()[:40]
    # A missing, torn or foreign entry is compiled again; zlib's checksum finds a torn one.
    with suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        content = pickle.loads(zlib.decompress(file.read_bytes()))
        os.utime(file)
        trees = lowered.in_tree, lowered.out_tree
        return deserialize_and_load(content, *trees, device.client, [device])
    executable = lowered.compile(options)
    with suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        partial = folder / f"{uuid.uuid4().hex}.partial"
        partial.write_bytes(zlib.compress(pickle.dumps(serialize(executable)[0]), 1))
        partial.replace(file)
        _prune(folder)
    return executable


def _prune(folder: Path) -> None:
    """The least recently used go first."""
    room = 1e6 * MEGABYTES_ON_DISK
    with suppress(KeyError, ValueError):
        room = 1e6 * float(os.environ["JAXPOP_CACHE_MB"])
    entries = [(entry.stat(), entry.path) for entry in os.scandir(folder)]
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            os.remove(path)


@functools.cache
def _processor() -> str:
    """Machines that share a home folder must not share machine code."""
    description = platform.machine() + platform.processor()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        description += next(line for line in lines if line.startswith(("flags", "Features")))
    return description
