"""Where a store lives: a local folder or an object store, behind the few operations it needs."""

from __future__ import annotations

import json
import os
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import fsspec

LOCK = ".jaxpop.lock"
PENDING = ".jaxpop.pending"
LEASE_SECONDS = 60


class Location:
    def __init__(self, store: Any) -> None:
        if not isinstance(store, str | os.PathLike) or not str(store):
            raise ValueError(f"store must be a path or URL, such as 'atlas.zarr', not {store!r}.")
        self.name = str(store).removeprefix("file://")
        self.is_local = "://" not in self.name
        # What zarr is given. It is absolute, so that workers elsewhere agree on it.
        self.address = (
            str(Path(self.name).expanduser().resolve()) if self.is_local else self.name.rstrip("/")
        )
        if self.is_local:
            self.files, self.root = fsspec.filesystem("file"), self.address
            return
        try:
            self.files, self.root = fsspec.url_to_fs(self.address, use_listings_cache=False)
        except ImportError:
            raise ImportError(
                f"{self.name} needs a driver; pip install 'jaxpop[s3]' for s3://, or gcsfs for gs://."
            ) from None

    def __str__(self) -> str:
        return self.name

    def exists(self) -> bool:
        return bool(self.files.exists(self.root))

    def is_file(self) -> bool:
        return bool(self.files.isfile(self.root))

    def names(self, folder: str = "") -> list[str]:
        """What is directly inside."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                return os.listdir(f"{self.root}/{folder}")
            paths = self.files.ls(f"{self.root}/{folder}", detail=False)
            return [
                path.rstrip("/").rpartition("/")[2]
                for path in paths
                if path.rstrip("/") != self.root
            ]
        return []

    def read(self, name: str) -> Any:
        """A JSON file's content, or None if there is no such thing."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            with self.files.open(f"{self.root}/{name}") as file:
                return json.load(file)
        return None

    def write(self, name: str, content: Any) -> None:
        """As JSON, in one atomic step."""
        first = f"{self.root}/{PENDING if self.is_local else name}"
        self.files.pipe_file(first, json.dumps(content, indent=1).encode())
        if self.is_local:
            os.replace(first, f"{self.root}/{name}")

    def remove(self, name: str) -> None:
        """Only that name: fsspec's own `rm` would read `p[1]` as a pattern."""
        path = f"{self.root}/{name}"
        with suppress(FileNotFoundError):
            if not self.is_local:
                for file in self.files.find(path):
                    self.files.rm_file(file)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.remove(path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        with self._system_lock() if self.is_local else self._lease():
            yield

    def _busy(self, advice: str = "wait for it to end") -> OSError:
        return BlockingIOError(
            f"Another sweep is writing {self}; {advice}, or choose another store."
        )

    @contextmanager
    def _system_lock(self) -> Iterator[None]:
        """The system drops it when its process dies, so there is never a stale one."""
        os.makedirs(self.root, exist_ok=True)
        lock = filelock.FileLock(f"{self.root}/{LOCK}")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise self._busy() from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def _lease(self) -> Iterator[None]:
        """Object stores have no locks, so the writer keeps renewing a claim."""
        claim = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "process": os.getpid()}
        path, ended = f"{self.root}/{LOCK}", threading.Event()

        def renew(mode: str) -> None:
            self.files.pipe_file(
                path, json.dumps({**claim, "time": time.time()}).encode(), mode=mode
            )

        def keep_renewing() -> None:
            while not ended.wait(LEASE_SECONDS / 4):
                with suppress(OSError):
                    renew("overwrite")

        if (held := self.read(LOCK)) and _has_lapsed(held):
            self.files.rm_file(path)
        try:
            renew("create")
        except FileExistsError:
            raise self._busy(f"wait for it to end ({LEASE_SECONDS} s, if it was killed)") from None
        keeper = threading.Thread(target=keep_renewing, daemon=True)
        keeper.start()
        try:
            yield
        finally:
            ended.set()
            keeper.join()
            self.files.rm_file(path)


def _has_lapsed(claim: dict[str, Any]) -> bool:
    if claim["host"] == socket.gethostname() and os.name == "posix":
        try:
            os.kill(claim["process"], 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - claim["time"] > LEASE_SECONDS
