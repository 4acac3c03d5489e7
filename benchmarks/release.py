"""Unlike models beside the last release, which is taken from git: time to run, and to start."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks import models
from benchmarks.timing import spread, table

RELEASE, ROUNDS = "45bac97", 3
ROOT = Path(__file__).parent.parent


def sweep(
    model: Callable[[], jp.Model], side: int, options: Any = None, **ends: Any
) -> Callable[[], Any]:
    over = {name: np.linspace(*pair, side) for name, pair in ends.items()}
    return lambda: jp.sweep(model(), over, **(options or {}))


def sparse_leslie(size: int) -> jp.Model:
    return jp.models.from_leslie(np.linspace(0, 4, size), np.full(size - 1, 0.8))


AGES, SCALES = (
    dict(r=(2, 60), v=(0.01, 0.6)),
    dict(fecundity_scale=(1, 40), survival_scale=(0.5, 1)),
)
SHORT = dict(transient=512, steps=1024)
RUNS = {
    "`two_age`": sweep(lambda: models.two_age, 256, **AGES),
    "`two_age` in float32": sweep(lambda: models.two_age, 256, dict(dtype="float32"), **AGES),
    "`two_age` under `vmap`": sweep(lambda: models.two_age, 64, dict(backend="vmap"), **AGES),
    "`henon`": sweep(jp.models.henon, 256, a=(0, 2), b=(-0.5, 0.5)),
    "`lpa`": sweep(jp.models.lpa, 100, c_pa=(0, 1), mu_a=(0.02, 1)),
    "Hassell's map": sweep(lambda: models.hassell, 100, a=(5, 200), b=(2, 8)),
    "noisy Ricker": sweep(lambda: models.noisy_ricker, 50, r=(0.5, 3), sigma=(0.01, 0.3)),
    "Duffing, 32 substeps": sweep(lambda: models.duffing, 32, force=(0.2, 0.6), damping=(0.1, 0.4)),
    "dense, 8 stages": sweep(partial(models.dense, 8), 48, s=(0.3, 0.95), r=(10, 100)),
    "`striped_bass`, 15 classes": sweep(jp.models.striped_bass, 32, L=(1.5, 4), p=(0.1, 0.9)),
    "Leslie, 50 classes": sweep(partial(sparse_leslie, 50), 16, SHORT, **SCALES),
    "Leslie, 150 classes": sweep(partial(sparse_leslie, 150), 8, SHORT, **SCALES),
    "lattice, 12 x 12": sweep(partial(models.lattice, 12), 8, SHORT, r=(1.5, 3.2), d=(0.05, 0.5)),
    "`platte_thistle`, 150, dense": sweep(jp.models.platte_thistle, 64, SHORT, delta=(1, 20)),
}
STARTS = {  # one after another, in a new process with no kernels on disk
    "first `two_age` atlas": sweep(lambda: models.two_age, 100, **AGES),
    "after editing a term": sweep(partial(models.edited_two_age, 2), 100, **AGES),
    'after adding `"persists"`': sweep(
        partial(models.edited_two_age, 2), 100, dict(measures=["default", "persists"]), **AGES
    ),
}
ALONE = {
    "first noisy Ricker atlas": sweep(
        lambda: models.noisy_ricker, 100, r=(0.5, 3), sigma=(0.01, 0.3)
    ),
    "first Duffing atlas": RUNS["Duffing, 32 substeps"],
}


def serve() -> None:
    """Runs each job that is named on standard input."""
    for line in sys.stdin:
        job, began = (RUNS | STARTS | ALONE)[line.strip()], time.perf_counter()
        regimes = job().regime.values.ravel()
        print(time.perf_counter() - began, *regimes, flush=True)


@contextmanager
def worker(package: Path) -> Iterator[Callable[[str], tuple[float, np.ndarray]]]:
    command = [sys.executable, "-P", "-c", "from benchmarks.release import serve; serve()"]
    paths = {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "JAXPOP_CACHE": "0"}
    pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with subprocess.Popen(command, env=os.environ | paths, **pipes) as process:

        def run(name: str) -> tuple[float, np.ndarray]:
            print(name, file=process.stdin, flush=True)
            seconds, *regimes = process.stdout.readline().split()
            return float(seconds), np.array(regimes)

        yield run


def row(name: str, rounds: list[Any]) -> tuple[Any, ...]:
    """Each round has the release's seconds and regimes, and then ours."""
    before, now = np.array([[side[0] for side in both] for both in rounds]).T
    differing = np.mean(rounds[0][0][1] != rounds[0][1][1])
    assert differing < 0.05, f"{name}: {differing:.1%} of the regimes differ"
    return name, float(np.median(before)), float(np.median(now)), spread(before / now)


def main() -> None:
    header = ["release, s", "now, s", "times as fast"]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxpop"], cwd=ROOT)
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")
        with worker(Path(folder)) as old, worker(ROOT) as new:
            rows = [row(n, [(old(n), new(n)) for _ in range(ROUNDS + 1)][1:]) for n in RUNS]
        table(["default measures, once compiled", *header], rows)
        firsts: dict[str, list[Any]] = {name: [] for name in STARTS | ALONE}
        for names in [list(STARTS), *([name] for name in ALONE)] * ROUNDS:
            with worker(Path(folder)) as old, worker(ROOT) as new:
                for name in names:
                    firsts[name].append((old(name), new(name)))
        table(["with compiling", *header], [row(*item) for item in firsts.items()])
