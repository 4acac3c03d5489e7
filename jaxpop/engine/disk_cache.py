"""Keeps compiled kernels between runs, in JAX's persistent cache.

JAX's setting is global, so it is on only while a kernel compiles. A cache that the user has
set up is used as it is. JAXPOP_CACHE names another folder, or is 0 for none.
"""

from __future__ import annotations

import functools
import hashlib
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxpop.folders import cache_folder

_lock = threading.Lock()
_users = 0
_replaced: dict[str, Any] = {}


@functools.cache
def _processor() -> str:
    """Machines that share a home folder must not share machine code."""
    description = platform.machine() + platform.processor()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        description += next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(description.encode()).hexdigest()[:12]


def _folder() -> Path | None:
    return None if jax.config.values["jax_compilation_cache_dir"] else cache_folder(_processor())


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextmanager
def persistent() -> Iterator[None]:
    global _users
    with _lock:
        if _users == 0 and (folder := _folder()):
            settings = {
                "jax_compilation_cache_dir": str(folder),
                "jax_persistent_cache_min_compile_time_secs": 0.2,
            }
            _replaced.update({name: jax.config.values[name] for name in settings})
            _apply(settings)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0 and _replaced:
                _apply(_replaced)
                _replaced.clear()
