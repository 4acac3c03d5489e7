"""Real worker processes and an S3 server, all on loopback."""

import importlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import fsspec
import jax
import numpy as np
import pytest
import xarray as xr
from botocore.exceptions import EndpointConnectionError, ReadTimeoutError
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import jaxpop as jp
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.store import lease
from jaxpop.atlas.store.lease import locked
from jaxpop.atlas.store.locations import Location
from tests.helpers import python

OVER = {"r": np.linspace(2.5, 4, 2400)}
OPTIONS = dict(measures=["mean"], transient=0, steps=400_000, tile=64)


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        # A cached client would still point at the server of this fixture's last use.
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        fsspec.filesystem("s3").mkdir("atlases")
        yield "s3://atlases"
    server.stop()


@pytest.fixture(scope="module")
def client(s3):
    options = dict(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def expected():
    return jp.sweep(jp.models.logistic(), OVER, **OPTIONS)


def wait_for_a_tile(path):
    deadline = time.time() + 120
    while not list(path.glob("mean/c.*")) and time.time() < deadline:
        time.sleep(0.01)


@pytest.mark.slow
def test_a_killed_worker(client, expected, tmp_path):
    victim, left = next(iter(client.run(os.getpid).values())), []

    def kill():
        wait_for_a_tile(tmp_path)
        os.kill(victim, signal.SIGKILL)
        left.append(38 - len(list(tmp_path.glob("mean/c.*"))))

    killer = threading.Thread(target=kill)
    killer.start()
    result = jp.sweep(jp.models.logistic(), OVER, store=tmp_path, client=client, **OPTIONS)
    killer.join()
    assert left[0] > 0
    xr.testing.assert_equal(result, expected)


@pytest.mark.slow
def test_a_killed_client(client, expected, tmp_path):
    line = "atlas logistic r=2.5:4:2400 --measures mean --transient 0 --steps 400000".split()
    arguments = [*line, "-o", tmp_path, "--scheduler", client.scheduler.address]
    script = (
        "import jaxpop.atlas.execute.cluster as e, jaxpop.cli; "
        "e.Cluster.tile_cells = lambda *_: 64; jaxpop.cli.main()"
    )
    first = subprocess.Popen([sys.executable, "-c", script, *arguments])
    wait_for_a_tile(tmp_path)
    first.kill()
    first.wait()
    assert xr.open_zarr(tmp_path)["mean"].isnull().any()
    resumed = jp.sweep(jp.models.logistic(), OVER, store=tmp_path, client=client, **OPTIONS)
    xr.testing.assert_equal(resumed, expected)


@pytest.mark.slow
def test_a_local_model_into_an_object_store(client, s3):
    model = jp.model(lambda x, p=(0.5, 1.0): p[0] * x + p[1], x0=0.0)
    options = dict(measures=["mean"], store=f"{s3}/a.zarr", tile=2)
    result = jp.sweep(model, {"p[1]": np.arange(5.0)}, client=client, **options)
    np.testing.assert_allclose(result["mean"][:, 0], 2 * np.arange(5))
    with pytest.raises(ValueError, match="different run"):
        jp.sweep(model, {"p[1]": [1.0]}, **options)
    with locked(Location(options["store"])), pytest.raises(OSError, match="Another sweep"):
        jp.sweep(model, {"p[1]": [1.0]}, overwrite=True, **options)
    assert jp.sweep(model, {"p[1]": [1.0]}, overwrite=True, **options)["mean"] == 2
    with pytest.raises(FileExistsError, match="not a jaxpop store"):
        jp.sweep(model, measures=["mean"], store=s3, overwrite=True)


def test_a_lapsed_claim_is_taken_over(s3):
    location = Location(f"{s3}/b.zarr")
    location.write(
        ".jaxpop/locks/4", {"host": "elsewhere", "process": 1, "time": time.time() - 100}
    )
    with locked(location) as claim:
        assert claim == 5 and location.read(".jaxpop/locks/5")["process"] == os.getpid()


@pytest.fixture
def outage(s3, monkeypatch):
    """While it is set, no request gets through. The lease is short."""
    files, is_down = fsspec.get_filesystem_class("s3"), threading.Event()
    call = files._call_s3

    async def unless_down(self, *arguments, **options):
        if is_down.is_set():
            raise EndpointConnectionError(endpoint_url="http://127.0.0.1")
        return await call(self, *arguments, **options)

    monkeypatch.setattr(files, "_call_s3", unless_down)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 1)
    return is_down


def test_renewal_goes_on_after_an_outage(s3, outage):
    location = Location(f"{s3}/d.zarr")
    with locked(location):
        outage.set()
        time.sleep(0.6)
        outage.clear()
        cleared = time.time()
        while location.read(".jaxpop/locks/1")["time"] < cleared:
            assert time.time() < cleared + 30
            time.sleep(0.05)
        with pytest.raises(OSError, match="Another sweep"), locked(location):
            pass
        outage.set()  # so the claim cannot be given up
    outage.clear()
    with locked(location) as claim:
        assert claim == 2


@pytest.mark.parametrize("seconds", [0.2, None])
def test_a_sweep_outlasts_a_short_outage_and_explains_a_long_one(s3, outage, monkeypatch, seconds):
    compute, store = Job.compute, f"{s3}/e{seconds}.zarr"

    def sweep():
        options = dict(measures="mean", store=store, threads=1, tile=1)
        return jp.sweep(jp.models.logistic(), {"r": [2, 2.5]}, **options)["mean"][:, 0]

    def go_down(self, region):
        values = compute(self, region)
        if region[0].start:
            outage.set()
            if seconds:
                threading.Timer(seconds, outage.clear).start()
        return values

    monkeypatch.setattr(Job, "compute", go_down)
    if not seconds:
        with pytest.raises(ConnectionError, match="cannot be reached.*same call to resume"):
            sweep()
        outage.clear()
        monkeypatch.setattr(Job, "compute", compute)
    np.testing.assert_allclose(sweep(), [0.5, 0.6])


@pytest.mark.parametrize("is_retried_by_the_driver", [True, False])
def test_a_claim_whose_reply_is_lost_is_known_again(s3, monkeypatch, is_retried_by_the_driver):
    location, create = Location(f"{s3}/f{is_retried_by_the_driver}.zarr"), Location.create

    def lose_the_reply(self, *arguments):
        monkeypatch.setattr(Location, "create", create)
        create(self, *arguments)
        if is_retried_by_the_driver:
            create(self, *arguments)
        raise ReadTimeoutError(endpoint_url="http://127.0.0.1")

    monkeypatch.setattr(Location, "create", lose_the_reply)
    with locked(location) as claim:
        assert claim == 1
        with pytest.raises(FileExistsError):
            location.create(".jaxpop/locks/1", b"{}")


@pytest.mark.slow
def test_a_client_needs_a_store(client):
    with pytest.raises(ValueError, match="pass a store"):
        jp.sweep(jp.models.logistic(), OVER, client=client)


def test_a_writer_that_has_lost_its_claim_stops(s3, monkeypatch):
    compute, store = Job.compute, f"{s3}/c.zarr"

    def stall(self, region):
        if region[0].start:  # the second tile takes so long that another writer moves in
            Location(store).write(
                ".jaxpop/locks/2", {"host": "elsewhere", "process": 1, "time": time.time()}
            )
        return compute(self, region)

    monkeypatch.setattr(Job, "compute", stall)
    with pytest.raises(OSError, match="another has taken over"):
        jp.sweep(
            jp.models.logistic(), {"r": [2, 2.5]}, store=store, threads=1, **OPTIONS | {"tile": 1}
        )
    assert xr.open_zarr(store)["mean"].isnull().values.ravel().tolist() == [False, True]
    assert Location(store).read(".jaxpop/locks/2")["host"] == "elsewhere"


@pytest.mark.slow
def test_a_files_helper_travels_with_its_step(client, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxpop as jp\ndef half(x): return x / 2\n"
        "@jp.model(x0=0.0, forcing_period=2)\ndef step(x, t, a=1.0): return half(x) + a\n"
    )
    script = (
        "import jaxpop.cli, atexit, sys; atexit.register(lambda: print("
        "sys.modules['jax._src.xla_bridge'].backends_are_initialized())); jaxpop.cli.main()"
    )
    line = f"atlas mine.py:step a=1:3:3 --measures mean --scheduler {client.scheduler.address}"
    ended = python("-c", script, *line.split(), cwd=tmp_path)
    assert ended.stdout.split()[-1] == "False", ended.stderr  # so it would have taken no GPU
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "atlas.zarr")["mean"][:, 0], [2, 4, 6])


@pytest.mark.slow
def test_a_worker_with_another_model_stops_the_run(client, tmp_path, monkeypatch):
    for folder, rate in (("ours", 0.5), ("theirs", 0.25)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "rates.py").write_text(f"def decay(x): return {rate} * x")
    client.run(lambda path: sys.path.append(path), str(tmp_path / "theirs"))
    monkeypatch.syspath_prepend(tmp_path / "ours")
    decay = importlib.import_module("rates").decay
    model = jp.model(lambda x: decay(x), x0=1.0)
    with pytest.raises(ValueError, match=r"Worker \d at tcp://127.0.0.1:\d+ has another model"):
        jp.sweep(model, measures=["mean"], store=tmp_path / "a", client=client)
    assert not list(tmp_path.glob("a/mean/c*"))


@pytest.mark.slow
def test_a_worker_never_runs_with_a_rounded_constant(client, tmp_path):
    with jax.enable_x64():
        exact = jax.numpy.asarray(0.1)
    model = jp.model(lambda x: 0 * x + exact, x0=0.1)
    options = dict(measures=["mean"], transient=0, steps=1, store=tmp_path / "a", client=client)
    if pickle.loads(pickle.dumps(exact)).dtype == np.float32:  # as in JAX 0.10
        refusal = r"Worker \d at tcp://127.0.0.1:\d+ has another model.*float64 constant"
        with pytest.raises(ValueError, match=refusal):
            jp.sweep(model, **options)
        assert not list(tmp_path.glob("a/mean/c*"))
    else:
        assert jp.sweep(model, **options)["mean"].values.item() == 0.1
