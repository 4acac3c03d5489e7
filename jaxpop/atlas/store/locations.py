"""Where a store lives: a local folder or an object store, behind the few operations it needs."""

from __future__ import annotations

import json
import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec

# zarr warns of any file in a group that is not a node, so ours lie in the folders of empty arrays.
PRIVATE = ".jaxpop"
RECEIPTS, LOCKS = f"{PRIVATE}/receipts", f"{PRIVATE}/locks"
FORMAT_1_FILES = (".jaxpop.lock", ".jaxpop.pending")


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

    def stamps(self, folder: str = "") -> dict[str, str]:
        """What is directly inside, each with a stamp that changes when its content does."""
        found = {}
        with suppress(FileNotFoundError, NotADirectoryError):
            if not self.is_local:
                for facts in self.files.ls(f"{self.root}/{folder}", detail=True):
                    if (path := facts["name"].rstrip("/")) != self.root:
                        found[path.rpartition("/")[2]] = _remote_stamp(facts)
                return found
            for entry in os.scandir(f"{self.root}/{folder}"):
                with suppress(FileNotFoundError):
                    found[entry.name] = _local_stamp(entry.stat(follow_symlinks=False))
        return found

    def names(self, folder: str = "") -> list[str]:
        return list(self.stamps(folder))

    def secure(self, name: str) -> str:
        """Make a file outlast a power cut, and give its stamp."""
        if not self.is_local:
            return _remote_stamp(self.files.info(f"{self.root}/{name}"))
        with open(f"{self.root}/{name}", "rb+") as file:
            os.fsync(file.fileno())
            return _local_stamp(os.fstat(file.fileno()))

    def read(self, name: str) -> Any:
        """A JSON file's content, or None if there is no such thing."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return json.loads(self.files.cat_file(f"{self.root}/{name}"))  # in one request
        return None

    def write(self, name: str, content: Any) -> None:
        """As JSON, in one atomic step. On a disk, only the holder of the lock may do this."""
        path, text = f"{self.root}/{name}", json.dumps(content, indent=1).encode()
        if not self.is_local:
            self.files.pipe_file(path, text)
            return
        os.makedirs(os.path.dirname(path), exist_ok=True)
        Path(self.root, LOCKS, "pending").write_bytes(text)
        self.secure(f"{LOCKS}/pending")
        os.replace(f"{self.root}/{LOCKS}/pending", path)

    def put(self, name: str, content: bytes) -> None:
        """In one atomic step, which any number of writers may take at once."""
        if not self.is_local:
            self.files.pipe_file(f"{self.root}/{name}", content)
            return
        partial = Path(f"{self.root}/{name}.{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(content)
            partial.replace(f"{self.root}/{name}")
        finally:
            partial.unlink(missing_ok=True)

    def create(self, name: str, content: bytes) -> None:
        """Raises FileExistsError for all but one of those who try at once."""
        if not self.is_local:
            self.files.pipe_file(f"{self.root}/{name}", content, mode="create")
            return
        with open(f"{self.root}/{name}", "xb") as file:
            file.write(content)

    def touch(self, name: str) -> None:
        self.files.pipe_file(f"{self.root}/{name}", b"")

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


def is_outage(error: Exception) -> bool:
    """The drivers of object stores have errors of their own, which are no OSError."""
    names = (kind.__name__ for kind in type(error).__mro__)
    return any(re.search("Connection|Timeout|HTTPClient", name) for name in names)


def _local_stamp(facts: os.stat_result) -> str:
    return f"{facts.st_size} {facts.st_mtime_ns}"


def _remote_stamp(facts: dict[str, Any]) -> str:
    return f"{facts.get('size')} {facts.get('ETag') or facts.get('etag')}"
