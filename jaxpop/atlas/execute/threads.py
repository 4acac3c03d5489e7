"""Tiles on this machine's threads and devices."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxpop.engine.cores import core_count, stop_when, this_thread
from jaxpop.engine.devices import THREADS_PER_DEVICE, current_device, devices


def default_threads() -> int:
    """The extra ones write while the others' kernels run."""
    if current_device().platform != "cpu":
        return THREADS_PER_DEVICE * len(devices())
    return max(core_count() + 2, len(devices()))


def in_threads(task: Callable[[Any], None], items: Iterable[Any], workers: int) -> None:
    """Run `task` on each item, a bounded number at a time and on all devices, until one fails."""
    items, stop = iter(items), threading.Event()
    turns, mine, inherited = itertools.cycle(devices()), threading.local(), this_thread.stops

    def begin() -> None:
        stop_when(stop, *inherited)
        mine.device, this_thread.most_cores = next(turns), workers

    def run(item: Any) -> None:
        with jax.default_device(mine.device):
            task(item)

    pool = ThreadPoolExecutor(workers, "jaxpop", begin)
    running: set[Any] = set()
    try:
        while True:
            for item in itertools.islice(items, 2 * workers - len(running)):
                running.add(pool.submit(run, item))
            if not running:
                return
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            for future in finished:
                future.result()
    finally:  # writes in flight end before the store's lock is released
        stop.set()
        pool.shutdown(cancel_futures=True)
