"""Precision and devices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np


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


def current_device() -> Device:
    device = devices()[0]
    return Device(device.platform, (device.memory_stats() or {}).get("bytes_limit", 2**33))
