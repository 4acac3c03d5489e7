"""Mocks of the disks, limits and systems that users have, and this machine has not."""

import errno
import fcntl
import json
import os
import resource
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.store.format import open_store
from jaxpop.atlas.store.lease import locked
from jaxpop.atlas.store.letter_case import clashes
from jaxpop.atlas.store.locations import Location
from jaxpop.engine import memory
from tests.helpers import python
from tests.test_store import contents, run

TWINS = jp.model(lambda x, k=0.5, K=1.0: k * x + K, x0=0.0)


def twins(store):
    return jp.sweep(TWINS, {"k": [0.5, 0.75], "K": [1, 3]}, measures="mean", store=store)


@pytest.fixture
def ignore_case(monkeypatch):
    def exists(path):
        folder, name = os.path.split(path)
        return os.path.isdir(folder) and name.lower() in map(str.lower, os.listdir(folder))

    return lambda: monkeypatch.setattr(os.path, "exists", exists)


def test_names_that_a_disk_would_merge_are_refused_before_writing(tmp_path, ignore_case):
    ignore_case()
    with pytest.raises(ValueError, match="ignores letter case, so 'K' and 'k'"):
        twins(tmp_path / "new/a.zarr")
    assert not list(tmp_path.iterdir())


def test_a_users_folder_in_another_case_is_not_replaced(tmp_path, ignore_case):
    run(tmp_path, measures="mean")
    (tmp_path / "Regime").mkdir()
    before = contents(tmp_path)
    ignore_case()
    with pytest.raises(ValueError, match="'Regime' and 'regime'"):
        run(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_elsewhere_they_work_and_a_merged_copy_is_refused(tmp_path, ignore_case):
    with pytest.warns(UserWarning, match="'K' and 'k', so it cannot be copied"):
        np.testing.assert_allclose(twins(tmp_path)["mean"].sel(k=0.75, K=3), 12)
    shutil.rmtree(tmp_path / "k")
    with pytest.raises(ValueError, match="share a folder"):
        open_store(tmp_path)
    ignore_case()
    with pytest.raises(ValueError, match="ignores letter case"):
        twins(tmp_path)


@given(st.text("abαβé_1", min_size=1))
def test_any_change_of_case_or_of_an_accents_encoding_clashes(name):
    for other in {name.upper(), name.replace("é", "e\u0301")} - {name}:
        assert clashes([name, other, name + "x"]) == [tuple(sorted([name, other]))]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, None])
def no_shared_locks(request, monkeypatch):
    """With `None` each lock is granted, as when only its own node sees it."""

    def flock(*_):
        if request.param:
            raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def claim_from_another_node(store, number, age=0):
    claim = {"host": "elsewhere", "process": 1, "locked": True, "time": time.time() - age}
    (store / f".jaxpop/locks/{number}").write_text(json.dumps(claim))


def test_the_lease_serves_where_a_disk_has_no_shared_locks(tmp_path, no_shared_locks):
    run(tmp_path)
    (tmp_path / "regime/c.2").unlink()
    claim_from_another_node(tmp_path, 2)
    with pytest.raises(OSError, match="Another sweep.*60 s, if it was killed"):
        run(tmp_path)
    claim_from_another_node(tmp_path, 2, age=61)
    xr.testing.assert_equal(run(tmp_path), run(None))
    assert sorted(file.name for file in tmp_path.glob(".jaxpop/locks/[0-9]*")) == ["2", "3"]


@pytest.mark.parametrize("no_shared_locks", [errno.ENOLCK], indirect=True)
def test_without_locks_a_second_writer_on_this_node_is_refused(tmp_path, no_shared_locks):
    with locked(Location(tmp_path)), pytest.raises(OSError, match="Another sweep"):
        run(tmp_path)


def test_a_writer_that_lost_a_disks_lease_stops(tmp_path, monkeypatch):
    compute = Job.compute

    def stall(self, region):
        claim_from_another_node(tmp_path, 2)
        return compute(self, region)

    monkeypatch.setattr(Job, "compute", stall)
    with pytest.raises(OSError, match="another has taken over"):
        run(tmp_path)
    assert not list(tmp_path.glob("*/c.1*"))


GB = 10**9


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": 4 * GB, "slurm/job/step/memory.max": "max"},
            4,
        ),
        ("4:cpu,memory:/slurm/job\n1:pids:/", {"memory/slurm/memory.limit_in_bytes": 4 * GB}, 4),
        ("4:memory:/docker/a", {"memory/memory.limit_in_bytes": 3 * GB}, 3),
        ("0::/", {"memory.max": 5 * GB, "other/memory.max": GB}, 5),
        (None, {}, 8),
    ],
    ids=["nested", "first version", "container of the first version", "container", "no Linux"],
)
def test_the_memory_limit_is_the_jobs(tmp_path, monkeypatch, own, files, limit):
    for name, content in (files | ({"own": own} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * GB))
    assert memory.memory_limit() == limit * GB // 2


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_the_memory_limit_follows_ulimit(kind):
    script = (
        f"import resource; resource.setrlimit({kind}, ({2 * GB}, {2 * GB}))\n"
        "from jaxpop.engine.memory import memory_limit; print(memory_limit())"
    )
    assert 0 < int(python("-c", script).stdout) < GB


WITHOUT_UNIX = """
import os, sys, jax, filelock, psutil, xarray, zarr, typer, matplotlib.pyplot, platformdirs
for name in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None
for name in ("sysconf", "getuid", "geteuid", "sched_getaffinity", "fork", "kill", "fchmod"):
    delattr(os, name)
if hasattr(os, "process_cpu_count"):
    os.process_cpu_count = os.cpu_count  # as Python defines it where there is no affinity
del psutil.Process.rlimit
import jaxpop.cli
jaxpop.cli.main()
"""


@pytest.mark.slow
def test_an_atlas_needs_nothing_that_only_unix_has(tmp_path):
    """The libraries have made their own choice by then. `make lint` checks the calls by type."""
    places = {"HOME": str(tmp_path), "JAXPOP_CACHE": str(tmp_path / "cache")}
    places |= {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(Path(jp.__file__).parents[1])}
    line = "atlas two_age r=2:60:9 v=0.01:0.6:9".split()
    ended = python("-c", WITHOUT_UNIX, *line, cwd=tmp_path, env=os.environ | places)
    assert ended.returncode == 0 and (tmp_path / "atlas.png").exists(), ended.stderr
    assert open_store(tmp_path / "atlas.zarr").compiler == "llvm"
    assert list(tmp_path.glob("cache/kernels/*"))
