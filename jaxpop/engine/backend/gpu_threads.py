"""LLVM's text for what a GPU's thread does: list a cell that is due, or take one through a stage.

The pool is an array of (warp, word, lane). So neighbouring threads read neighbouring words, and a
word lies at a fixed distance from its cell's first, whatever the size of the pool.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpop.compiler import cuda, llvm

WARP = 32
# A driver sets aside a kernel's local memory for every thread that the device can hold, outside
# JAX's share. A thread that needs more than this gets a part of a workspace instead.
_MOST_LOCAL_BYTES = 2**14
_WORDS_WRITTEN_OUT = 32  # of one array; a longer one is copied by a loop


class Header(NamedTuple):
    """Of a queue, as int32. The listing kernel counts `due` up from zero."""

    due: int
    mask: int
    value: int
    cells: int
    words: int  # int32s from one warp of the pool to the next
    flags: int  # and from a warp's first to its flags
    lane: int  # and from one lane to the next


_THREAD = f"""
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %before = mul i32 %block, {cuda.BLOCK}
  %thread = add i32 %before, %within"""

_FIELDS = "\n".join(
    f"%{name}.at = getelementptr i32, ptr %header, i32 {i}  %{name} = load i32, ptr %{name}.at"
    for i, name in enumerate(Header._fields[1:], 1)
)

# The queue's order is left to chance, since no cell's result depends on its neighbours.
LISTING = f"""
define ptx_kernel void @list_due(ptr %header, ptr %pool, ptr %header.again, ptr %queue) {{
entry: {_THREAD}
  {_FIELDS}
  %exists = icmp ult i32 %thread, %cells
  br i1 %exists, label %read, label %end
read:
  %warp = udiv i32 %thread, {WARP}  %place = urem i32 %thread, {WARP}
  %warps = mul i32 %warp, %words  %lanes = mul i32 %place, %lane
  %first = add i32 %warps, %lanes  %offset = add i32 %first, %flags
  %flag.at = getelementptr i32, ptr %pool, i32 %offset  %flag = load i32, ptr %flag.at
  %masked = and i32 %flag, %mask  %is.due = icmp eq i32 %masked, %value
  br i1 %is.due, label %list, label %end
list:
  %rank = atomicrmw add ptr %header, i32 1 syncscope("device") monotonic
  %slot = getelementptr i32, ptr %queue, i32 %rank  store i32 %thread, ptr %slot
  br label %end
end: ret void }}"""

_COPY = """
define internal void @copy(ptr %from, i64 %from.step, ptr %to, i64 %to.step, i64 %count) #0 {
entry: br label %word
word:
  %i = phi i64 [0, %entry], [%next, %word]
  %read = mul i64 %i, %from.step  %source = getelementptr i8, ptr %from, i64 %read
  %written = mul i64 %i, %to.step  %target = getelementptr i8, ptr %to, i64 %written
  %one = load WORD, ptr %source  store WORD %one, ptr %target
  %next = add i64 %i, 1  %more = icmp ult i64 %next, %count  br i1 %more, label %word, label %end
end: ret void }"""


def packed(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """As bytes, with each array starting at a multiple of 8. The result is never empty."""
    parts = (np.asarray(a).tobytes().ljust(_room(a), b"\0") for a in arrays)
    return np.frombuffer(b"".join(parts) or bytes(8), np.uint8)


def _room(array: np.ndarray) -> int:
    return -(-array.nbytes // 8) * 8


def _addresses(name: str, arrays: Sequence[np.ndarray]) -> list[str]:
    starts = itertools.accumulate(map(_room, arrays), initial=0)
    return [f"getelementptr i8, ptr {name}, i64 {at}" for at in list(starts)[:-1]]


def _links(name: str, addresses: Sequence[str]) -> Iterator[str]:
    yield f"{name} = alloca ptr, i32 {len(addresses)}"
    for i, address in enumerate(addresses):
        yield f"{name}.{i} = {address}  {name}.at{i} = getelementptr ptr, ptr {name}, i32 {i}"
        yield f"store ptr {name}.{i}, ptr {name}.at{i}"


class StageKernel(NamedTuple):
    ptx: str
    workspace: int  # bytes for each thread


class Operands(NamedTuple):
    """What a stage's function is called with."""

    fixed: Sequence[np.ndarray]  # the shared arguments of the model's functions
    reads_fixed: bool  # the stage's own shared arguments begin with those
    settings: Sequence[np.ndarray]
    leaves: Sequence[range]  # the words of each operand, which are also those of each result
    words: int  # of a cell
    word: np.dtype


def functions_of(text: llvm.Text, callees: Sequence[llvm.Text]) -> dict[str, llvm.Text]:
    return {"stage": text} | {f"model{i}": callee for i, callee in enumerate(callees)}


def stage_kernel(
    name: str, text: llvm.Text, callees: Sequence[llvm.Text], given: Operands
) -> tuple[str, int]:
    """The entry point, and the bytes of workspace that a thread needs.

    Thread i takes the i-th cell of the queue, and any others at whole grids from it.
    """
    size, whole = given.word.itemsize, f"i{8 * given.word.itemsize}"
    copied = [
        w if used else range(0) for w, used in zip([*given.leaves] * 2, text.used, strict=True)
    ]
    # The operands and the results come first in a thread's memory, and then the function's own.
    *starts, end = itertools.accumulate((size * len(words) for words in copied), initial=0)
    own = -(-end // 16) * 16
    memory = own + text.memory + max((callee.memory for callee in callees), default=0)
    workspace = memory * (memory > _MOST_LOCAL_BYTES)

    def copies(leaves: range, inwards: bool) -> Iterator[str]:
        for leaf in leaves:
            words, is_long = copied[leaf], len(copied[leaf]) > _WORDS_WRITTEN_OUT
            for i, word in enumerate(words[: 1 if is_long else None]):
                tag = f"{leaf}.{i}"
                yield f"%far{tag} = getelementptr {whole}, ptr %record, i64 {word * WARP}"
                yield f"%near{tag} = getelementptr i8, ptr %own, i64 {starts[leaf] + size * i}"
                ends = [(f"%far{tag}", size * WARP), (f"%near{tag}", size)][:: 1 if inwards else -1]
                if is_long:
                    both = ", ".join(f"ptr {pointer}, i64 {step}" for pointer, step in ends)
                    yield f"call void @copy({both}, i64 {len(words)})"
                else:
                    yield f"%word{tag} = load {whole}, ptr {ends[0][0]}"
                    yield f"store {whole} %word{tag}, ptr {ends[1][0]}"

    fixed, count = _addresses("%fixed", given.fixed), len(given.leaves)
    links = fixed * given.reads_fixed + _addresses("%settings", given.settings)
    for callee in list(functions_of(text, callees))[1:]:
        links += [f"bitcast ptr @{callee} to ptr", "bitcast ptr %model to ptr"]
    warp = f"[{given.words * WARP} x {whole}]"
    lines = [
        _COPY.replace("WORD", whole),
        f"@places = private constant [{len(starts)} x i64] "
        f"[{', '.join(f'i64 {start - own}' for start in starts)}]",
        f"define ptx_kernel void @{name}(ptr %pool, ptr %header, ptr %queue, ptr noalias %settings,"
        f" ptr noalias %fixed, ptr %pool.again, ptr %workspace) {{\nentry: {_THREAD}",
        f"%own = getelementptr [{memory} x i8], ptr %workspace, i32 %thread"
        if workspace
        else f"%own = alloca [{memory} x i8], align 16",
        *_links("%model", fixed),
        *_links("%links", links),
        f"""%memory = getelementptr i8, ptr %own, i64 {own}  %due = load i32, ptr %header
        %blocks = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
        %grid = mul i32 %blocks, {cuda.BLOCK}  br label %next
        next: %rank = phi i32 [%thread, %entry], [%later, %cell]
        %is.left = icmp ult i32 %rank, %due  br i1 %is.left, label %cell, label %end
        cell: %slot = getelementptr i32, ptr %queue, i32 %rank  %number = load i32, ptr %slot
        %warp = udiv i32 %number, {WARP}  %lane = urem i32 %number, {WARP}
        %record = getelementptr {warp}, ptr %pool, i32 %warp, i32 %lane""",
        *copies(range(count), True),
        "call void @stage(ptr %memory, ptr @places, ptr %links, ptr null)",
        *copies(range(count, 2 * count), False),
        "%later = add i32 %rank, %grid  br label %next\nend: ret void }",
    ]
    return "\n".join(lines), workspace
