"""Where results that can be made again are kept."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path | None:
    """Inside the user's cache, or inside JAXPOP_CACHE; None if that is 0, or cannot be written."""
    root = os.environ.get("JAXPOP_CACHE") or platformdirs.user_cache_dir("jaxpop")
    if root == "0":
        return None
    folder = Path(root) / name
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else None
