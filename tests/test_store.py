import errno
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

import jaxpop as jp
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.store.chunks import encoded
from jaxpop.atlas.store.format import open_store
from jaxpop.atlas.store.locations import Location
from tests.helpers import labels, python

OVER = {"r": np.linspace(2.5, 4.2, 300)}
OPTIONS = dict(transient=100, steps=200, tile=32)


def run(path, model=None, over=OVER, **options):
    return jp.sweep(model or jp.models.logistic(), over, store=path, **{**OPTIONS, **options})


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def fail_on_call(monkeypatch, owner, name, number, error):
    original, calls = getattr(owner, name), []

    def failing(*arguments, **options):
        calls.append(1)
        if len(calls) >= number:
            raise error
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "atlas.zarr"


@pytest.mark.parametrize("over", [OVER, None, {"r": [3.2, 3.5, 5], "x": [0.1, 0.2]}])
def test_a_store_equals_the_result_in_memory(path, over):
    stored = run(path, over=over)
    xr.testing.assert_equal(stored, run(None, over=over))
    assert stored.regime.dtype == np.int8
    assert json.loads(stored.attrs["x0"]) == [0.3] and stored.attrs["jaxpop_format"] == 2


@given(
    dtype=st.sampled_from(["bool", "int8", "int16", "float32", "float64", "complex128"]),
    rows=st.integers(1, 5),
    codecs=st.sampled_from([[ZstdCodec()], [BloscCodec(cname="lz4"), Crc32cCodec()]]),
)
def test_zarr_reads_the_chunks_that_are_encoded_here(dtype, rows, codecs):
    files, values = {}, np.random.default_rng(rows).uniform(0, 9, (rows, 3)).astype(dtype)
    array = zarr.create_array(
        files, shape=(rows, 3), chunks=(5, 3), dtype=dtype, compressors=codecs
    )
    files["c/0/0"] = default_buffer_prototype().buffer.from_bytes(encoded(array, values))
    np.testing.assert_array_equal(array[...], values)


def test_xarray_reads_it_without_jaxpop(path):
    run(path)
    script = (
        "import sys, xarray; sys.modules['jaxpop'] = None;"
        "data = xarray.open_zarr(sys.argv[1]); print(int(data.period.sel(r=3.2, method='nearest')))"
    )
    assert python("-W", "error::RuntimeWarning", "-c", script, path).stdout == "2\n"


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
@pytest.mark.parametrize("writes", [1, 2, 7, 40])
def test_a_stopped_run_resumes(path, monkeypatch, error, writes):
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        fail_on_call(patch, Location, "put", writes, error)
        run(path)
    if writes > 3:
        partial = xr.open_zarr(path)
        assert (partial.regime[-32:] == jp.Regime.NOT_COMPUTED).all()
        labelled = partial.regime.values > 0
        xr.testing.assert_equal(partial.isel(r=labelled), run(None).isel(r=labelled))
    xr.testing.assert_equal(run(path), run(None))


def test_only_missing_tiles_are_computed(path, monkeypatch):
    run(path, measures=["lyapunov"])
    (path / "lyapunov" / "c.3.0").unlink()
    fail_on_call(monkeypatch, Job, "compute", 2, AssertionError("computed again"))
    resumed = run(path, measures=["lyapunov"], tile=7)
    monkeypatch.undo()
    xr.testing.assert_equal(resumed, run(None, measures=["lyapunov"]))


@pytest.mark.slow
def test_a_second_writer_is_refused_and_a_killed_one_resumes(path):
    script = (
        "import sys, numpy as np, jaxpop as jp;"
        "jp.sweep(jp.models.logistic(), {'r': np.linspace(2.5, 4.2, 6000)}, store=sys.argv[1],"
        "transient=100, steps=200, tile=32)"
    )
    over = {"r": np.linspace(2.5, 4.2, 6000)}
    writer = subprocess.Popen([sys.executable, "-c", script, path])
    try:
        while not list(path.glob("regime/c.*")):
            assert writer.poll() is None
            time.sleep(0.01)
        writer.send_signal(signal.SIGSTOP)
        for overwrite in (False, True):
            with pytest.raises(OSError, match="Another sweep is writing"):
                run(path, over=over, overwrite=overwrite)
    finally:
        writer.kill()
        writer.wait()
    assert (xr.open_zarr(path).regime == jp.Regime.NOT_COMPUTED).any()
    xr.testing.assert_equal(run(path, over=over), run(None, over=over))
    assert not list(path.rglob("*.partial"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(steps=201), "steps was 200, now 201"),
        (dict(over={"r": OVER["r"][:-1]}), "axis r was 300 values"),
        (dict(x0=0.4), r"x0 was \[0.3\], now \[0.4\]"),
        (dict(dtype="float32"), "dtype was float64"),
        (dict(measures=["mean"]), "measures was"),
        (dict(model=jp.model(lambda x, r=1.0: r * x * (1.1 - x), x0=0.3, name="logistic")), "step"),
    ],
)
def test_a_different_run_is_refused(path, change, message):
    run(path)
    before = contents(path)
    with pytest.raises(ValueError, match=message):
        run(path, **change)
    assert contents(path) == before


def test_a_changed_parameter_is_named(path):
    options = dict(model=jp.models.ricker(), measures=["mean"])
    run(path, **options)
    with pytest.raises(ValueError, match=r"\(parameter K was 1.0, now 2.0\)"):
        run(path, params={"K": 2}, **options)


def test_overwriting_replaces_the_arrays_and_keeps_other_files(path, monkeypatch):
    run(path)
    (path / "notes.txt").write_text("mine")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_on_call(patch, Location, "remove", 3, KeyboardInterrupt())
        run(path, measures=["lyapunov"], overwrite=True)
    assert set(run(path, measures=["lyapunov"])) == {"lyapunov", "lyapunov_error"}
    assert (path / "notes.txt").read_text() == "mine" and not (path / "regime").exists()


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_what_is_not_a_store_is_never_overwritten(path, kind):
    if kind == "zarr":
        zarr.create_group(path)
    elif kind == "folder":
        path.mkdir()
        (path / "thesis.tex").write_text("mine")
    else:
        path.write_text("mine")
    before = contents(path.parent)
    with pytest.raises(FileExistsError, match="not a jaxpop store"):
        run(path, overwrite=True)
    assert contents(path.parent) == before


def test_a_newer_format_is_refused(path):
    run(path)
    root = path / "zarr.json"
    root.write_text(root.read_text().replace('"jaxpop_format": 2', '"jaxpop_format": 99'))
    with pytest.raises(ValueError, match="upgrade jaxpop"):
        run(path)


def test_a_store_of_format_1_opens_whole(command):
    path = Path(__file__).parent / "stores" / "format_1.zarr"
    kept = open_store(path).load()
    assert set(kept) == {
        *"regime period lyapunov lyapunov_error kaplan_yorke mean minimum maximum".split()
    }
    assert kept.state.values.tolist() == ["juveniles", "adults"] and kept.v.values.tolist() == [
        0.1,
        0.5,
    ]
    row = kept.sel(v=0.1, r=[10, 12, 27, 33])  # of Neverova and others' Fig. 2
    assert labels(row) == ["equilibrium", "quasiperiodic", "periodic", "chaotic"]
    assert row.period.values.tolist() == [1, 0, 10, 0]
    np.testing.assert_allclose(row.lyapunov[:, 0], [-0.0528, 0, -0.1060, 0.049], atol=0.01)
    np.testing.assert_allclose(row["mean"][0], [1.836568685, 2.040631872])
    assert not any(kept[name].isnull().any() for name in kept)
    assert "8 of 8 cells" in command(f"info {path}") and "Wrote" in command(f"plot {path} -o a.png")
