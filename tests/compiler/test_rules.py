"""The compiler must agree with JAX, whatever a step function is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxpop.compiler import llvm
from jaxpop.compiler.rules import RULES
from jaxpop.compiler.translation import translate
from jaxpop.engine.devices import precision
from jaxpop.engine.identity import primitives_of
from jaxpop.engine.iterate import repeat, when
from tests.compiler.random_steps import OPERATIONS, check, compare, composed, inputs
from tests.compiler.running import compiled


def alone(number):
    return composed([number], 3, np.random.default_rng(number))


@settings(max_examples=30)
@given(seed=st.integers(0, 2**31))
def test_random_steps_agree_with_jax(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, len(OPERATIONS), 16))
def test_each_operation_agrees_with_jax_held_and_in_memory(first):
    for number in range(len(OPERATIONS))[first : first + 16]:
        for held in (64, 2):
            compare(alone(number), 3, number, held=held)


def test_every_rule_is_met_by_the_random_steps():
    shared, cells = inputs(0, 3)
    with precision("float64"):
        traces = (jax.make_jaxpr(alone(i))(shared, cells[..., 0]) for i in range(len(OPERATIONS)))
        met = set().union(*map(primitives_of, traces))
    of_noise = {name for name in RULES if name.startswith(("random_", "threefry", "iota_2"))}
    of_some_versions = {"one_minus_square", "empty", "empty2", "closed_call", "eval_jaxpr"}
    of_some_versions |= {"lt_to", "le_to", "polynomial", "fma", "fmuladd", "log2", "sinpi", "cospi"}
    of_some_versions |= {"stack", "unstack"}
    assert RULES.keys() - met - of_noise - of_some_versions == {"external", "custom_vjp_call"}


INDEX = st.sampled_from(
    [0, -1, slice(None), slice(1, None), slice(None, None, 2), np.array([2, 0]), np.array([1, 2])]
)


@settings(max_examples=40)
@given(
    index=st.tuples(INDEX, INDEX, INDEX),
    how=st.sampled_from(["get", "set", "add", "multiply"]),
    held=st.sampled_from([4, 64]),
)
def test_indexing_agrees_with_numpy(index, how, held):
    cells = np.random.default_rng(0).normal(size=(3, 4, 5, 4))

    def program(_, x):
        return x.at[index].get() if how == "get" else getattr(x.at[index], how)((x * x)[index])

    def by_numpy(x):
        x, values = x.copy(), (x * x)[index]
        if how == "get":
            return x[index]
        x[index] = values if how == "set" else getattr(np, how)(x[index], values)
        return x

    with precision("float64"):
        found = compiled(program, (), cells[..., 0], 4, held)((), cells)
    assert_allclose(found, np.stack([by_numpy(cells[..., i]) for i in range(4)], -1), rtol=1e-13)


@pytest.mark.parametrize("dtype", ["int8", "int32", "uint32", "int64"])
def test_integers_at_their_limits_are_as_in_jax(dtype):
    limits = np.iinfo(dtype)
    values = np.array(
        [0, 1, 2, 7, 31, 64, limits.max, limits.min] + [-1, -7] * (limits.min < 0), dtype
    )
    reals = np.resize([np.nan, np.inf, -np.inf, 1e30, -1e30, -0.9, 127.5, 2.0**31], len(values))
    cells = [np.resize(a, 104) for a in (*np.meshgrid(values, values), reals)]
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic

    def program(_, cell):
        pairs = [f(*cell[:2]) for f in (lax.div, lax.rem, lax.mul, lax.max, *shifts)]
        return jnp.stack([*pairs, cell[2].astype(dtype)])

    with precision("float64"):
        found = compiled(program, (), [a[0] for a in cells])((), cells)
        assert_array_equal(found, jax.vmap(program, (None, 0), -1)((), cells))


def count(x):
    return (11 * x).astype(int)


def blocks(p, cell):
    return repeat(count(cell[1, 0]), lambda i, y: y * 0.9 + p[i % 3], cell[1], block=4)


def repeats(p, cell):
    """The same equations in two loops and after them, and a shared sum."""
    x = cell[1]
    once = repeat(count(x[0]), lambda i, y: y * jnp.sin(x), x)
    return repeat(count(x[1]), lambda i, y: y + jnp.sin(x), once) * jnp.sin(x) * (p @ p)


def swaps(p, cell):
    """Carries that read one another, and themselves at other places."""
    x = cell[1]
    return sum(
        repeat(count(x[0]), lambda i, c: (c[1][::-1], c[0] * p, c[2][::-1] + 1), (x, x * x, x))
    )


def updates_in_nested_loops(p, cell):
    """Cells that have left a loop, and arrays that are read again, must not be overwritten."""
    x = jnp.tile(cell[1], 2) + 1

    def outer(i, y):
        return repeat(count(cell[1, i % 3]), lambda j, z: z.at[(i + j) % 6].add(y[j % 6] / 8), y)

    changed = repeat(count(cell[1, 2]), outer, x)
    return (changed + x.at[count(x[0]) % 6].set(0) + x)[::2]


def counter_after_its_loop(p, cell):
    steps, x = lax.while_loop(
        lambda c: c[1].sum() < 20, lambda c: (c[0] + 1, 1.3 * c[1]), (0, cell[1])
    )
    return x * steps


def branches_in_a_loop(p, cell):
    def step(i, x):
        x = lax.cond(x[0] > x[1], lambda: x.at[i % 3].mul(0.5), lambda: x[::-1] + p)
        return when(x[2] > 1, jnp.sqrt, x, x)

    return repeat(count(cell[1, 0]), step, cell[1])


def ignores_its_arguments(p, cell):
    return repeat(5, lambda i, y: y + 1.0, cell[1]) * 0 + 2


@pytest.mark.parametrize("held", [2, 64])
@pytest.mark.parametrize(
    "program",
    [
        blocks,
        repeats,
        swaps,
        updates_in_nested_loops,
        counter_after_its_loop,
        branches_in_a_loop,
        ignores_its_arguments,
    ],
)
def test_loops_that_cells_leave_at_different_times(program, held):
    compare(program, 3, 0, held=held)


@pytest.mark.parametrize("count", [0, 3, 4, 9])
def test_blocks_leave_no_step_out(count):
    total = repeat(jnp.asarray(count), lambda i, total: 2 * total + i, jnp.asarray(0), block=4)
    assert total == sum(i * 2 ** (count - 1 - i) for i in range(count))


def text_of(function, *cell):
    with precision("float64"):
        return llvm.written(translate(jax.make_jaxpr(function)(*cell), 0, 32), 4, 8).module


def test_the_step_is_computed_once_for_all_measures():
    def step(x):
        return x * jnp.sqrt(x[0])

    def program(x, steps):
        return repeat(steps, lambda i, x: step(x) + jax.jvp(step, (x,), (x,))[1], x)

    assert text_of(program, np.ones(2), 5).count("call <4 x double> @llvm.sqrt") == 1


def test_the_code_of_large_arrays_does_not_grow_with_them():
    def lines(size):
        return text_of(lambda a: jnp.tanh(a @ a.T).sum(0), np.eye(size)).count("\n")

    assert lines(400) == lines(50)
