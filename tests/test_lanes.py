"""`over_lanes` must agree with `jax.vmap`, whatever a step function is written with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxpop.engine.lanes import over_lanes
from jaxpop.engine.lanes.exponential import exp
from numpy.testing import assert_allclose

from jaxpop.engine.devices import precision
from jaxpop.engine.iterate import repeat
from jaxpop.engine.solve.linalg import orthonormalise

MATRIX = np.array([[0, 1.0, 2], [0.5, 0, 0], [0, 0.25, 0]])


def moves(p, x):
    parts = [jnp.roll(x, 1), x[::-1], jnp.pad(x[:-1], (1, 0)), x[np.array([2, 0, 0])]]
    return jnp.concatenate([*parts, jnp.tile(x, 2), jnp.diag(x).T.ravel(), *jnp.split(x, [1])])


def updates(p, x):
    repeated = x.at[np.array([0, 0])].add(x[1:])
    return x.at[0].set(p[1]).at[1:].add(x[:-1]).at[2].multiply(3.0) + repeated


def products(p, x):
    return MATRIX @ x + x @ jnp.outer(p, x) + jnp.cumsum(x) * jnp.cumprod(x)[::-1] + x.prod()


def functions(p, x):
    smooth = jax.nn.sigmoid(x) + jnp.log1p(x) + x**p + jnp.tanh(x) + jnp.sin(x) % 0.3 + jnp.sqrt(x)
    return smooth + jnp.clip(x, 0.2, 0.7) + jax.nn.relu(x - 0.5) + jax.scipy.special.erf(x)


def control(p, x):
    y = jax.lax.cond(x[0] > 0.5, lambda: x, lambda: -x)
    y = jax.lax.scan(lambda y, a: (y * a, None), y, p)[0]
    return jax.lax.while_loop(lambda y: jnp.abs(y).sum() < 5, lambda y: 2 * y, y)


def library(p, x):
    solved = jnp.linalg.solve(MATRIX + jnp.diag(x), x)
    return jnp.sort(x) + solved + x[jnp.argmax(x)] + jnp.interp(x, np.arange(3.0), p)


def blocks(p, x):
    return repeat((11 * x[0]).astype(int), lambda i, y: y * 0.9 + p[i % 3], x, block=4)


def derivative(p, x):
    return jax.jacfwd(lambda x: functions(p, products(p, x) / 20))(x)


def repeats(p, x):
    """The same equations in two loops and after them, and a shared sum."""
    once = repeat((3 * x[0]).astype(int), lambda i, y: y * jnp.sin(x), x)
    return repeat((3 * x[1]).astype(int), lambda i, y: y + jnp.sin(x), once) * jnp.sin(x) * (p @ p)


def ignores_its_arguments(p, x):
    return repeat(5, lambda i, y: y + 1.0, x)[:1] * 0 + 2


@pytest.mark.parametrize("form", ["split", "written out", "whole"])
@pytest.mark.parametrize(
    "program",
    [
        moves,
        updates,
        products,
        functions,
        control,
        library,
        blocks,
        derivative,
        repeats,
        ignores_its_arguments,
    ],
)
def test_agrees_with_vmap(program, form):
    options = dict(split=form == "split", written_out=form == "written out", native=True)
    rng = np.random.default_rng(0)
    shared, cells = rng.uniform(0.5, 1.5, 3), rng.uniform(0.1, 1, (3, 16))
    with precision("float64"):
        result = jax.jit(lambda p, x: over_lanes(program, p, x, **options))(shared, cells)
        expected = jax.jit(jax.vmap(program, (None, -1), -1))(shared, cells)
    assert_allclose(result, expected, rtol=1e-12)


@pytest.mark.parametrize("count", [0, 3, 4, 9])
def test_blocks_leave_no_step_out(count):
    total = repeat(jnp.asarray(count), lambda i, total: 2 * total + i, jnp.asarray(0), block=4)
    assert total == sum(i * 2 ** (count - 1 - i) for i in range(count))


def test_the_step_is_computed_once_for_all_measures():
    def program(p, x):
        def step(x):
            return x * jnp.exp(-p[0] * x[0])

        return repeat(5, lambda i, x: step(x) + jax.jvp(step, (x,), (x,))[1], x)

    run = jax.make_jaxpr(lambda p, x: over_lanes(program, p, x, split=True, native=False))
    assert str(run(np.ones(1), np.ones((2, 8)))).count("= exp") == 1


def test_the_exponential_against_numpy():
    x = np.concatenate(
        [np.linspace(-708, 709, 100_001), [0, 1e-300, -800, 800, np.nan, np.inf, -np.inf]]
    )
    with precision("float64"), np.errstate(over="ignore"):
        assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=4e-16)


@pytest.mark.parametrize("pairwise", [True, False])
def test_gram_schmidt_against_lapack(pairwise):
    rows = np.random.default_rng(0).normal(size=(7, 9))
    q, r = np.linalg.qr(rows.T)
    with precision("float64"):
        units, lengths, _ = jax.jit(lambda rows: orthonormalise(rows, pairwise=pairwise))(rows)
    assert_allclose(lengths, np.abs(np.diag(r)), rtol=1e-12)
    assert_allclose(units, (q * np.sign(np.diag(r))).T, atol=1e-12)
