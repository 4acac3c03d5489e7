"""Programs compiled by XLA, for each device that calls them, and kept between runs."""

from __future__ import annotations

import functools
import os
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxpop.engine.backend import cache, keys
from jaxpop.engine.cores import result_of
from jaxpop.engine.devices import devices, precision
from jaxpop.engine.identity import constants_of
from jaxpop.engine.tracing import combined

EXTRA_OPTIONS: dict[str, int] = {}  # for every compilation; the quick tests lower the optimisation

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


@functools.cache
def _processor() -> str:
    """Machines that share a home folder must not share machine code."""
    description = platform.machine() + platform.processor()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        description += next(line for line in lines if line.startswith(("flags", "Features")))
    return description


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
        if (executable := self._kept(file := self._file(key, device), device)) is not None:
            found: Future[Executable] = Future()
            found.set_result((executable, nullcontext))
            return found
        traced = self.trace()
        return _compiler.submit(
            self._build, traced.lower(), constants_of(traced.jaxpr), file, device
        )

    def _file(self, key: str | None, device: jax.Device) -> Path | None:
        if jax.config.values["jax_compilation_cache_dir"]:  # the user's own cache serves instead
            return None
        target = device.id, device.device_kind, device.client.platform_version, _processor()
        return cache.file_for(key, self._options, target, os.environ.get("XLA_FLAGS", ""))

    def _kept(self, file: Path | None, device: jax.Device) -> jax.stages.Compiled | None:
        with suppress(Exception):
            from jax.experimental.serialize_executable import deserialize_and_load

            (content, results), given = cache.read(file), jax.tree.structure((self._arguments, {}))
            return deserialize_and_load(content, given, results, device.client, [device])
        return None

    def _build(
        self,
        lowered: jax.stages.Lowered,
        constants: list[np.ndarray],
        file: Path | None,
        device: jax.Device,
    ) -> Executable:
        text = lowered.as_text()
        # A callback is an address in this process. PTX has a cache of its own, and the driver's.
        if "callback" in text or "xla.gpu.ptx" in text:
            file = None
        elif file is None or "custom_call" in text:  # lowering it has loaded its library
            # Newer JAX passes large constants as arguments, so their values are not in the text.
            values = combined(*(constant.tobytes() for constant in constants))
            file = self._file(f"{text} {lowered.in_tree} {lowered.out_tree} {values}", device)
        with precision(self._dtype), jax.default_device(device):
            if (executable := self._kept(file, device)) is None:
                executable = lowered.compile(self._options)
                with suppress(Exception):
                    from jax.experimental.serialize_executable import serialize

                    cache.write(file, file and serialize(executable)[::2])
        if "callback" in text and self._dtype == np.float64:
            return executable, _callbacks_in_float64
        return executable, _lapack_alone if "lapack_" in text else nullcontext

    def wait(self) -> None:
        result_of(self.start())

    def queue(self, *arguments: Any) -> Any:
        """Returns at once. The program must call neither Python nor LAPACK."""
        executable = result_of(self.start())[0]
        with jax.enable_x64(self._dtype == np.float64):
            return executable(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        """Returns when the device has finished."""
        executable, guard = result_of(self.start())
        with jax.enable_x64(self._dtype == np.float64), guard():
            return jax.block_until_ready(executable(*arguments))


def kernel_for(
    program: Callable[..., Any],
    arguments: tuple[Any, ...],
    dtype: np.dtype,
    *,
    in_place: bool = False,
) -> Kernel:
    """`program`, which is its own key, for arguments of these shapes.

    With `in_place`, the result takes over the memory of the first argument.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
    leaves, structure = jax.tree.flatten(shapes)
    options = dict(EXTRA_OPTIONS)
    key = (program, tuple(leaves), structure, dtype, tuple(options.items()), in_place)
    return cache.cached(key, lambda: Kernel(program, shapes, dtype, options, in_place))
