"""What the host does for a default atlas of two_age: processor time, bytes, and Ctrl-C."""

import os
import signal
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jaxpop.engine.backend.compile import Kernel

import jaxpop as jp
from benchmarks.speed import OVER, c_program, two_age
from benchmarks.timing import spread, table


def axes(side: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(values[0], values[-1], side) for name, values in OVER.items()}


def seconds_outside_xla() -> float:
    """Of Python's threads, past and present. The others are XLA's, which run the compiled programs;
    not all of those have a name. Linux only."""
    ours = {str(thread.native_id) for thread in threading.enumerate()}
    others = (task for task in Path("/proc/self/task").iterdir() if task.name not in ours)
    nanoseconds = sum(int((task / "schedstat").read_text().split()[0]) for task in others)
    return time.process_time() - nanoseconds / 1e9


def traffic(side: int) -> tuple[float, float]:
    """Bytes sent up for each cell; and bytes that come down, over those of the results."""
    moved, call, put = Counter(), Kernel.__call__, jax.device_put

    def on_host(tree: Any) -> int:
        return sum(a.nbytes for a in jax.tree.leaves(tree) if not isinstance(a, jax.Array))

    def counted(kernel: Kernel, *arguments: Any) -> Any:
        result = call(kernel, *arguments)
        name = type(kernel._program).__name__
        moved.update(
            up=on_host(arguments), down=result.nbytes if name == "_Read" else 8 * (name == "_Sort")
        )
        return result

    def counted_put(tree: Any, *where: Any) -> Any:
        moved.update(up=on_host(tree))
        return put(tree, *where)

    with (
        mock.patch.object(Kernel, "__call__", counted),
        mock.patch.object(jax, "device_put", counted_put),
    ):
        atlas = jp.sweep(two_age, axes(side))
    return moved["up"], moved["down"] / sum(v.nbytes for v in atlas.data_vars.values())


def interruption() -> float:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without
    threading.Timer(2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    began = time.perf_counter()
    try:
        jp.sweep(two_age, axes(256), transient=10**6, steps=10**6)
    except KeyboardInterrupt:
        return time.perf_counter() - began - 2
    raise AssertionError("the sweep was not interrupted")


def main() -> None:
    side, shares = 1000, {"in memory": [], "with a store": []}
    with tempfile.TemporaryDirectory() as folder:
        run_c = c_program(folder)
        jp.sweep(two_age, axes(2), store=f"{folder}/a")
        for _ in range(3):
            one_core = run_c(env={**os.environ, "OMP_NUM_THREADS": "1"})[0] * (side / 256) ** 2
            for name, store in zip(shares, (None, f"{folder}/a"), strict=True):
                before = seconds_outside_xla()
                jp.sweep(two_age, axes(side), store=store, overwrite=True)
                shares[name].append(100 * (seconds_outside_xla() - before) / one_core)
    table(
        ["a million cells", "host's time, % of C's on one core"],
        [(k, spread(v)) for k, v in shares.items()],
    )
    table(
        ["cells", "bytes up", "bytes down, over the results"],
        [(n * n, *traffic(n)) for n in (256, 1000)],
    )
    print(f"Ctrl-C returns in {spread([interruption() for _ in range(3)])} s.")
