"""Compiles a stage, which is written for one cell, into a kernel over a pool of cells."""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from threadpoolctl import ThreadpoolController

from jaxpop.engine.backend import cache, keys
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.backend.packing import Packing
from jaxpop.engine.backend.tuning import Tuning, Workload
from jaxpop.engine.devices import devices, precision
from jaxpop.engine.identity import constants_of
from jaxpop.engine.state import CellState
from jaxpop.engine.stopping import result_of
from jaxpop.engine.tracing import combined

EXTRA_OPTIONS: dict[str, Any] = {}  # for every compilation; the quick tests lower the optimisation

_compiler = ThreadPoolExecutor(3, "jaxpop-compile")
# Batched LAPACK waits, on XLA's threads, for those same threads: two calls at once can deadlock.
_one_at_a_time = threading.Lock()

Executable = tuple[jax.stages.Compiled, Callable[[], AbstractContextManager[Any]]]  # and its guard


@contextmanager
def _callbacks_in_float64() -> Iterator[None]:
    """They run on XLA's threads, which know only the global setting, and would get float32."""
    with _one_at_a_time:
        before = jax.enable_x64.get_global()
        jax.config.update("jax_enable_x64", True)
        try:
            yield
            jax.effects_barrier()
        finally:
            jax.config.update("jax_enable_x64", before)


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _lapack_alone() -> Iterator[None]:
    """On matrices of this size, OpenBLAS's own threads only get in the way of XLA's."""
    with _one_at_a_time, _libraries().limit(limits=1, user_api="blas"):
        yield


class Shared(NamedTuple):
    """What is the same for all the cells of one call."""

    constants: Any  # stay on the device from call to call
    settings: Any
    since: Array  # a long stage is done a stretch at a time
    until: Array
    block: int  # steps to write out in each iteration of the time loop


class Stage(Protocol):
    """One thing that happens to a cell. Its fields are its key, so must hold all that it reads."""

    @property
    def reads(self) -> tuple[str, ...]:
        """The fields of the state that it needs. The others reach it as None."""

    @property
    def workload(self) -> Workload: ...

    def __call__(self, shared: Shared, state: CellState) -> Mapping[str, Any]:
        """The fields that change."""

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class Columns:
    """Where each field of the cells' state lies in a pool, which has a row of words for each."""

    fields: tuple[tuple[str, Packing], ...]
    word: np.dtype

    @classmethod
    def of(cls, shapes: CellState, dtype: np.dtype) -> Columns:
        word = np.dtype(f"u{dtype.itemsize}")
        present = ((name, tree) for name, tree in shapes._asdict().items() if tree is not None)
        return cls(tuple((name, Packing.of(tree, word)) for name, tree in present), word)

    @functools.cached_property
    def packing(self) -> dict[str, Packing]:
        return dict(self.fields)

    @functools.cached_property
    def span(self) -> dict[str, slice]:
        edges = itertools.accumulate((packing.size for _, packing in self.fields), initial=0)
        return dict(
            zip(self.packing, itertools.starmap(slice, itertools.pairwise(edges)), strict=True)
        )

    @property
    def size(self) -> int:
        """Rounded up to whole cache lines, which also lets models share the pool's helpers."""
        return -(-sum(packing.size for _, packing in self.fields) // 16) * 16


@dataclass(frozen=True)
class StageProgram:
    """Applies a stage to the rows `order[first:last]` of a pool, a group at a time."""

    stage: Stage
    columns: Columns
    backend: Backend
    tuning: Tuning

    def __call__(
        self, pool: Array, order: Array, bounds: Array, constants: Any, settings: Any
    ) -> Array:
        first, last, since, until = bounds
        width, span = self.tuning.width, self.columns.span
        reads = [name for name in span if name in self.stage.reads]
        low, high = (span[reads[0]].start, span[reads[-1]].stop)

        def one_cell(shared: Any, words: Array) -> dict[str, Array]:
            packing = self.columns.packing
            fields = {
                name: packing[name].unpack(words[span[name].start - low : span[name].stop - low])
                for name in reads
            }
            state = CellState(**fields)
            changed = self.stage(Shared(*shared, self.tuning.block), state)  # type: ignore[call-arg]
            return {name: packing[name].pack(changed[name]) for name in span if name in changed}

        def one_group(group: Array, pool: Array) -> Array:
            # A short group repeats its last cell, so the copies end when it does.
            places = first + group * width + jnp.arange(width, dtype=first.dtype)
            rows = order.at[jnp.minimum(places, last - 1)].get(**TRUSTED)
            words = pool.at[rows, low:high].get(**TRUSTED).T
            shared = (constants, settings, since, until)
            changed = self.backend.over_cells(one_cell, shared, words, self.tuning)
            for written, names in itertools.groupby(span, changed.__contains__):
                if written and (run := list(names)):
                    words = jnp.concatenate([changed[name] for name in run]).T
                    where = slice(span[run[0]].start, span[run[-1]].stop)
                    pool = pool.at[rows, where].set(words, **TRUSTED)
            return pool

        return lax.fori_loop(0 * first, (last - first + width - 1) // width, one_group, pool)


TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Kernel:
    """A program compiled for each device that calls it. Several compile at once."""

    def __init__(
        self,
        program: Callable[..., Any],
        arguments: tuple[Any, ...],
        dtype: np.dtype,
        options: dict[str, Any],
        in_place: bool,
    ) -> None:
        self._program, self._arguments, self._dtype = program, arguments, dtype
        self._options, self._in_place = options, in_place
        self._compiled: dict[Any, Future[Executable]] = {}
        self._lock = threading.Lock()
        self.pace = np.inf  # seconds for one group and one unit of its stretch, as last seen

    def trace(self) -> jax.stages.Traced:
        def kernel(*arguments: Any) -> Any:
            return self._program(*arguments)

        with precision(self._dtype):
            return jax.jit(kernel, donate_argnums=0 if self._in_place else ()).trace(
                *self._arguments
            )

    def start(self) -> Future[Executable]:
        """Begin to compile for this thread's device."""
        device = devices()[0]
        with self._lock:
            if device not in self._compiled:
                with precision(self._dtype), jax.default_device(device):
                    self._compiled[device] = self._found_or_started(device)
            return self._compiled[device]

    def _found_or_started(self, device: Any) -> Future[Executable]:
        leaves, structure = jax.tree.flatten(self._arguments)
        key = keys.as_text((self._program, leaves, structure, self._dtype, self._in_place))
        entry = cache.Entry.of(key, self._options, device)
        if (executable := entry.read(self._arguments)) is not None:
            found: Future[Executable] = Future()
            found.set_result((executable, nullcontext))
            return found
        traced = self.trace()
        return _compiler.submit(self._build, traced.lower(), constants_of(traced.jaxpr), entry)

    def _build(
        self, lowered: jax.stages.Lowered, constants: list[np.ndarray], entry: cache.Entry
    ) -> Executable:
        text, device = lowered.as_text(), entry.device
        if "callback" in text:  # an address in this process
            entry = cache.Entry(None, device)
        elif entry.file is None or "custom_call" in text:  # lowering it has loaded its library
            # Newer JAX passes large constants as arguments, so their values are not in the text.
            values = combined(*(constant.tobytes() for constant in constants))
            whole = f"{text} {lowered.in_tree} {lowered.out_tree} {values}"
            entry = cache.Entry.of(whole, self._options, device)
        with precision(self._dtype), jax.default_device(device):
            if (executable := entry.read(self._arguments)) is None:
                entry.write(executable := lowered.compile(self._options))
        if "callback" in text and self._dtype == np.float64:
            return executable, _callbacks_in_float64
        return executable, _lapack_alone if "lapack_" in text else nullcontext

    def wait(self) -> None:
        result_of(self.start())

    def __call__(self, *arguments: Any) -> Any:
        """Returns when the device has finished."""
        executable, guard = result_of(self.start())
        with jax.enable_x64(self._dtype == np.float64), guard():
            return jax.block_until_ready(executable(*arguments))


def kernel_for(
    program: Callable[..., Any],
    arguments: tuple[Any, ...],
    dtype: np.dtype,
    options: Mapping[str, Any] | None = None,
    *,
    in_place: bool = False,
) -> Kernel:
    """`program`, which is its own key, for arguments of these shapes.

    With `in_place`, the result takes over the memory of the first argument.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
    leaves, structure = jax.tree.flatten(shapes)
    options = {**(options or {}), **EXTRA_OPTIONS}
    key = (program, tuple(leaves), structure, dtype, tuple(options.items()), in_place)
    return cache.cached(key, lambda: Kernel(program, shapes, dtype, options, in_place))
