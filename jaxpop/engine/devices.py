"""Precision, devices, and how cells are laid out on each kind."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Tuning:
    """It depends on the problem and never on how the grid is cut, so that every cell meets the same
    machine code."""

    platform: str
    width: int  # cells that advance together
    groups: int  # groups of `width` cells per call
    block: int  # steps per loop iteration

    @property
    def batch(self) -> int:
        return self.width * self.groups


def tune(
    *,
    split: bool,
    entries: int,
    native: bool = True,
    serial: bool = False,
    written_out: bool = False,
    busiest: bool = False,
    platform: str | None = None,
) -> Tuning:
    """The layout for cells that each keep about `entries` numbers live.

    Args:
        native: false if the step has operations, such as random draws, that XLA's CPU back end
            dispatches one by one.
        serial: cells come a few at a time, each waiting for the last.
        written_out: as for `over_lanes`.
        busiest: most of the time is spent here, so speed counts for more than compiling.
    """
    device = devices()[0]
    platform = platform or device.platform
    if platform != "cpu":
        # Each iteration launches kernels, so they must be wide and cover many steps.
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
        width = 8 if serial else _power_of_two(memory / (256 * entries), 32, 2**17)
        return Tuning(platform, width, 1, _power_of_two(512 / entries, 1, 16) if split else 1)
    if serial:
        return Tuning(platform, 4, 1, 1)
    # A group should stay in cache. But LLVM unrolls a loop over 64 cells or fewer, which is slow to
    # compile, and leaves loops over whole arrays unvectorised.
    if written_out:
        return Tuning(platform, 96, 1, 1)
    if split and native:
        if entries <= 16:
            return Tuning(platform, 128, 64, 2)
        return Tuning(platform, 64 if busiest else 96, _power_of_two(2**11 / entries, 4, 64), 1)
    if split:
        return Tuning(platform, _power_of_two(2**13 / entries, 64, 512), 4, 1)
    return Tuning(platform, _power_of_two(2**15 / entries, 8, 256), 1, 1)


def _power_of_two(target: float, low: int, high: int) -> int:
    return min(max(2 ** int(math.log2(max(target, 1))), low), high)
