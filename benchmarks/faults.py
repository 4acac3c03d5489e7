"""Stored sweeps under real faults. Each must end with the values of a clean run.

Needs the extras of `make test`. The object store is a server of its own, on loopback.
"""

import logging
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.atlas.store import building

KILLS = 50


def sweep(store: str | None, cells: int = 4096, tile: int = 32, **options: Any) -> xr.Dataset:
    over = {"r": np.linspace(2.5, 4, cells)}
    run = dict(measures=["mean", "maximum"], transient=0, steps=100, tile=tile)
    return jp.sweep(jp.models.logistic(), over, store=store, **run, **options)


def announcing(store: str) -> None:
    """Overwrite the store again and again, and print a line on first touching it."""
    create = building.create

    def announced(*arguments: Any) -> Any:
        print(flush=True)
        return create(*arguments)

    with mock.patch.object(building, "create", announced):
        while True:
            sweep(store, 256, overwrite=True)


def killed_at_random(folder: str) -> str:
    """Each writer is killed within the time that one takes to replace the store and fill it."""
    store, clean = f"{folder}/killed.zarr", sweep(None, 256)
    sweep(store, 256)
    began = time.perf_counter()
    sweep(store, 256, overwrite=True)
    duration, unfinished = time.perf_counter() - began, 0
    script = "from benchmarks.faults import announcing; import sys; announcing(sys.argv[1])"
    environment = {**os.environ, "JAXPOP_CACHE": folder}
    for _ in range(KILLS):
        with subprocess.Popen(
            [sys.executable, "-c", script, store], stdout=subprocess.PIPE, env=environment
        ) as writer:
            assert writer.stdout and writer.stdout.readline()
            time.sleep(random.uniform(0, duration))
            writer.kill()
        unfinished += len(list(Path(store).glob(".jaxpop/receipts/t.*"))) < 8
        xr.testing.assert_equal(sweep(store, 256), clean)
    return f"{KILLS} kills, {unfinished} of which left tiles unfinished"


def without_room(folder: str) -> str:
    """A limit on the size of a file cuts each chunk short, as a full disk does."""
    store, limits = f"{folder}/full.zarr", resource.getrlimit(resource.RLIMIT_FSIZE)
    sweep(store, tile=2048)
    Path(store, "mean/c.1.0").unlink()
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        sweep(store)
        raise AssertionError("the limit was not reached")
    except OSError as error:
        assert "no room" in str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    xr.testing.assert_equal(sweep(store), sweep(None))
    return "1 run stopped, and resumed"


def with_failing_requests() -> str:
    import fsspec
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    honest, failed = DomainDispatcherApplication(create_backend_app), []

    def application(request: Any, respond: Any) -> Any:
        failed.append(random.random() < 0.1)
        if not failed[-1]:
            return honest(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("500 Internal Server Error", [("Content-Length", "0")])
        return []

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ.update(
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.server_port}",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_ACCESS_KEY_ID="testing",
        AWS_SECRET_ACCESS_KEY="testing",
    )
    try:
        fsspec.filesystem("s3").mkdir("atlases")
        xr.testing.assert_equal(sweep("s3://atlases/a.zarr", 256), sweep(None, 256))
    finally:
        server.shutdown()
    return f"{sum(failed)} of {len(failed)} requests failed"


def main() -> None:
    random.seed(0)
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            ("no room", without_room(folder)),
            ("a failing object store", with_failing_requests()),
            ("killed at random", killed_at_random(folder)),
        ]
    table(["fault", "ended with the clean run's values"], rows)
