"""An edited model or measure is never served an earlier kernel, or accepted by an earlier store."""

import os
import time

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.interpreters import ad, batching, mlir
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop import folders
from jaxpop.atlas.stages import Run
from jaxpop.engine.backend import cache, kernels, xla
from jaxpop.engine.problem import Problem
from jaxpop.measures.selection import Selection
from tests.helpers import python

SHORT = dict(transient=0, steps=2, backend="vmap")
GLOBAL = {"rate": 0.5}
helper = jax.jit(lambda x: GLOBAL["rate"] * x)


def body(x, _):
    return GLOBAL["rate"] * x, None


def with_global(rate, step):
    GLOBAL["rate"] = rate
    return step


def forward_rule(slope):
    times = jax.custom_jvp(lambda x, r: r * x)
    times.defjvps(lambda dx, _, x, r: r * dx, lambda dr, _, x, r: slope * x * dr)
    return lambda x, r=0.5: times(x, r)


def reverse_rule(slope):
    half = jax.custom_vjp(lambda x: x / 2)
    half.defvjp(lambda x: (x / 2, None), lambda _, change: (slope * change,))
    return lambda x, r=0.5: half(x)


def second_derivative(slope):
    inner = jax.custom_jvp(jnp.cos)
    inner.defjvps(lambda dx, _, x: slope * dx)
    outer = jax.custom_jvp(jnp.sin)
    outer.defjvps(lambda dx, _, x: inner(x) * dx)
    return lambda x, r=0.5: outer(x)


# Each makes a step, or a measure's functions, from a number that is edited between 0.25 and 0.75.
STEPS = [
    lambda c: lambda x, r=0.5: c * x,
    lambda c: lambda x, r=0.5: np.r_[np.ones(300), c][-2:] * x,
    lambda c: lambda x, r=0.5: (np.diag(np.r_[c, np.ones(39)]) @ jnp.tile(x, 20))[:2],
    lambda c: lambda x, r=0.5: x - r if c > 0.5 else r - x,
    lambda c: lambda x, r=0.5: x * (jax.lax.stop_gradient(x) if c > 0.5 else x),
    lambda c: lambda x, r=0.5: x.at[int(2 * c)].set(r),
    lambda c: lambda x, r=0.5: x.at[0].apply(jnp.sin if c > 0.5 else jnp.cos),
    lambda c: lambda x, r=0.5: jax.lax.cond(x[0] > 0, lambda: x, lambda: c * x),
    lambda c: lambda x, r=0.5: jax.lax.fori_loop(0, int(8 * c), lambda i, x: r * x, x),
    lambda c: lambda x, t, r=0.5: x + (t if c > 0.5 else r),
    lambda c: lambda x, key, r=0.5: x + jax.random.normal(jax.random.fold_in(key, int(8 * c))),
    lambda c: with_global(c, lambda x, r=0.5: helper(x)),
    lambda c: with_global(c, lambda x, r=0.5: jax.lax.scan(body, x, length=2)[0]),
    lambda c: lambda x, r=0.5: jax.pure_callback(lambda y: y * y.dtype.type(c), x, x),
    forward_rule,
    reverse_rule,
    second_derivative,
]
MEASURES = [
    lambda c: dict(finish=lambda total, step: total / (step.t if c > 0.5 else step.count)),
    lambda c: dict(start=lambda step: c),
    lambda c: dict(update=lambda total, step: total + (step.next if c > 0.5 else step.x)[0]),
    lambda c: dict(update=lambda total, step: total + step.jacobian[0, int(2 * c)]),
    lambda c: dict(update=lambda total, step: total + (step.weight if c > 0.5 else 1)),
    lambda c: dict(checkpoint=lambda total, step: c * total),
    lambda c: dict(kind="average" if c > 0.5 else "extreme"),
]
EDITS = [*((step, None) for step in STEPS), *((None, measure) for measure in MEASURES)]


def version(edit, number):
    step, changes = edit
    plain = dict(
        start=lambda s: 0.0, update=lambda total, s: total + s.x[0], finish=lambda total, s: total
    )
    model = jp.model(step(number) if step else lambda x, r=0.5: r * x, x0=(1.0, 2.0), name="edited")
    return model, [jp.Measure("own", **plain | (changes(number) if changes else {}))]


def kernel_key(model, measures):
    selection = Selection(Problem(model), measures)
    return kernels.StageFunction(
        Run(selection.measures(with_extent=False), 0), selection.problem, None
    )


@settings(max_examples=60)
@given(edit=st.sampled_from(EDITS), old=st.floats(0.25, 0.45), new=st.floats(0.55, 0.75))
def test_an_edit_changes_the_kernels_key_and_no_edit_does_not(edit, old, new):
    first, again, edited = (kernel_key(*version(edit, number)) for number in (old, old, new))
    assert first != edited
    assert (first == again) != first.model.dynamics.step.calls_out


@pytest.mark.slow
@pytest.mark.parametrize("edit", EDITS, ids=map(str, range(len(EDITS))))
def test_a_store_refuses_an_edit(edit, tmp_path):
    model, measures = version(edit, 0.25)
    jp.sweep(model, measures=measures, store=tmp_path, **SHORT)
    model, measures = version(edit, 0.75)
    with pytest.raises(ValueError, match="different run"):
        jp.sweep(model, measures=measures, store=tmp_path, **SHORT)


@pytest.mark.slow
def test_resuming_with_a_callback_says_what_it_assumes(tmp_path):
    model = jp.model(lambda x: jax.pure_callback(np.cos, x, x), x0=0.5)
    jp.sweep(model, measures=["mean"], store=tmp_path, **SHORT)
    with pytest.warns(UserWarning, match="resuming assumes"):
        jp.sweep(model, measures=["mean"], store=tmp_path, **SHORT)


def test_an_edited_measure_gets_its_own_value():
    def share_rising(divisor):
        rising = jp.Measure(
            "mean_x", lambda s: 0.0, lambda c, s: c + s.x[0], lambda c, s: c / getattr(s, divisor)
        )
        return jp.sweep(jp.models.logistic(), params={"r": 3.2}, measures=[rising]).mean_x

    assert_allclose([share_rising("t"), share_rising("count")], [4.2 / 12.8, 4.2 / 6.4])


def test_swapped_matrices_keep_their_own_zeros():
    diagonal, full = np.diag([0.9, 0.8]), np.array([[0.5, 0.2], [0.3, 0.4]])
    model = jp.model(lambda x, A=diagonal, B=full: B @ (A @ x), x0=(1, 2))
    for A, B in ((diagonal, full), (full, diagonal)):
        assert_allclose(jp.simulate(model, 1, params={"A": A, "B": B})[1], B @ A @ [1, 2])


def test_a_global_of_a_jitted_helper_and_an_array_changed_in_place():
    rates = np.linspace(0.1, 0.9, 200)
    model = jp.model(lambda x: helper(x) * (rates @ jnp.tile(x, 200)), x0=1.0)
    for GLOBAL["rate"], rates[0] in ((0.5, 0.1), (2.0, 0.1), (2.0, 7.0)):
        assert_allclose(jp.simulate(model, 1, backend="vmap")[1], GLOBAL["rate"] * rates.sum())
    copy = np.linspace(0.1, 0.9, 200)
    again = jp.model(lambda x: helper(x) * (copy @ jnp.tile(x, 200)), x0=1.0)
    assert_allclose(jp.simulate(again, 1, backend="vmap")[1], 2 * copy.sum())


def test_the_disk_cache_keys_on_options_mends_itself_and_has_a_cap(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))

    def double(**options):
        x = np.ones(3, np.float32)
        return xla.Kernel(lambda x: x + x, (x,), x.dtype, options, False)(x).tolist()

    assert double() == double() == [2] * 3
    (first,) = (tmp_path / "kernels").iterdir()
    double(xla_backend_optimization_level=0)
    assert len(os.listdir(first.parent)) == 2
    size = first.stat().st_size
    first.write_bytes(first.read_bytes()[: size // 2])
    time.sleep(0.01)
    monkeypatch.setenv("JAXPOP_CACHE_MB", str(1.5 * size / 1e6))
    assert double() == [2] * 3
    assert list(first.parent.iterdir()) == [first] and first.stat().st_size > 0.9 * size


def test_pruning_leaves_the_users_own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))
    monkeypatch.setenv("JAXPOP_CACHE_MB", "0")
    (tmp_path / "kernels").mkdir(0o755)
    mine = {tmp_path / "kernels" / name for name in ("notes.txt", "a" * 40, "mine.jaxpop")}
    for file in mine:
        file.write_text("mine")
    cache.write(cache.file_for("anything"), "content")
    assert set((tmp_path / "kernels").iterdir()) == mine


@pytest.mark.parametrize("folder", ["", "kernels", "databases"])
@pytest.mark.parametrize("fault", [0o777, 0o770, 0o1777, "owner"])
def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch, folder, fault):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))
    name = folder or "kernels"
    assert folders.cache_folder(name) == tmp_path / name
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    else:
        (tmp_path / folder).chmod(fault)
    with pytest.warns(UserWarning, match="keeps and loads nothing") as caught:
        assert folders.cache_folder(name) is folders.cache_folder(name) is None
    assert len(caught) == 1


def test_an_entry_that_others_could_have_written_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))
    before = os.umask(0)
    try:
        cache.write(file := cache.file_for("anything"), "content")
    finally:
        os.umask(before)
    assert cache.read(file) == "content"
    file.chmod(0o666)
    assert cache.read(file) is None


def scaling(factor, name):
    """A primitive of the user's, whose trace is the same for any factor."""
    primitive = jax.extend.core.Primitive(name)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: factor * x, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda change, x: factor * change)
    return jp.model(lambda x: primitive.bind(x) + 1, x0=1.0)


@pytest.mark.parametrize(("backend", "name"), [("vmap", "scale"), ("auto", "sin")])
def test_a_primitive_whose_lowering_is_edited(tmp_path, backend, name):
    options = dict(measures="mean", backend=backend)
    assert_allclose(jp.sweep(scaling(0.5, name), store=tmp_path, **options)["mean"], 2)
    assert_allclose(jp.sweep(scaling(0.75, name), **options)["mean"], 4)
    with pytest.raises(ValueError, match="gives other values"):
        jp.sweep(scaling(0.75, name), store=tmp_path, **options)


LATER_RUN = """
import sys, numpy as np, jaxpop as jp
from jaxpop.engine.backend import kernels
traced, trace = [], kernels.trace
kernels.trace = lambda function, *shapes: traced.append(function) or trace(function, *shapes)
rates, weight = np.full(2, float(sys.argv[1])), float(sys.argv[2])
last = jp.Measure("last", lambda s: 0.0, lambda _, s: weight * s.x[0], lambda x, s: x)
found = jp.sweep(jp.model(lambda x: rates * x + 1, x0=(0, 0)), measures=["lyapunov", last])
print(len(traced), found["last"].item(), np.exp(found.lyapunov[0].item()))
"""


@pytest.mark.slow
def test_a_later_run_traces_only_what_has_changed(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE", str(tmp_path))
    for rate, weight, is_new in [(0.5, 1, True), (0.5, 1, False), (0.75, 1, True), (0.5, 3, True)]:
        traced, *values = map(float, python("-c", LATER_RUN, rate, weight).stdout.split())
        assert bool(traced) == is_new
        np.testing.assert_allclose(values, [weight / (1 - rate), rate], rtol=1e-6)


def test_an_edit_compiles_only_the_loops_that_hold_the_step(monkeypatch):
    def sweep(constant, **options):
        model = jp.model(lambda x, r=1.5: x * jnp.exp(r * (constant - x)), x0=0.5)
        return jp.sweep(model, **options)["mean"].item()

    def spy(function, *shapes):
        traced.add(type(getattr(function, "stage", function)).__name__)
        return trace(function, *shapes)

    monkeypatch.setenv("JAXPOP_CACHE", "0")
    assert_allclose(sweep(0.8125), 0.8125)
    traced, trace = set(), kernels.trace
    monkeypatch.setattr(kernels, "trace", spy)
    assert_allclose(sweep(0.8125, measures=["default", "persists"]), 0.8125)
    assert not traced
    assert_allclose(sweep(0.6875), 0.6875)
    assert traced == {"Settle", "Run", "ModelFunction"}


def test_steps_that_differ_only_inside_one_of_jaxs_operations(tmp_path):
    """Newer JAX keeps `einsum` as an object, which a digest does not enter."""
    A, found = np.array([[0.1, 0.5], [0.2, 0.3]]), []
    for how in ("ij,j->i", "ji,j->i"):
        model = jp.model(lambda x, how=how: jnp.einsum(how, A, x) + 1, x0=(1, 1))
        found.append(jp.sweep(model, measures="mean"))
    expected = [np.linalg.solve(np.eye(2) - M, [1, 1]) for M in (A, A.T)]
    np.testing.assert_allclose([one["mean"] for one in found], expected)
    assert found[0].compiler == "llvm"
    first = jp.model(lambda x: jnp.einsum("ij,j->i", A, x) + 1, x0=(1, 1))
    jp.sweep(first, measures="mean", store=tmp_path / "a.zarr")
    with pytest.raises(ValueError, match="different run"):
        jp.sweep(
            jp.model(lambda x: jnp.einsum("ji,j->i", A, x) + 1, x0=(1, 1)),
            measures="mean",
            store=tmp_path / "a.zarr",
        )
