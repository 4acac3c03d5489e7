"""Avoiding cancellations and holding switches leave any step the function that it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpop.engine.problem import Problem
from jaxpop.engine.reading.cancellations import stabilised
from jaxpop.engine.reading.switches import Piece
from tests.compiler.random_steps import inputs, random_program
from tests.test_written_steps import CATALOGUE, WRITTEN, model_named


def compare(program, arguments):
    def same(found):
        for a, b in zip(found, expected, strict=True):
            size = np.abs(np.nan_to_num(b, posinf=0, neginf=0)).max(initial=0)
            a = np.where(np.isnan(b), b, a)  # a held switch passes over a NaN on its other side
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9 * size + 1e-12)

    arguments = list(map(jnp.asarray, arguments))
    expected = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)
    if stable := stabilised(program, [True] * len(arguments)):
        same(stable(*arguments))
    same((free := Piece(None)).run(program, arguments))
    same(Piece(free.sides).run(program, arguments))
    assert not (free.gaps * free.sides < 0).any()


@pytest.mark.slow
@given(seed=st.integers(0, 10**6))
def test_random_programs(seed):
    shared, cells = inputs(seed, 3)
    with jax.enable_x64():
        compare(
            jax.make_jaxpr(random_program(seed, 3))(shared, cells[..., -1]),
            (shared, cells[..., -1]),
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WRITTEN, *sorted(CATALOGUE)])
def test_written_steps(name):
    dynamics = Problem(model_named(name)).dynamics
    with jax.enable_x64():
        compare(dynamics.step.program, jax.tree.leaves(dynamics.example))


OPERATIONS = [
    *(
        lambda a, b, f=f: f(a)
        for f in (jnp.exp, jnp.cos, jnp.negative, jnp.square, jnp.log, jnp.sqrt)
    ),
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.power),
    lambda a, b: 1 - a,
    lambda a, b: a + 1,
    lambda a, b: a - 1,
    lambda a, b: 2 - 2 * a,
    lambda a, b: b - b * a,
    lambda a, b: a / (a + b),
    lambda a, b: a**-2,
    lambda a, b: a**0,
]


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_random_formulas(first):
    """Made of the operations that the stable forms know, in any order."""
    for seed in range(first, first + 40):
        random = np.random.default_rng(seed)

        def formula(x, y, random=random):
            values = [x, y]
            for _ in range(7):
                operation = OPERATIONS[random.integers(len(OPERATIONS))]
                values.append(operation(values[-1], values[random.integers(len(values))]))
            return values

        with jax.enable_x64():
            arguments = np.array([0.03, 0.4, -0.2, 1.7]), np.float64(0.7)
            compare(jax.make_jaxpr(formula)(*arguments), arguments)
