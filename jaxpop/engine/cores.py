"""Spreads native work over the cores, and lets one thread stop another's."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Thread(threading.local):
    stops: tuple[threading.Event, ...] = ()
    most_cores = 2**16
    stop_byte = np.zeros(1, np.uint8)  # which native code watches


this_thread = _Thread()


def stop_when(*events: threading.Event) -> None:
    """Make this thread's runs raise InterruptedError once any of `events` is set."""
    this_thread.stops = events


def check_for_stop() -> None:
    if this_thread.stop_byte[0] or any(event.is_set() for event in this_thread.stops):
        raise InterruptedError


def result_of(future: Future[Result]) -> Result:
    check_for_stop()
    while not future.done():
        wait([future], timeout=0.1)
        check_for_stop()
    return future.result()


def core_count() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, this_thread.most_cores)


@functools.cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxpop-core")


def on_cores(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The caller only waits, so that it notices Ctrl-C."""
    stop = np.zeros(1, np.uint8)

    def run(item: Item) -> Result:
        this_thread.stop_byte = stop
        return task(item)

    futures: list[Future[Result]] = []
    try:
        futures += (_workers(core_count()).submit(run, item) for item in items)
        return list(map(result_of, futures))
    finally:
        stop[0] = 1
        for future in futures:
            future.cancel()
