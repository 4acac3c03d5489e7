"""Precision and devices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

THREADS_PER_DEVICE = 3  # of the host, so that computing, copying and writing overlap
_THREADS_PER_CORE = 512  # 16 warps hide the latency of arithmetic


@contextmanager
def precision(dtype: Any) -> Iterator[None]:
    """Work in `dtype`, in this thread alone, with matrix products at full precision (no TF32)."""
    with jax.enable_x64(np.dtype(dtype) == np.float64), jax.default_matmul_precision("highest"):
        yield


def devices() -> list[Any]:
    """The one that `jax.default_device` names, or else all local ones."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


class Device(NamedTuple):
    platform: str
    memory: int  # bytes
    threads: int = 2**15  # that keep an accelerator busy
    target: str = ""  # of an NVIDIA GPU, such as sm_90


def current_device() -> Device:
    device = devices()[0]
    found = Device(device.platform, (device.memory_stats() or {}).get("bytes_limit", 2**33))
    if "cuda" not in device.client.platform_version.lower():
        return found
    threads = _THREADS_PER_CORE * getattr(device, "core_count", found.threads // _THREADS_PER_CORE)
    return found._replace(
        threads=threads, target=f"sm_{device.compute_capability.replace('.', '')}"
    )
