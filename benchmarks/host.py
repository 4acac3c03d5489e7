"""What the host does for an atlas of two_age: the cost of all but the steps, and Ctrl-C."""

import signal
import tempfile
import threading
import time
from functools import partial
from unittest import mock

import numpy as np

import jaxpop as jp
from benchmarks.models import two_age
from benchmarks.speed import OVER, c_program
from benchmarks.timing import race, spread, table
from jaxpop.engine.backend import driver

SIDE = 1000
RESULT_WORDS = 17  # the last of a cell's record


def axes(side: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(values[0], values[-1], side) for name, values in OVER.items()}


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
    one_step = partial(jp.sweep, two_age, axes(SIDE), transient=0, steps=1)

    def stored() -> None:
        one_step(store=tempfile.mkdtemp(dir=folder))

    def without_kernels() -> None:
        """What no device could take over. The results of a real pool stand in for each pool's."""
        with mock.patch.object(driver, "run", replayed):
            stored()

    def replayed(table: np.ndarray, memory: int, first: int, pool: np.ndarray, flags: int) -> int:
        if (kept := pools.get(pool.shape)) is None:
            if (row := run(table, memory, first, pool, flags)) == len(table):
                pools[pool.shape] = pool[-RESULT_WORDS:].copy()
            return row
        pool[-RESULT_WORDS:] = kept
        return len(table)

    run, pools = driver.run, dict[tuple[int, ...], np.ndarray]()
    with tempfile.TemporaryDirectory() as folder:
        runs = {"C": c_program(folder), "in memory": one_step, "with a store": stored}
        timings = race(runs | {"the same, without its kernels": without_kernels}, 7)
    whole_atlas = timings.pop("C").rounds * (SIDE / 256) ** 2
    table(
        ["a million cells of one step", "% of C's time for their atlas"],
        [(name, spread(100 * timing.rounds / whole_atlas)) for name, timing in timings.items()],
    )
    print(f"Ctrl-C returns in {spread([interruption() for _ in range(3)])} s.")
