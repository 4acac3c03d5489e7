"""How much memory this process may use."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """Bytes that one result may take: half of what the machine, job or container has."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_address_limits()]) // 2


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB, over the limit of half the memory that this "
            f"process may use ({limit / 1e9:.1f} GB); {remedy}."
        )


def _cgroup_limits() -> Iterator[int]:
    """SLURM limits a group above the process's own, which psutil and Dask do not look for."""
    groups = {"/"}
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups.add(group)
    for own in map(PurePosixPath, groups):
        for level in (str(one).lstrip("/") for one in (own, *own.parents)):
            second_version = _GROUPS / level / "memory.max"
            for file in (second_version, _GROUPS / "memory" / level / "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # it is "max" where there is none
                    yield int(file.read_text())


def _address_limits() -> Iterator[int]:
    """What is left under `ulimit -v` and `-d`, which count JAX's reserved addresses too."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # macOS and Windows enforce neither
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - taken, 0)
