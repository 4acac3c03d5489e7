"""Runs a plan on an NVIDIA GPU, with a thread for each cell. JAX launches the kernels.

A row of the plan is two launches: one lists the due cells, and one takes them through the stage.
The host queues them without waiting. No shape depends on the grid, so nothing is compiled again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler import cuda
from jaxpop.engine.backend import cache, gpu_threads, kernels, xla
from jaxpop.engine.backend.gpu_threads import WARP, Header, StageKernel
from jaxpop.engine.backend.interface import Setting, power_of_two
from jaxpop.engine.cores import check_for_stop, result_of
from jaxpop.engine.stage import Plan, Row, Stage, stretches
from jaxpop.engine.state import Cell, CellState

SECONDS_QUEUED = 0.25  # a kernel cannot be interrupted, and a display ends one that runs for long
_POOL_CELLS = 2**20
_POOL_SHARE = 1 / 24  # of the device's memory: three threads have a pool and a workspace each
_POOL_BYTES = 2**32  # so that the kernels can count in int32
_SMALL_POOL_BYTES = 2**26  # for lots that wait for one another
_PARCEL_BYTES, _FEWEST_PARCELS = 2**24, 16  # a pool crosses to the host in equal parcels


@dataclass(frozen=True)
class _Empty:
    shape: tuple[int, ...]
    word: np.dtype

    def __call__(self) -> Array:
        return jnp.zeros(self.shape, self.word)


@dataclass(frozen=True)
class _Fill:
    """A parcel of (word, cell) for each field, into the pool."""

    firsts: tuple[int, ...]

    def __call__(self, pool: Array, warp: Array, parcels: Sequence[Array]) -> Array:
        for first, words in zip(self.firsts, parcels, strict=True):
            warps = words.reshape(len(words), -1, WARP).swapaxes(0, 1)
            pool = lax.dynamic_update_slice(pool, warps, (warp, np.int32(first), np.int32(0)))
        return pool


@dataclass(frozen=True)
class _Read:
    spans: tuple[tuple[int, int], ...]
    cells: int

    def __call__(self, pool: Array, warp: Array) -> Array:
        warps = lax.dynamic_slice_in_dim(pool, warp, self.cells // WARP)
        words = jnp.concatenate([warps[:, first:last] for first, last in self.spans], 1)
        return words.swapaxes(0, 1).reshape(-1, self.cells)


@dataclass(frozen=True)
class Launch:
    ptx: str
    threads: int
    fresh: int  # bytes for each thread, which the kernel fills

    def __call__(self, *operands: Array) -> Sequence[Array]:
        fresh = jax.ShapeDtypeStruct((max(self.threads * self.fresh // 4, 1),), np.int32)
        return cuda.launch(self.ptx, self.threads // cuda.BLOCK, operands, [fresh])


@functools.cache
def _listing(target: str) -> str:
    return cuda.assembled(gpu_threads.LISTING, {}, target)


class Gpu:
    """Making one takes no device."""

    compiler, spreads_over_cores = "llvm", False

    def __init__(self, setting: Setting, plan: Plan) -> None:
        self.setting, self.problem, self.layout = setting, setting.problem, setting.layout
        self.target = cuda.architecture(setting.device.target)
        self._room = min(setting.device.memory * _POOL_SHARE, _POOL_BYTES)
        self._room = min(self._room, _SMALL_POOL_BYTES) if setting.in_turn else self._room
        cell_bytes = self.layout.size * self.layout.word.itemsize
        self.capacity = power_of_two(self._room / cell_bytes, cuda.BLOCK, _POOL_CELLS)
        self.pace = 0.0
        started = {id(row.stage): row for row in reversed(plan)}.values()
        building = [(row.stage, self._started(row)) for row in reversed(started)]
        self._kernels: dict[int, tuple[Stage, StageKernel]] = {
            id(stage): (stage, result_of(kernel)) for stage, kernel in building
        }

    def _started(self, row: Row) -> Future[StageKernel]:
        source = kernels.of_stage(self.setting, row, flushes=True)
        text = source.for_one_thread()
        callees = [
            kernels.of_model(self.setting, source, symbol, flushes=True).for_one_thread()
            for symbol in text.symbols
        ]
        fixed, shared = kernels.shared_by(self.problem, row)
        given = gpu_threads.Operands(
            jax.tree.leaves(self.problem.fixed),
            fixed is not None,
            jax.tree.leaves(shared),
            [words for name in row.stage.touches for words, _ in self.layout.places[name]],
            self.layout.size,
            self.layout.word,
        )
        name = type(row.stage).__name__.strip("_")
        kernel, workspace = gpu_threads.stage_kernel(name, text, callees, given)
        functions = gpu_threads.functions_of(text, callees)
        key = kernel, *(function.module for function in functions.values()), self.target

        def assemble() -> StageKernel:
            if not isinstance(ptx := cache.read(file := kernels.file_for(key)), str):
                cache.write(file, ptx := cuda.assembled(kernel, functions, self.target))
            return StageKernel(ptx, workspace)

        return cache.cached(key, lambda: kernels.assembler.submit(assemble))

    @property
    def texts(self) -> list[str]:
        """The PTX of each kernel."""
        stages = (kernel.ptx for _, kernel in self._kernels.values())
        return list(dict.fromkeys([_listing(self.target), *stages]))

    def compile(self, row: Row) -> None:
        """All the kernels are compiled from the start: to ask if one is needed would be a wait."""

    def bound(self, plan: Plan) -> Callable[[Cell], CellState]:
        return functools.partial(self._through, plan)

    def _queue(self, program: Callable[..., object], *arguments: object) -> Array:
        """Returns before the device has run it. Only `_Read` leaves its first argument whole."""
        in_place = bool(arguments) and not isinstance(program, _Read)
        kernel = xla.kernel_for(program, arguments, self.problem.dtype, in_place=in_place)
        return kernel.queue(*arguments)

    def _through(self, plan: Plan, cells: Cell) -> CellState:
        layout, count, size = self.layout, len(cells.x0), self.layout.word.itemsize
        capacity = max(self.capacity, 1 << (count - 1).bit_length(), cuda.BLOCK)
        spans = [layout.spans[name] for name in self.setting.wanted]
        ends = np.cumsum([0, *(span.stop - span.start for span in spans)])
        parcel = power_of_two(_PARCEL_BYTES / size / ends[-1], WARP, capacity // _FEWEST_PARCELS)
        parcel, started = max(parcel, WARP), layout.started(cells)
        fill = _Fill(tuple(layout.spans[name].start for name in started))
        pool = self._queue(_Empty((capacity // WARP, layout.size, WARP), layout.word))
        for first in range(0, count, parcel):
            room = [(0, 0), (0, max(first + parcel - count, 0))]
            parts = [np.pad(words[:, first : first + parcel], room) for words in started.values()]
            pool = self._queue(fill, pool, np.int32(first // WARP), parts)
        pool = self._run(plan, pool, count)
        read = _Read(tuple((span.start, span.stop) for span in spans), parcel)
        found = [self._queue(read, pool, np.int32(i // WARP)) for i in range(0, count, parcel)]
        words = np.concatenate(jax.device_get(found), 1)[:, :count]
        return layout.read(dict(zip(self.setting.wanted, np.split(words, ends[1:-1]), strict=True)))

    def _run(self, plan: Plan, pool: Array, count: int) -> Array:
        layout, capacity, lane = self.layout, len(pool) * WARP, self.layout.word.itemsize // 4
        places = layout.size * WARP * lane, layout.spans["flags"].start * WARP * lane, lane
        listing = Launch(_listing(self.target), capacity, 4)
        fixed = jax.device_put(gpu_threads.packed(jax.tree.leaves(self.problem.fixed)))
        # Seconds for one step, if every cell were due.
        pace, queued = self.pace * max(count / self.setting.device.threads, 1), 0.0
        for row in plan:
            ptx, workspace = self._kernels[id(row.stage)][1]
            threads = power_of_two(self._room / max(workspace, 1), cuda.BLOCK, capacity)
            header, queue = self._queue(
                listing, np.array(Header(0, *row.due, count, *places), np.int32), pool
            )
            for since, until in stretches(row, lambda: SECONDS_QUEUED / max(pace, 1e-12)):
                if queued > SECONDS_QUEUED:
                    queued = 0.0
                    jax.block_until_ready(pool)
                check_for_stop()
                shared = kernels.shared_by(self.problem, row._replace(edges=(since, until)))[1]
                operands = pool, header, queue, gpu_threads.packed(jax.tree.leaves(shared)), fixed
                pool = self._queue(Launch(ptx, threads, workspace), *operands)[0]
                queued += pace * (until - since)
        return pool
