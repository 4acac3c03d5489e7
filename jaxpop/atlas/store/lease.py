"""One writer at a time.

The writer keeps renewing a numbered claim. Whoever finds the last claim lapsed creates the next
number, and from then on the earlier writer is refused. On a disk it also takes the system's lock,
which a stalled writer keeps. That alone would not do: a network mount may have no locks, or locks
that only one node sees.
"""

from __future__ import annotations

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import filelock
import psutil

from jaxpop.atlas.store.locations import FORMAT_1_FILES, LOCKS, Location, is_outage
from jaxpop.engine.cores import check_for_stop

Result = TypeVar("Result")

LEASE_SECONDS = 60
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
_in_use: set[str] = set()  # the tokens of this process's claims


@contextmanager
def locked(path: Location) -> Iterator[int]:
    """Gives the number of the claim."""
    with _system_lock(path) as has_lock, _lease(path, has_lock) as claim:
        for name in set(FORMAT_1_FILES) & set(path.names()):
            path.remove(name)
        yield claim


def require_claim(path: Location, claim: int | None) -> None:
    if claim is not None and _last_claim(path) > claim:
        raise BlockingIOError(
            f"This sweep stalled, and another has taken over {path}; it has stopped writing."
        )


def through_outages(path: Location, action: Callable[[], Result]) -> Result:
    """For an action that may be repeated. It is given up when the lease would have lapsed."""
    deadline = time.monotonic() + LEASE_SECONDS
    while True:
        try:
            return action()
        except Exception as error:
            if not is_outage(error):
                raise
            if time.monotonic() > deadline:
                raise ConnectionError(
                    f"{path} cannot be reached ({error}); its finished tiles are kept, so run the "
                    "same call to resume."
                ) from error
        time.sleep(LEASE_SECONDS / 120)
        check_for_stop()


def _busy(path: Location, advice: str = "wait for it to end") -> OSError:
    return BlockingIOError(f"Another sweep is writing {path}; {advice}, or choose another store.")


@contextmanager
def _system_lock(path: Location) -> Iterator[bool]:
    """Gives whether there is one."""
    with ExitStack() as held:
        if has_lock := path.is_local:
            os.makedirs(f"{path.root}/{LOCKS}", exist_ok=True)
            earlier = {FORMAT_1_FILES[0]} & set(path.names())  # the first release may be writing
            try:
                for name in (f"{LOCKS}/lock", *earlier):
                    # The fallback is a file that would outlast a killed job.
                    lock = filelock.FileLock(f"{path.root}/{name}", fallback_to_soft=False)
                    held.enter_context(lock.acquire(blocking=False))
            except filelock.Timeout:
                raise _busy(path) from None
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                has_lock = False
        yield has_lock


def _last_claim(path: Location) -> int:
    return max((int(name) for name in path.names(LOCKS) if name.isdecimal()), default=0)


@contextmanager
def _lease(path: Location, has_lock: bool) -> Iterator[int]:
    number, ended, token = _last_claim(path) + 1, threading.Event(), uuid.uuid4().hex
    name = f"{LOCKS}/{number}"
    writer = dict(host=socket.gethostname(), process=os.getpid(), token=token, locked=has_lock)

    def dated(now: float) -> bytes:
        return json.dumps({**writer, "time": now}).encode()

    def claim() -> None:
        try:
            path.create(name, dated(time.time()))
        except FileExistsError:
            if (path.read(name) or {}).get("token") != token:  # or else a reply was lost
                raise busy from None

    def renew(now: float) -> None:
        with suppress(Exception):  # each driver has its own errors; a lapse is found on writing
            path.put(name, dated(now))

    def keep_renewing() -> None:
        while not ended.wait(LEASE_SECONDS / 4):
            renew(time.time())

    busy = _busy(path, f"wait for it to end ({LEASE_SECONDS} s, if it was killed)")
    for last in (f"{LOCKS}/{number - 1}", FORMAT_1_FILES[0]):
        if not _has_lapsed(path.read(last), has_lock):
            raise busy
    keeper = threading.Thread(target=keep_renewing, daemon=True)
    with ExitStack() as at_the_end:
        _in_use.add(token)
        at_the_end.callback(_in_use.discard, token)
        through_outages(path, claim)
        at_the_end.callback(renew, 0)  # kept, so that the numbers go on rising
        keeper.start()
        at_the_end.callback(keeper.join)
        at_the_end.callback(ended.set)
        through_outages(path, lambda: _clear_before(path, number))
        yield number


def _clear_before(path: Location, claim: int) -> None:
    """Old claims would slow the check before each write."""
    require_claim(path, claim)
    for name in path.names(LOCKS):
        if name.endswith(".partial") or name.isdecimal() and int(name) < claim - 1:
            path.remove(f"{LOCKS}/{name}")


def _has_lapsed(claim: Any, has_lock: bool) -> bool:
    if not isinstance(claim, dict):
        return True
    if claim["host"] == socket.gethostname():
        if has_lock and claim.get("locked") or not psutil.pid_exists(claim["process"]):
            return True
        if claim["process"] == os.getpid() and "token" in claim and claim["token"] not in _in_use:
            return True  # it could not be given up
    return bool(time.time() - claim["time"] > LEASE_SECONDS)
