"""The tuned back end must agree with `jax.vmap`, whatever a step function is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxpop.engine.backend.lanes import control, entrywise
from jaxpop.engine.backend.lanes.exponential import exp
from jaxpop.engine.backend.lanes.interpreter import over_lanes
from jaxpop.engine.backend.tuning import Tuning
from numpy.testing import assert_allclose

from jaxpop.engine.devices import precision
from jaxpop.engine.identity import primitives_of
from jaxpop.engine.iterate import repeat
from tests.random_steps import OPERATIONS, compare, composed, inputs, random_program, size_for


def each_operation(size):
    return [composed([i], size, np.random.default_rng(i)) for i in range(len(OPERATIONS))]


@settings(max_examples=10)
@given(seed=st.integers(0, 2**31))
def test_random_steps_agree_with_vmap(seed):
    compare([random_program(seed, size_for(seed))], size_for(seed), seed, compiled=False)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, len(OPERATIONS), 16))
def test_each_operation_agrees_with_vmap_when_compiled(first):
    compare(each_operation(3)[first : first + 16], 3, first, compiled=True)


def test_every_rule_is_met_by_the_random_steps():
    shared, cells = inputs(0, 3)
    with precision("float64"):
        traces = (jax.make_jaxpr(program)(shared, cells[..., 0]) for program in each_operation(3))
        met = set().union(*map(primitives_of, traces))
    tables = entrywise.ELEMENTWISE, entrywise.MOVES, entrywise.INDEXED_MOVES, entrywise.COMBINERS
    rules = set().union(*tables, control.REWRITTEN, {"dot_general", "iota", "while"})
    assert rules - met <= {"one_minus_square"}  # which only newer JAX has


INDEX = st.sampled_from(
    [0, -1, slice(None), slice(1, None), slice(None, None, 2), np.array([2, 0]), np.array([1, 2])]
)


@settings(max_examples=40)
@given(index=st.tuples(INDEX, INDEX, INDEX), how=st.sampled_from(["get", "set", "add", "multiply"]))
def test_indexing_at_known_places_agrees_with_numpy_and_stays_native(index, how):
    cells = np.random.default_rng(0).normal(size=(3, 4, 5, 8))

    def program(p, x):
        return x.at[index].get() if how == "get" else getattr(x.at[index], how)(jnp.sin(x)[index])

    def by_numpy(x):
        x, values = x.copy(), np.sin(x)[index]
        if how == "get":
            return x[index]
        x[index] = values if how == "set" else getattr(np, how)(x[index], values)
        return x

    def run(native):
        tuning = Tuning("cpu", 8, "written_out", native=native)
        return lambda x: over_lanes(program, np.ones(1), x, tuning)

    with precision("float64"):
        expected = np.stack([by_numpy(cells[..., i]) for i in range(8)], -1)
        assert_allclose(jax.jit(run(False))(cells), expected, rtol=1e-13)
        assert "xla_cpu_small_call" in jax.jit(run(True)).lower(cells).as_text()


def blocks(p, cell):
    x = cell[1]
    return repeat((11 * x[0]).astype(int), lambda i, y: y * 0.9 + p[i % 3], x, block=4)


def repeats(p, cell):
    """The same equations in two loops and after them, and a shared sum."""
    x = cell[1]
    once = repeat((3 * x[0]).astype(int), lambda i, y: y * jnp.sin(x), x)
    return repeat((3 * x[1]).astype(int), lambda i, y: y + jnp.sin(x), once) * jnp.sin(x) * (p @ p)


def library(p, cell):
    """A native loop beside a call that cannot be native."""
    x = repeat(3, lambda i, y: y * jnp.exp(-y.sum()) + p, cell[1])
    return jnp.linalg.solve(np.eye(3) + jnp.diag(x), x)


def ignores_its_arguments(p, cell):
    return repeat(5, lambda i, y: y + 1.0, cell[1]) * 0 + 2


@pytest.mark.parametrize("program", [blocks, repeats, library, ignores_its_arguments])
def test_loops_agree_with_vmap_when_compiled(program):
    compare([program], 3, 0, compiled=True)


@pytest.mark.parametrize("count", [0, 3, 4, 9])
def test_blocks_leave_no_step_out(count):
    total = repeat(jnp.asarray(count), lambda i, total: 2 * total + i, jnp.asarray(0), block=4)
    assert total == sum(i * 2 ** (count - 1 - i) for i in range(count))


def test_the_step_is_computed_once_for_all_measures():
    def program(p, x):
        def step(x):
            return x * jnp.exp(-p[0] * x[0])

        return repeat(5, lambda i, x: step(x) + jax.jvp(step, (x,), (x,))[1], x)

    run = jax.make_jaxpr(lambda p, x: over_lanes(program, p, x, Tuning("cpu", 8)))
    assert str(run(np.ones(1), np.ones((2, 8)))).count("= exp") == 1


def test_the_exponential_against_numpy():
    x = np.concatenate(
        [np.linspace(-708, 709, 100_001), [0, 1e-300, -800, 800, 1e300, np.nan, np.inf, -np.inf]]
    )
    with precision("float64"), np.errstate(over="ignore"):
        assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=4e-16)
