import json
import os
import signal
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxpop.engine.backend.tuning import Tuning, Workload, tune

import jaxpop as jp
from benchmarks.imitation import H100, imitating, pipeline_of
from jaxpop.atlas import compaction
from jaxpop.engine.backend.interface import load
from jaxpop.engine.devices import precision
from tests.helpers import python


@pytest.mark.slow
@pytest.mark.parametrize(("size", "dtype"), [(3, "float64"), (40, "float32")])
def test_the_kernels_lower_for_cuda(size, dtype):
    mixing = np.random.default_rng(0).uniform(size=(size, size))
    model = jp.model(lambda x, r=2.0: r * (mixing @ x) * jnp.exp(-x.sum()), x0=np.ones(size))
    with imitating(H100):
        kernels = pipeline_of(model, {"r": [2.0]}, 2**12, dtype)[1]
    for name, kernel in kernels.items():
        with precision(dtype):
            text = kernel.trace().lower(lowering_platforms=("cuda",)).as_text()
        assert not any(word in text for word in ("lapack", "callback", "xla_cpu", "inlineable"))
        assert "custom_call" not in text or (name == "solve" and size > 16)  # cuSOLVER
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_cpu_options_reach_the_cpu_compiler_alone():
    options = load("tuned").compiler_options
    assert options(Tuning("cpu", 8)) and not options(Tuning("gpu", 8))
    assert not tune(H100, Workload(2), 8).native


def test_a_walk_along_one_axis_is_as_wide_as_its_directions(monkeypatch):
    widths, layout = set(), compaction.Runner.layout

    def spy(*arguments):
        widths.add((found := layout(*arguments)).width)
        return found

    monkeypatch.setattr(compaction.Runner, "layout", spy)
    with imitating(H100):
        jp.orbit_diagram(
            jp.models.logistic(), {"r": [2.5, 3]}, inherit="both", limits=(0, 1), steps=4
        )
    assert widths == {2}


def test_running_out_of_memory_halves_the_pool(monkeypatch):
    fill, sizes = compaction.Pool.fill, []

    def cramped(self, *arguments):
        sizes.append(self.capacity)
        if len(sizes) == 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        fill(self, *arguments)

    monkeypatch.setattr(compaction.Pool, "fill", cramped)
    model, a = jp.model(lambda x, a=1.0: a + 0 * x, x0=0.0), np.arange(20_000.0)
    found = jp.sweep(model, {"a": a}, measures=["mean"], transient=1, steps=1, tile=2**15)
    assert (found["mean"][:, 0] == a).all() and sizes == [2**15, 2**14, 2**14]


def test_a_long_run_is_cut_into_calls_that_change_nothing(monkeypatch):
    options = dict(over={"r": [12.0, 26.0, 33.0]}, transient=700, steps=3001)
    whole = jp.sweep(jp.models.two_age(), **options)
    monkeypatch.setattr(compaction, "SECONDS_PER_CALL", 0.0)
    assert jp.sweep(jp.models.two_age(), **options).identical(whole)


def test_ctrl_c_ends_a_run_of_a_billion_steps():
    """The run would take hours; how soon it ends is a benchmark."""
    model, over = jp.models.two_age(), {"r": np.linspace(25.9, 26, 5000)}
    jp.sweep(model, {"r": [26.0]})
    threading.Timer(1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        jp.sweep(model, over, transient=10**9, steps=10**8)
    time.sleep(0.1)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jaxpop_")]


@pytest.mark.slow
def test_several_devices_give_the_same_result_and_kernels_are_kept(tmp_path):
    script = """
import jax, numpy as np, jaxpop as jp
from jaxpop.engine.backend import cache
over = {"r": np.linspace(3, 4, 999)}
run = lambda: jp.sweep(jp.models.logistic(), over, measures=["mean"], tile=50)
spread = run()
with jax.default_device(jax.devices()[2]):
    assert run().identical(spread)
print(max(len(kernel._compiled) for kernel in cache._kept.values() if hasattr(kernel, "_compiled")))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAXPOP_CACHE": str(tmp_path)}
    ended = python("-c", script, env={**os.environ, **flags})
    assert ended.stdout == "3\n", ended.stderr
    assert list(tmp_path.glob("kernels/*"))


def test_a_step_that_calls_lapack_does_not_deadlock():
    matrix = np.eye(70) + np.random.default_rng(0).uniform(size=(70, 70)) / 70
    model = jp.model(lambda x, a=2.0: jnp.linalg.solve(a * matrix, x + 1), x0=np.zeros(70))
    a = np.linspace(2, 3, 256)
    result = jp.sweep(model, {"a": a}, measures=["mean"], transient=40, steps=1, threads=4, tile=64)
    np.testing.assert_allclose(
        result["mean"][0], np.linalg.solve(2 * matrix - np.eye(70), np.ones(70))
    )


@pytest.mark.slow
def test_the_bench_command(command):
    assert "Known answers are right" in command("bench --sizes 2 --dtypes float64 --seconds 0")
    assert json.loads(Path("bench.json").read_text())["runs"][0]["million_steps_per_second"] > 0
    assert Path("bench.png").exists()
