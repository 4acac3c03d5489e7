"""What the kernels ask of a GPU, and the commands that a GPU's user runs."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxpop as jp
from benchmarks import models
from benchmarks.imitation import H100, imitating
from jaxpop.atlas.compiling import sweep_pipeline
from jaxpop.atlas.grid import Grid
from jaxpop.bench import by_hand, throughput
from jaxpop.compiler import cuda
from jaxpop.engine import devices
from jaxpop.engine.backend import gpu, trial, vmap
from jaxpop.models.entry import CATALOGUE
from tests.gpu import counting, decoding
from tests.gpu.device import SMALL, simulated
from tests.helpers import python
from tests.test_written_steps import LEFT_TO_XLA

MILLION = {"r": np.linspace(2, 60, 1000), "v": np.linspace(0.01, 0.6, 1000)}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CATALOGUE.keys() - LEFT_TO_XLA))
def test_ptxas_assembles_the_catalogue(name):
    model = CATALOGUE[name]()
    for target in ("sm_75", "sm_90"):
        for ptx in counting.default_kernels(model, target):
            if counting.name_of(ptx) in counting.STEPPING and len(model.state) <= 5:
                assert counting.assembled(ptx, target).spilt == 0
            else:
                counting.assembled(ptx, target, "-O1")  # which is quicker


def test_the_inner_loop_is_near_the_one_written_by_hand():
    ours, theirs = counting.float64_instructions()
    assert 20 < theirs and ours <= 1.5 * theirs
    assert counting.assembled(by_hand.ptx(0, 1024), "sm_75").spilt == 0


def test_a_million_cells_take_few_launches_and_waits():
    """At this pace a step of a full device takes 20 times as long as an H100's arithmetic."""
    found = counting.traffic(jp.models.two_age(), MILLION, pace=3e-6)
    assert found.programs.total() + found.copies < 500 and found.waits < 10


@pytest.mark.slow
def test_sixteen_states_launch_nothing_for_each_step():
    short, long = (
        counting.traffic(models.leslie(16), {"r": [10.0]}, pace=0, steps=steps)
        for steps in (1000, 100_000)
    )
    assert short.programs.total() == long.programs.total() < 200


def test_a_new_grid_needs_no_compiling(no_compiling):
    def run(side):
        over = {name: values[:side] for name, values in MILLION.items()}
        return jp.sweep(jp.models.two_age(), over, transient=10, steps=10)

    with simulated():
        run(2)
        no_compiling()
        assert run(45).compiler == "llvm"


@pytest.mark.parametrize(
    ("pace", "cells"), [(1e-7, 2**20), (5e-5, 2 * H100.threads), (1, H100.threads)]
)
def test_a_tile_lasts_a_few_seconds(pace, cells):
    """The default plan has up to 24,000 steps: at the second pace, 1.2 s for a full device."""
    pipeline = sweep_pipeline(jp.models.two_age(), Grid(MILLION))
    with imitating(H100):
        pipeline.prepare(gpu.Gpu, 10**8)
    pipeline.runner.machine.pace = pace
    assert pipeline.batch() == cells


@pytest.mark.slow
def test_eight_devices_share_a_grid_of_700_by_700(tmp_path):
    script = """
import numpy as np, jaxpop as jp
from benchmarks.imitation import H100, imitating
from jaxpop.atlas.execute.work import Job
from jaxpop.engine.devices import devices
from tests.gpu.device import simulated
compute, used, side = Job.compute, [], np.arange(700.0)
Job.compute = lambda *given: used.append(devices()[0].id) or compute(*given)
with simulated(H100._replace(memory=2**29)):
    model = jp.model(lambda x, a=1.0, b=0.0: 0 * x + a - b, x0=0.0)
    found = jp.sweep(model, {"a": side, "b": side}, measures="mean", transient=1, steps=1)
assert (found["mean"][..., 0] == side[:, None] - side).all() and found.compiler == "llvm"
print(sorted(set(used)))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=8"}
    ended = python("-c", script, env=os.environ | flags, cwd=Path(__file__).parents[2])
    assert ended.stdout == f"{list(range(8))}\n", ended.stderr


@pytest.mark.slow
@pytest.mark.few_steps
def test_under_vmap_only_the_due_cells_are_solved(monkeypatch):
    """Of 4,096 cells of 17 states, 40 settle and the others overflow at once."""
    solved, calls = [], vmap._calls

    def noting(kernel, row, cells, width):
        solved.extend([cells] * (type(row.stage).__name__ == "Solve"))
        return calls(kernel, row, cells, width)

    monkeypatch.setattr(vmap, "_calls", noting)
    monkeypatch.setattr(trial, "pace", lambda *_: 1e-9)  # its own trial would be counted too
    model = jp.model(lambda x, a=0.5: a * x + 1, x0=np.arange(17.0))
    over = {"a": np.r_[np.linspace(0.1, 0.5, 40), np.full(4056, 1e9)]}
    with imitating(SMALL._replace(target="", memory=2**30)):
        found = jp.sweep(model, over, exponents=1, transient=128, steps=256)
    np.testing.assert_allclose(found.lyapunov[:40, 0], np.log(over["a"][:40]))
    assert found.compiler == "xla" and sum(solved) == 40


@pytest.mark.parametrize(
    ("device", "written"), [("sm_75", 75), ("sm_61", 60), ("sm_90a", 90), ("sm_120", 90)]
)
def test_a_device_gets_ptx_that_it_can_load(device, written):
    assert cuda.architecture(device) == f"sm_{written}"


@pytest.mark.parametrize(
    ("version", "capability", "target"),
    [
        ("PJRT C API\ncuda 13000", "9.0", "sm_90"),
        ("cuda 12090", "12.0", "sm_120"),
        ("rocm 60342", "gfx90a", ""),
    ],
)
def test_only_a_device_of_nvidia_gets_ptx(monkeypatch, version, capability, target):
    facts = dict(platform="gpu", compute_capability=capability, core_count=132, memory_stats=dict)
    device = SimpleNamespace(client=SimpleNamespace(platform_version=version), **facts)
    monkeypatch.setattr(devices, "devices", lambda: [device])
    assert devices.current_device().target == target


def test_the_compile_command_writes_ptx(command):
    command("compile two_age --target sm_90 -o kernels")
    files = {file.stem: file.read_text() for file in Path("kernels").glob("*.ptx")}
    assert {"list_due", "settle", "run", "run_2", "solve", "probe", "label"} <= set(files)
    for ptx in files.values():
        assert ".target sm_90" in ptx and decoding.Kernel(ptx).rounds_as_written
    assert counting.assembled(files["run"], "sm_90").spilt == 0
    assert "from sm_60 up" in command("compile two_age --target h100", fails=True)
    assert "add --target" in command("compile two_age -o kernels", fails=True)
    assert "over 64 states" in command("compile platte_thistle --target sm_90", fails=True)


@pytest.mark.slow
def test_the_compile_command_fills_the_cache(tmp_path):
    place = {"env": os.environ | {"JAXPOP_CACHE": str(tmp_path)}}
    assert "with LLVM" in python("-m", "jaxpop", "compile", "henon", **place).stdout
    script = """
import numpy as np, jaxpop as jp
from jaxpop.engine.backend import kernels
kernels.trace = None
jp.sweep(jp.models.henon(), {"b": np.linspace(-1, 1.01, 300)}, backend="tuned")
"""
    ended = python("-c", script, **place)
    assert ended.returncode == 0, ended.stderr


def test_the_bench_does_not_time_the_compiler(monkeypatch):
    """On this clock a size's first run takes 10 s, and any run a microsecond for each cell."""
    now, seen = [0.0], set()

    def run(cells):
        now[0] += 1e-6 * cells + 10 * (cells not in seen)
        seen.add(cells)

    monkeypatch.setattr(throughput.time, "perf_counter", lambda: now[0])
    timings = list(throughput.growing(run, 1))
    assert timings[-1].cells == 4**10
    np.testing.assert_allclose([t.million_steps_per_second for t in timings], 2560, 1e-6)


@pytest.mark.slow
@pytest.mark.few_steps
def test_the_bench_times_three_contestants_on_a_gpu(command):
    with simulated():
        printed = command("bench --sizes 2 --dtypes float64 --seconds 0")
    contest = json.loads(Path("bench.json").read_text())["two_age"]
    assert list(contest) == ["vmap", "jaxpop's kernels", "CUDA by hand"]
    assert all(name in printed and timing["seconds"] > 0 for name, timing in contest.items())


@pytest.mark.slow
def test_the_notebook_for_a_hosted_gpu(tmp_path, monkeypatch, capsys):
    cells = json.loads((Path(__file__).parents[2] / "notebooks/hosted_gpu.ipynb").read_text())[
        "cells"
    ]
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in cells:
        exec("".join(cell["source"]) * (cell["cell_type"] == "code"), names)
    printed = capsys.readouterr().out
    assert "million steps a second" in printed and "40,000 cells" in printed
    assert names["atlas"].compiler == "llvm"
