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
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib

from jaxpop.folders import cache_folder

Built = TypeVar("Built")

MEGABYTES_ON_DISK = 512  # unless JAXPOP_CACHE_MB says otherwise
_PROGRAMS_IN_MEMORY = 256  # each holds a few hundred of the 65,530 mappings that Linux allows
_SET_HERE = {"jax_default_device", "jax_enable_x64", "jax_default_matmul_precision"}
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_building = threading.RLock()


def _settings() -> str:
    return repr(sorted(item for item in jax.config.values.items() if item[0] not in _SET_HERE))


def cached(key: Hashable, build: Callable[[], Built]) -> Built:
    """`key` must hold all that `build` reads, except JAX's settings, which are added here."""
    key = key, _settings()
    with _building:
        if (found := _kept.pop(key, None)) is None:
            found = build()
        _kept[key] = found
        if len(_kept) > _PROGRAMS_IN_MEMORY:
            _kept.popitem(last=False)
        return found


@dataclass(frozen=True)
class Entry:
    """Where one compiled program is kept on disk. With no file, nothing is kept."""

    file: Path | None
    device: Any

    @classmethod
    def of(cls, program: str | None, options: dict[str, Any], device: Any) -> Entry:
        """`program` must tell it from every other."""
        theirs = jax.config.values["jax_compilation_cache_dir"]
        if program is None or theirs or (folder := cache_folder("kernels")) is None:
            return cls(None, device)
        target = (device.id, device.device_kind, device.client.platform_version, _processor())
        tools = (jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), _settings())
        digest = hashlib.sha256(repr((program, options, target, tools)).encode())
        return cls(folder / digest.hexdigest()[:40], device)

    def read(self, arguments: Any) -> jax.stages.Compiled | None:
        """None for a missing, torn or foreign entry; zlib's checksum finds a torn one."""
        if self.file is not None:
            with suppress(Exception):
                from jax.experimental.serialize_executable import deserialize_and_load

                content, results = pickle.loads(zlib.decompress(self.file.read_bytes()))
                os.utime(self.file)
                trees = jax.tree.structure((arguments, {})), results
                return deserialize_and_load(content, *trees, self.device.client, [self.device])
        return None

    def write(self, executable: jax.stages.Compiled) -> None:
        if self.file is not None:
            with suppress(Exception):
                from jax.experimental.serialize_executable import serialize

                content, _, results = serialize(executable)
                partial = self.file.with_name(f"{uuid.uuid4().hex}.partial")
                partial.write_bytes(zlib.compress(pickle.dumps((content, results)), 1))
                partial.replace(self.file)
                _prune(self.file.parent)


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
