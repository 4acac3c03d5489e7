"""Precision and devices."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
