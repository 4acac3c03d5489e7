import json
import os
import signal
import threading
import time
from concurrent.futures import wait
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from benchmarks.imitation import H100, imitating, xla_kernels
from jaxpop.atlas.compiling import sweep_pipeline
from jaxpop.atlas.grid import Grid
from jaxpop.compiler import cpu
from jaxpop.engine.backend import driver, native, tuned, vmap
from jaxpop.engine.devices import precision
from tests.helpers import python

CHAOS = dict(over={"r": np.linspace(10, 34, 37)}, transient=700, steps=3001)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "dtype"), [(3, "float64"), (40, "float32")])
def test_the_kernels_lower_for_cuda(size, dtype):
    mixing = np.random.default_rng(0).uniform(size=(size, size))
    model = jp.model(lambda x, r=2.0: r * (mixing @ x) * jnp.exp(-x.sum()), x0=np.ones(size))
    for name, kernel in xla_kernels(model, {"r": [2.0]}, 2**12, dtype).items():
        with precision(dtype):
            text = kernel.trace().lower(lowering_platforms=("cuda",)).as_text()
        assert not any(word in text for word in ("lapack", "callback", "geev"))
        assert "custom_call" not in text or (name == "Solve" and size > 16)  # cuSOLVER's LU
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_a_walk_along_one_axis_is_as_wide_as_its_directions(monkeypatch):
    widths, kernel = set(), vmap.Vmap.kernel

    def spy(*arguments):
        widths.add((found := kernel(*arguments))[1])
        return found

    monkeypatch.setattr(vmap.Vmap, "kernel", spy)
    with imitating(H100._replace(target="")):
        jp.orbit_diagram(
            jp.models.logistic(), {"r": [2.5, 3]}, inherit="both", limits=(0, 1), steps=4
        )
    assert widths == {2}


@pytest.mark.parametrize("inherit", [None, "up"])
def test_running_out_of_memory_halves_the_pool(monkeypatch, inherit):
    through, sizes = vmap.Vmap._through, []

    def cramped(self, plan, cells):
        sizes.append(len(cells.x0))
        if len(sizes) == 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return through(self, plan, cells)

    monkeypatch.setattr(vmap.Vmap, "_through", cramped)
    model, a = jp.model(lambda x, a=1.0, b=0.0: a + b * x, x0=0.0), np.arange(12_000.0)
    options = dict(measures=["mean"], transient=1, steps=1, tile=2**15, backend="vmap")
    found = jp.sweep(model, {"b": [0.0], "a": a}, inherit=inherit, **options)
    assert (found["mean"][0, :, 0] == a).all() and sizes == [12_000, 2**13, 12_000 - 2**13]


@pytest.mark.slow
def test_a_long_run_is_cut_into_calls_that_change_nothing(monkeypatch):
    whole = jp.sweep(jp.models.two_age(), **CHAOS, backend="vmap")
    monkeypatch.setattr(vmap, "SECONDS_PER_CALL", 0.0)
    assert jp.sweep(jp.models.two_age(), **CHAOS, backend="vmap").identical(whole)


@pytest.mark.parametrize("width", [4, pytest.param(32, marks=pytest.mark.slow)])
def test_every_width_gives_the_same_digits(monkeypatch, width):
    usual = jp.sweep(jp.models.two_age(), **CHAOS)
    monkeypatch.setattr(native.Native, "_width", lambda *_: width)
    assert jp.sweep(jp.models.two_age(), **CHAOS).identical(usual)


@pytest.mark.slow
@pytest.mark.skipif("+avx2" not in cpu.host().features, reason="it could not run the code")
@pytest.mark.parametrize("name", ["x86-64", "x86-64-v3"], ids=["SSE2", "AVX2"])
def test_older_processors_give_the_same_digits(monkeypatch, name):
    usual = jp.sweep(jp.models.two_age(), **CHAOS)
    older = cpu.host()._replace(name=name, features="+avx,+avx2" * name.endswith("3"))
    monkeypatch.setattr(cpu, "host", lambda: older)
    assert jp.sweep(jp.models.two_age(), **CHAOS).identical(usual)


@pytest.mark.parametrize(
    ("processor", "machine"),
    [
        (cpu.Processor("aarch64-unknown-linux-gnu", "generic", "+neon"), 183),
        (cpu.Processor("arm64-apple-darwin", "apple-m1", "+neon"), None),
        pytest.param(
            cpu.Processor("x86_64-pc-windows-msvc-elf", "skylake-avx512", "+avx512f"),
            62,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["AArch64", "macOS", "Windows with AVX-512"],
)
def test_a_sweep_compiles_for_other_processors(monkeypatch, processor, machine):
    """`machine` is the processor's number in an ELF file. Nothing is run."""
    made = [driver.code_for(np.dtype(np.int64), processor)]
    monkeypatch.setenv("JAXPOP_CACHE", "0")
    monkeypatch.setattr(cpu, "host", lambda: processor)
    monkeypatch.setattr(cpu, "Function", made.append)
    monkeypatch.setattr(driver, "loaded", lambda *_: None)
    monkeypatch.setattr(
        native.Native,
        "bound",
        lambda self, plan: wait(k.kernel.function for k in self._compiled.values()),
    )
    sweep_pipeline(jp.models.circle_map(), Grid({"K": [1.0]})).prepare(tuned.machine_for, 100)
    assert len(made) > 8
    if machine is None:  # Mach-O, for 64-bit ARM
        assert {code.content[:8] for code in made} == {bytes.fromhex("cffaedfe0c000001")}
    else:
        assert {(code.content[:4], code.content[18]) for code in made} == {(b"\x7fELF", machine)}


def test_a_small_grid_uses_every_core(monkeypatch):
    run, together = driver.run, threading.Barrier(3, timeout=60)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(3), raising=False)
    monkeypatch.setattr(driver, "run", lambda *arguments: together.wait() * 0 + run(*arguments))
    found = jp.sweep(jp.models.logistic(), {"r": np.linspace(2, 2.9, 60)}, measures="mean")
    np.testing.assert_allclose(found["mean"][:, 0], 1 - 1 / found.r)


@pytest.mark.parametrize("backend", ["tuned", pytest.param("vmap", marks=pytest.mark.slow)])
def test_ctrl_c_ends_a_run_of_a_billion_steps(backend):
    """The run would take hours; how soon it ends is a benchmark."""
    model, over = jp.models.two_age(), {"r": np.linspace(25.9, 26, 5000)}
    before = jp.sweep(model, {"r": [26.0]}, backend=backend)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without
    threading.Timer(1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        jp.sweep(model, over, transient=10**9, steps=10**8, backend=backend)
    time.sleep(0.1)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jaxpop_")]
    assert jp.sweep(model, {"r": [26.0]}, backend=backend).identical(before)  # the cores are free


@pytest.mark.slow
def test_several_devices_give_the_same_result_and_kernels_are_kept(tmp_path):
    script = """
import jax, numpy as np, jaxpop as jp
from jaxpop.engine.backend import cache
over = {"r": np.linspace(3, 4, 999)}
run = lambda: jp.sweep(jp.models.logistic(), over, measures=["mean"], tile=50, backend="vmap")
spread = run()
with jax.default_device(jax.devices()[2]):
    assert run().identical(spread)
print(max(len(getattr(kernel, "_compiled", ())) for kernel in cache._programs.values()))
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
