import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxpop.measures.programs import Programs

import jaxpop as jp
from jaxpop.engine import kernel
from jaxpop.engine.devices import Tuning, precision
from jaxpop.engine.problem import Problem
from tests.helpers import python


@pytest.mark.parametrize(("size", "dtype"), [(2, "float64"), (40, "float32")])
def test_the_kernels_lower_for_cuda(size, dtype):
    mixing = np.random.default_rng(0).uniform(size=(size, size))
    model = jp.model(lambda x, r=2.0: r * (mixing @ x) * jnp.exp(-x.sum()), x0=np.ones(size))
    programs = Programs(Survey(Problem(model, ["r"], dtype=dtype), None, None, 64), platform="gpu")
    for recipe in (programs.settling(), programs.measuring(), programs.judging()):
        with precision(dtype):
            lowered = kernel.trace_program(*recipe[1:]).lower(lowering_platforms=("cuda",))
        text = lowered.as_text()
        assert "stablehlo.while" in text
        assert not any(word in text for word in ("lapack", "callback", "xla_cpu", "inlineable"))
        assert "custom_call" not in text or recipe.key[0] == "judge"  # cuSOLVER, after the loop
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
        assert ("dot_general" in text) == (size > 2)


@pytest.mark.parametrize(("platform", "expected"), [("gpu", False), ("cpu", True)])
def test_cpu_options_reach_the_cpu_compiler_alone(platform, expected, monkeypatch):
    seen, jit = [], jax.jit
    monkeypatch.setattr(
        jax, "jit", lambda f, **o: seen.append(o.get("compiler_options")) or jit(f, **o)
    )
    program = kernel.Program(lambda shared, x: x + 1, True)
    kernel.trace_program(program, Tuning(platform, 8, 1, 1), (), np.zeros(1, np.float32))
    assert any(seen) == expected


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    run = kernel.Kernel._run

    def cramped(self, tuning, shared, cells):
        if tuning.batch > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(self, tuning, shared, cells)

    monkeypatch.setattr(kernel.Kernel, "_run", cramped)
    x = np.arange(50.0)
    double = kernel.Kernel(
        kernel.Program(lambda _, x: 2 * x, True), Tuning("cpu", 16, 2, 1), x.dtype, (), x
    )
    assert (double((), x) == 2 * x).all() and double.tuning.batch == 8


def test_several_devices_give_the_same_result_and_kernels_are_kept(tmp_path):
    script = """
import jax, numpy as np, jaxpop as jp
from jaxpop.engine import compiled
over = {"r": np.linspace(3, 4, 999)}
run = lambda: jp.sweep(jp.models.logistic(), over, measures=["mean"], tile=50)
spread = run()
with jax.default_device(jax.devices()[2]):
    assert run().identical(spread)
print(max(len(kernel._compiled) for kernel in compiled._kept.values()))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAXPOP_CACHE": str(tmp_path)}
    ended = python("-c", script, env={**os.environ, **flags})
    assert ended.stdout == "3\n", ended.stderr
    assert list(tmp_path.glob("*/jit_run_batch*"))


def test_a_step_that_calls_lapack_does_not_deadlock():
    matrix = np.eye(70) + np.random.default_rng(0).uniform(size=(70, 70)) / 70
    model = jp.model(lambda x, a=2.0: jnp.linalg.solve(a * matrix, x + 1), x0=np.zeros(70))
    a = np.linspace(2, 3, 256)
    result = jp.sweep(model, {"a": a}, measures=["mean"], transient=40, steps=1, threads=4, tile=64)
    np.testing.assert_allclose(
        result["mean"][0], np.linalg.solve(2 * matrix - np.eye(70), np.ones(70))
    )


def test_the_bench_command(command):
    assert "Known answers are right" in command("bench --sizes 2 --dtypes float64 --seconds 0")
    assert json.loads(Path("bench.json").read_text())["runs"][0]["million_steps_per_second"] > 0
    assert Path("bench.png").exists()
