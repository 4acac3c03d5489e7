"""The PTX itself, executed through the real runner, gives the processor's results to the digit."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxpop as jp
from benchmarks import models
from jaxpop.compiler import cpu
from jaxpop.engine.backend import driver, gpu, gpu_threads, tuned
from jaxpop.engine.problem import Problem
from jaxpop.engine.runner import Runner
from jaxpop.engine.stage import EVERYONE, Row, Stage
from jaxpop.engine.state import CellState
from tests.compiler import random_steps
from tests.compiler.test_functions import RARER, UNARY, scattered
from tests.gpu.device import simulated

slow = pytest.mark.slow


@jp.model(x0=0.5, nonnegative=True, forcing_period=12)
def seasonal(x, t, r=1.5):
    return x * jnp.exp(r * (1 - x) + 0.3 * jnp.cos(2 * jnp.pi * t / 12))


@jp.model(x0=0.5, logarithmic=True)
def in_logs(y, r=8.0):
    return y + r * (1 - jnp.exp(y))


@jp.model(x0=(0.5, 0.2, 0.4))
def ranked(x, r=2.0):
    order = jnp.sort(x)
    return r * order * jnp.interp(jnp.cumsum(order), np.linspace(0, 3, 7), 0.5 ** np.arange(7))


@jp.model(x0=0.5)
def weather(x, t, r=2.0):
    year = jax.random.fold_in(jax.random.key(1), t)
    return x * jnp.exp(r * (1 - x) + 0.1 * jax.random.normal(year))


@jp.model(x0=20.0, nonnegative=True)
def counted(x, key, r=2.0):
    return jax.random.poisson(key, x * jnp.exp(r * (1 - x / 30))) + 0.5 * x


# The model, a parameter and its range, and any other options.
UNLIKE = {
    "two_age": (jp.models.two_age(), "r", (0.5, 60), {}),
    "float32": (jp.models.two_age(), "r", (0.5, 60), {"dtype": "float32"}),
    "a sine": (jp.models.circle_map(), "K", (0, 2), {}),
    "a power": (models.hassell, "a", (0.5, 200), {"params": {"b": 6}}),
    "noise": (models.noisy_ricker, "r", (0.5, 3), {}),
    "shared weather": (weather, "r", (0.5, 3), {}),
    "counts": (counted, "r", (0.5, 3), {}),
    "seasons": (seasonal, "r", (0.2, 3), {}),
    "8 stages": (models.dense(8), "r", (1, 100), {}),
    "escape": (jp.models.henon(), "a", (0.1, 2), {}),
    "lpa": (jp.models.lpa(), "c_pa", (0, 1), {}),
    "logs": (in_logs, "r", (-0.5, 8), {}),
    "a sort and a table": (ranked, "r", (1, 30), {}),
    "a loop": (models.duffing, "force", (0.2, 0.6), {}),
}


def analyses(name):
    model, parameter, ends, options = UNLIKE[name]
    over, options = {parameter: np.linspace(*ends, 12)}, options | dict(transient=400, steps=300)
    starts = {model.state[0]: np.linspace(0.1, 2, 6)}
    yield jp.sweep(model, over, **options, backend="tuned")
    yield jp.orbit_diagram(model, over, bins=40, **options, backend="tuned")
    if model._repeats:  # noise has no basins
        yield jp.basins(model, starts, **options, backend="tuned")


def assert_same(found, expected):
    assert found.compiler == "llvm"
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    "name", [n if n == "two_age" else pytest.param(n, marks=slow) for n in UNLIKE]
)
def test_sweeps_orbit_diagrams_and_basins(name):
    with simulated() as launches:
        found = list(analyses(name))
    assert {"Run", "Solve", "Count"} <= set(launches)
    for pair in zip(found, analyses(name), strict=True):
        assert_same(*pair)


@slow
def test_the_other_analyses():
    model, over = jp.models.two_age(), {"r": np.linspace(8, 30, 4), "v": [0.1, 0.2]}
    runs = [
        lambda: jp.sweep(model, over, inherit="both", transient=300, steps=300),
        lambda: jp.equilibria(model, over),
        lambda: jp.simulate(model, 3000, params={"r": 26}),
    ]
    for run in runs:
        with simulated() as launches:
            found = run()
        assert launches
        assert_same(found, run())


def many_cells():
    """More than a pool holds, and no whole number of warps."""
    over = {"r": np.linspace(2, 60, 37), "v": np.linspace(0.01, 0.6, 31)}
    return jp.sweep(jp.models.two_age(), over, transient=300, steps=256, max_steps=256, tile=2048)


def test_pools_parcels_and_a_workspace(monkeypatch):
    expected = many_cells()
    with simulated() as launches:
        assert_same(many_cells(), expected)
    assert launches["Probe"] > 1
    monkeypatch.setattr(gpu_threads, "_MOST_LOCAL_BYTES", 0)  # so each thread takes several cells
    with simulated():
        assert_same(many_cells(), expected)


def replacing(kernel, pattern, new):
    def edit(ptx):
        if f".entry {kernel}(" not in ptx:
            return ptx
        ptx, count = re.subn(pattern, new, ptx, count=1)
        assert count
        return ptx

    return edit


@pytest.mark.parametrize(
    ("edit", "outcome"),
    [
        (
            replacing(
                "Run", r"(ld\.global\.\w64.*\+)(\d{4,})\]", lambda m: f"{m[1]}{int(m[2]) + 256}]"
            ),
            "not equal",
        ),
        (replacing("Run", r"(ld\.global\.\w64.*\+\d{4,})\]", r"\g<1>0000]"), "out_of_bounds"),
        (replacing("Label", "%tid.x", "%ctaid.x"), "race"),
        (replacing("list_due", r"setp\.ge\.u32", "setp.lt.u32"), "not equal"),
    ],
    ids=["the next word", "beyond the pool", "one cell for many threads", "the wrong cells"],
)
def test_a_wrong_index_is_noticed(edit, outcome):
    expected = many_cells()
    with simulated(edit=edit), pytest.raises((AssertionError, RuntimeError), match=outcome):
        assert_same(many_cells(), expected)


def test_a_long_run_is_cut_into_launches_that_change_nothing(monkeypatch):
    def run():
        return jp.sweep(jp.models.two_age(), {"r": [10, 12, 26]}, transient=700, steps=3001)

    with simulated() as whole:
        expected = run()
    monkeypatch.setattr(gpu, "SECONDS_QUEUED", 0.0)
    with simulated() as cut:
        assert_same(run(), expected)
    assert cut["Run"] > 3 * whole["Run"]


@dataclass(frozen=True)
class Evaluate(Stage):
    function: Callable
    touches = ("cell", "results")

    def __call__(self, system, shared, state):
        return {"results": self.function(shared.settings, state.cell.x0)}


def on_both(function, shared, cells):
    """`function(shared, row)` of each row, by the GPU's kernel and by the processor's."""
    problem = Problem(jp.model(lambda x: x, x0=np.ones(cells.shape[1])), dtype=cells.dtype)
    with jax.enable_x64(cells.dtype == np.float64):
        shapes = CellState(results=jax.eval_shape(function, shared, cells[0]))

    def run():
        plan = [Row(Evaluate(function), EVERYONE, shared)]
        runner = Runner(problem, shapes, plan, tuned.machine_for, len(cells))
        return runner(problem.cells([()] * len(cells))._replace(x0=cells)).results

    with simulated() as launches:
        found = run()
    assert launches["Evaluate"]
    return np.array(found), np.array(run())


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 100), marks=slow)])
def test_random_programs(seeds):
    for seed in seeds:
        size = 7 if seed % 5 == 0 else 3
        program, (shared, cells) = (
            random_steps.random_program(seed, size),
            random_steps.inputs(seed, size),
        )

        def flat(shared, row, program=program):
            return program(shared, row.reshape(2, -1))

        assert_array_equal(*on_both(flat, shared, cells.reshape(2 * size, -1).T), f"seed {seed}")


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_the_functions_over_their_whole_range(dtype):
    def every(_, row):
        unary = [getattr(jax.lax, name)(row[0]) for name in (*UNARY, *RARER)]
        return [*unary, *(getattr(jax.lax, name)(*row) for name in ("atan2", "rem", "pow"))]

    cells = np.stack([scattered(dtype, 40, seed) for seed in (0, 1)], 1)
    found, expected = on_both(every, None, cells)
    # Only the processor flushes, which matters where a result is all but subnormal.
    small = np.finfo(dtype).tiny / np.finfo(dtype).eps
    assert_array_equal(
        *(np.where(abs(expected) < small, abs(a) < small, a) for a in (found, expected))
    )


DYING = {
    "a class that decays": (
        jp.model(lambda x, r=2.0, s=0.7: (x[0] * jnp.exp(r * (1 - x[0])), s * x[1]), x0=(0.5, 0.5)),
        {"r": np.linspace(1.5, 3.5, 16), "s": np.linspace(0.55, 0.8, 8)},
    ),
    "a loser": (jp.models.ricker_competition(), {"r1": np.linspace(1, 3.5, 8), "a21": [1.3, 3, 9]}),
    "a crash": (jp.models.ricker(), {"r": np.linspace(7, 14, 24)}),
}


@pytest.mark.parametrize("early_exit", [True, False])
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
@pytest.mark.parametrize(
    "name", [n if "decays" in n else pytest.param(n, marks=slow) for n in DYING]
)
def test_no_result_depends_on_flushing_subnormal_numbers(monkeypatch, name, dtype, early_exit):
    def run():
        return jp.sweep(
            *DYING[name], measures=["default", "persists"], dtype=dtype, early_exit=early_exit
        )

    flushing = run()
    if "decays" in name:
        assert not flushing.persists[..., 1].any() and flushing.persists[..., 0].all()
    with simulated():
        on_a_gpu = run()
    unknown = cpu.host()._replace(name="generic")  # so that its driver is another
    monkeypatch.setattr(driver, "_FLUSHING", {})
    monkeypatch.setattr(cpu, "host", lambda: unknown)
    for keeping in (on_a_gpu, run()):
        xr.testing.assert_allclose(keeping, flushing, rtol=1e3 * np.finfo(dtype).eps, atol=1e-30)
