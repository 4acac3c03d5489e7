"""Lets one thread stop another's run between two calls to the device."""

from __future__ import annotations

import threading
from concurrent.futures import Future, wait
from typing import TypeVar

Result = TypeVar("Result")

_thread = threading.local()


def stop_when(*events: threading.Event) -> None:
    """Make this thread's runs raise InterruptedError once any of `events` is set."""
    _thread.stops = events


def stop_events() -> tuple[threading.Event, ...]:
    return getattr(_thread, "stops", ())


def check_for_stop() -> None:
    if any(event.is_set() for event in stop_events()):
        raise InterruptedError


def result_of(future: Future[Result]) -> Result:
    check_for_stop()
    while not future.done():
        wait([future], timeout=0.1)
        check_for_stop()
    return future.result()
