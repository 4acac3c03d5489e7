"""How cells are laid out on each kind of device.

A layout depends on the problem and never on how the grid is cut, so every cell meets the same
machine code whatever the tile size or the number of threads.
"""

from __future__ import annotations

import math
import os
from typing import Literal, NamedTuple

from jaxpop.engine.devices import devices

Form = Literal["split", "written_out", "whole"]

LONGEST_SUM = 64  # that is written out; longer ones take more to compile than they save
_LARGEST_COLD_SUM = 16  # the same, in the stages that run few steps
_CPU_POOL_CELLS = 2**15  # so that the last, part-filled group of each stage is a small loss
_CPU_POOL_BYTES = 2**25
_GPU_POOL_CELLS = 2**20
_GPU_POOL_SHARE = 1 / 12  # of its memory: three threads have a pool each, and kernels need room


class Device(NamedTuple):
    platform: str
    memory: int  # bytes


def current_device() -> Device:
    device = devices()[0]
    return Device(device.platform, (device.memory_stats() or {}).get("bytes_limit", 2**33))


class Workload(NamedTuple):
    """What one cell does at each step of a stage."""

    size: int  # entries of the state
    vectors: int = 0  # tangent vectors carried along
    stochastic: bool = False
    busiest: bool = False  # most of the time is spent here, so speed counts for more than compiling


class Tuning(NamedTuple):
    platform: str
    width: int  # cells that advance together
    form: Form = "split"  # how the tuned back end holds small arrays; see `lanes`
    block: int = 1  # steps per loop iteration
    native: bool = False  # loops are compiled as native functions, which a CPU alone has


def pool_capacity(device: Device, cell_bytes: int, cells: int) -> int:
    """How many cells stay on the device together, if the analysis has `cells` to run at once."""
    if device.platform != "cpu":
        room = _power_of_two(device.memory * _GPU_POOL_SHARE / cell_bytes, 1, _GPU_POOL_CELLS)
        return min(room, _power_of_two(2 * cells - 1, 1, room))
    return _power_of_two(_CPU_POOL_BYTES / cell_bytes, 1, _CPU_POOL_CELLS)


def tune(device: Device, work: Workload, widest: int) -> Tuning:
    size, vectors = work.size, work.vectors
    entries = size * (4 + 2 * vectors)  # numbers that a cell keeps live
    if device.platform != "cpu":
        # Each iteration launches kernels, so it should cover many steps. A kernel needs some 2^15
        # threads to fill the device, and any more width only adds to the part-filled group.
        if size <= 5 or (size * vectors**2 <= 256 and size <= 64):
            block = _power_of_two(512 / entries, 1, 16)
            return Tuning(device.platform, min(2**15, widest), "split", block)
        width = _power_of_two(2**22 / entries, 32, 2**15)
        return Tuning(device.platform, min(width, widest), "whole")
    # Beyond these sizes the split form takes too long to compile. A group should stay in cache, but
    # LLVM unrolls a loop over 64 cells or fewer, which is slow to compile.
    form: Form
    if size <= 5 or size <= {0: 64, 1: 32}.get(vectors, 0):
        form, width = "split", 128 if entries <= 32 else 64 if work.busiest else 96
        if work.stochastic:  # random draws are dispatched one by one, so want longer arrays
            width = _power_of_two(2**13 / entries, 64, 512)
    elif size <= (LONGEST_SUM if work.busiest else _LARGEST_COLD_SUM):
        form, width = "written_out", 96
    else:
        form, width = "whole", _power_of_two(2**15 / entries, 8, 256)
    block = 2 if work.busiest and entries <= 16 and not work.stochastic else 1
    native = form != "whole" and os.environ.get("JAXPOP_NATIVE_LOOPS") != "0"
    return Tuning("cpu", min(width, widest), form, block, native)


def _power_of_two(target: float, low: int, high: int) -> int:
    return min(max(2 ** int(math.log2(max(target, 1))), low), high)
