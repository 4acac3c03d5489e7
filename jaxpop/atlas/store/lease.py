"""One writer at a time.

A disk has a system lock, which is dropped when its process dies. An object store has none, so there
the writer keeps renewing a numbered claim. Whoever finds the last claim lapsed creates the next
number, and from then on the earlier writer is refused.
"""

from __future__ import annotations

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import filelock

from jaxpop.atlas.store.locations import FORMAT_1_FILES, LOCKS, Location

LEASE_SECONDS = 60


@contextmanager
def locked(path: Location) -> Iterator[int | None]:
    """Gives the number of the claim, if there is one."""
    with _system_lock(path) if path.is_local else _lease(path) as claim:
        for name in set(FORMAT_1_FILES) & set(path.names()):
            path.remove(name)
        yield claim


def require_claim(path: Location, claim: int | None) -> None:
    if claim is not None and _last_claim(path) != claim:
        raise BlockingIOError(
            f"This sweep stalled, and another has taken over {path}; it has stopped writing."
        )


def _busy(path: Location, advice: str = "wait for it to end") -> OSError:
    return BlockingIOError(f"Another sweep is writing {path}; {advice}, or choose another store.")


@contextmanager
def _system_lock(path: Location) -> Iterator[None]:
    os.makedirs(f"{path.root}/{LOCKS}", exist_ok=True)
    earlier = {FORMAT_1_FILES[0]} & set(path.names())  # the first release may be writing
    with ExitStack() as held:
        for name in (f"{LOCKS}/lock", *earlier):
            try:
                held.enter_context(filelock.FileLock(f"{path.root}/{name}", blocking=False))
            except filelock.Timeout:
                raise _busy(path) from None
        yield


def _last_claim(path: Location) -> int:
    return max((int(name) for name in path.names(LOCKS) if name.isdigit()), default=0)


@contextmanager
def _lease(path: Location) -> Iterator[int]:
    last, ended = _last_claim(path), threading.Event()
    writer = {"host": socket.gethostname(), "process": os.getpid()}

    def renew(now: float, mode: str = "overwrite") -> None:
        path.write(f"{LOCKS}/{last + 1}", {**writer, "time": now}, mode)

    def keep_renewing() -> None:
        while not ended.wait(LEASE_SECONDS / 4):
            with suppress(OSError):
                renew(time.time())

    busy = _busy(path, f"wait for it to end ({LEASE_SECONDS} s, if it was killed)")
    if not all(_has_lapsed(path.read(name)) for name in (f"{LOCKS}/{last}", FORMAT_1_FILES[0])):
        raise busy
    try:
        renew(time.time(), "create")
    except FileExistsError:
        raise busy from None
    keeper = threading.Thread(target=keep_renewing, daemon=True)
    keeper.start()
    try:
        yield last + 1
    finally:
        ended.set()
        keeper.join()
        renew(0)  # kept, so that the numbers go on rising


def _has_lapsed(claim: dict[str, Any] | None) -> bool:
    if claim is None:
        return True
    if claim["host"] == socket.gethostname() and os.name == "posix":
        try:
            os.kill(claim["process"], 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return bool(time.time() - claim["time"] > LEASE_SECONDS)
