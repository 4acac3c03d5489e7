"""Runs a plan's kernels over a pool, natively. The loop itself is in `driver.ll`."""

from __future__ import annotations

import ctypes
import functools
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpop.compiler import cpu, llvm
from jaxpop.engine.cores import check_for_stop, this_thread

WIDEST = 128  # group; every width is a multiple of 4
# Subnormal numbers count as zero, as under XLA. Some processors are very slow with them.
_FLUSHING = {
    "x86_64": (
        """%old = alloca i32  %new = alloca i32  call void @llvm.x86.sse.stmxcsr(ptr %old)
        %mode = load i32, ptr %old  %flush = or i32 %mode, 32832  store i32 %flush, ptr %new
        call void @llvm.x86.sse.ldmxcsr(ptr %new)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
    ),
    **dict.fromkeys(
        ("aarch64", "arm64"),
        (
            """%mode = call i64 @llvm.aarch64.get.fpcr()  %flush = or i64 %mode, 16777216
            call void @llvm.aarch64.set.fpcr(i64 %flush)""",
            "call void @llvm.aarch64.set.fpcr(i64 %mode)",
        ),
    ),
}


class Entry(NamedTuple):
    """A row of the plan. The first three fields are addresses, as `compiler.llvm` describes."""

    function: int
    links: int
    places: int
    words: int  # the address of a list of the pool's words: those read, and then those written
    reads: int
    copies: int  # the length of that list
    block: int  # where in the kernel's memory the copies lie
    width: int
    mask: int
    value: int


def can_flush(processor: cpu.Processor) -> bool:
    return processor.triple.partition("-")[0] in _FLUSHING


def code_for(word: np.dtype, processor: cpu.Processor) -> cpu.Code:
    text = Path(__file__).with_suffix(".ll").read_text().replace("WORD", f"i{8 * word.itemsize}")
    flush, restore = _FLUSHING.get(processor.triple.partition("-")[0], ("", ""))
    text = text.replace("FLUSH", flush).replace("RESTORE", restore)
    return cpu.assembled(llvm.Text(text, 0, [], []), processor)


@functools.cache
def loaded(word: np.dtype, processor: cpu.Processor) -> cpu.Function:
    return cpu.Function(code_for(word, processor))


class _Arena(threading.local):
    """Each thread keeps its memory, since new pages cost more than a short run."""

    bytes = np.empty(0, np.uint8)


_arena = _Arena()
_Driver = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 10)


def _room(name: str, size: int) -> np.ndarray:
    kept = vars(_arena).get(name, _arena.bytes)
    if len(kept) < size + llvm.ALIGNMENT:
        kept = vars(_arena)[name] = np.empty(size + llvm.ALIGNMENT, np.uint8)
    return kept[-kept.ctypes.data % llvm.ALIGNMENT :][:size]


def empty_pool(words: int, cells: int, word: np.dtype) -> np.ndarray:
    """It lasts until this thread asks for another. An odd length spreads a cell over the cache."""
    length = (cells // 16 | 1) * 16 + 32
    pool = _room("pool", words * length * word.itemsize).view(word).reshape(words, length)
    pool.fill(0)
    return pool[:, :cells]


def run(table: np.ndarray, memory: int, first: int, pool: np.ndarray, flags: int) -> int:
    """From row `first` on; see `driver.ll`. `flags` is their word."""
    (_, cells), stride = pool.shape, pool.strides[0] // pool.itemsize
    queue, scratch = _room("queue", 8 * (cells + WIDEST)), _room("scratch", memory)
    places = (a.ctypes.data for a in (pool[flags], queue, scratch, this_thread.stop_byte))
    driver = _Driver(loaded(pool.dtype, cpu.host()).address)
    row = driver(table.ctypes.data, first, len(table), pool.ctypes.data, stride, cells, *places)
    check_for_stop()
    return row
