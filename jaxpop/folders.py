"""Where results that can be made again are kept. Some are code, so the place must be private."""

from __future__ import annotations

import functools
import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path

import platformdirs

from jaxpop.checks import warn

SUFFIX = ".jaxpop"  # of every file that jaxpop keeps, since the folder may hold the user's too


def cache_folder(name: str) -> Path | None:
    """Inside the user's cache, or inside JAXPOP_CACHE; None if that is 0, or cannot be used."""
    if (chosen := os.environ.get("JAXPOP_CACHE")) == "0":
        return None
    root = Path(chosen or platformdirs.user_cache_dir("jaxpop"))
    try:
        for folder in (root, root / name):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not chosen and folder == root and stat.S_IMODE(root.stat().st_mode) == 0o775:
                root.chmod(0o700)  # as earlier releases made it, under a umask of 002
            if not _is_private(folder, folder.stat()):
                _warn_of_sharing(root)
                return None
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _is_private(path: Path, facts: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows has no mode bits, but keeps a user's profile private
        return path.resolve().is_relative_to(Path.home().resolve())
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_of_sharing(root: Path) -> None:
    warn(
        f"Others may be able to write in {root}, so jaxpop keeps and loads nothing there; "
        "set JAXPOP_CACHE to a folder that is yours alone, or to 0."
    )


def kept(file: Path) -> bytes:
    """Raises OSError if it is missing, or could be from when the folder was shared."""
    with open(file, "rb") as content:
        if not _is_private(file, os.fstat(content.fileno())):
            raise PermissionError(file)
        return content.read()


def keep(file: Path, content: bytes) -> None:
    """In one step, or not at all."""
    partial = file.with_name(f"{uuid.uuid4().hex}.partial{SUFFIX}")
    with suppress(OSError):
        try:
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as draft:
                draft.write(content)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
