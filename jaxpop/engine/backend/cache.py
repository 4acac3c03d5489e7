"""Keeps compiled programs: the recent ones in memory, and kernels on disk between runs.

JAXPOP_CACHE names the folder, or is 0 for none.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib

from jaxpop.folders import SUFFIX, cache_folder, keep, kept

Built = TypeVar("Built")

MEGABYTES_ON_DISK = 512  # unless JAXPOP_CACHE_MB says otherwise
_ENTRY = re.compile(rf"([0-9a-f]{{40}}|[0-9a-f]{{32}}\.partial){re.escape(SUFFIX)}")
_PROGRAMS_IN_MEMORY = 256  # each holds a few hundred of the 65,530 mappings that Linux allows
_SET_HERE = {"jax_default_device", "jax_enable_x64", "jax_default_matmul_precision"}
_programs: OrderedDict[Hashable, Any] = OrderedDict()
_building = threading.RLock()


def _settings() -> str:
    return repr(sorted(item for item in jax.config.values.items() if item[0] not in _SET_HERE))


def cached(key: Hashable, build: Callable[[], Built]) -> Built:
    """`key` must hold all that `build` reads, except JAX's settings, which are added here."""
    key = key, _settings()
    with _building:
        if (found := _programs.pop(key, None)) is None:
            found = build()
        _programs[key] = found
        if len(_programs) > _PROGRAMS_IN_MEMORY:
            _programs.popitem(last=False)
        return found


def file_for(*key: object) -> Path | None:
    """Where to keep what `key`, as text, tells from everything else. None in it means nowhere."""
    if None in key or (folder := cache_folder("kernels")) is None:
        return None
    tools = jax.__version__, jaxlib.__version__, _settings()
    return folder / (hashlib.sha256(repr((key, tools)).encode()).hexdigest()[:40] + SUFFIX)


def read(file: Path | None) -> Any:
    """None for a missing, torn or foreign entry; zlib's checksum finds a torn one."""
    if file is not None:
        with suppress(Exception):
            content = pickle.loads(zlib.decompress(kept(file)))
            os.utime(file)
            return content
    return None


def write(file: Path | None, content: object) -> None:
    if file is not None:
        keep(file, zlib.compress(pickle.dumps(content), 1))
        with suppress(OSError):
            _prune(file.parent)


def _prune(folder: Path) -> None:
    """The least recently used go first."""
    room = 1e6 * MEGABYTES_ON_DISK
    with suppress(KeyError, ValueError):
        room = 1e6 * float(os.environ["JAXPOP_CACHE_MB"])
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            os.remove(path)
