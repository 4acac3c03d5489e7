import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, radius


def test_the_cyclic_trap():
    matrix = np.diag([0.6218, 0.598, 0.5666, 0.488, 0.217, 0.725], -1)
    matrix[0, -1] = 705.75
    result = jp.demography(matrix, survival=np.tril(matrix))
    close(result.growth_rate, 1.416025, 6)
    close(result.elasticity, (matrix > 0) / 7)
    close([result.damping_ratio, result.generation_time], [1, 7])
    assert result.irreducible and not result.primitive and "period 7" in result.notes.item()


@given(seed=st.integers(0, 2**31), size=st.integers(2, 6))
def test_against_iteration_and_finite_differences(seed, size):
    matrix = np.random.default_rng(seed).uniform(0.1, 1, (size, size))
    result, power = jp.demography(matrix), np.linalg.matrix_power(matrix, 200)
    close(result.stable_structure, power[:, 0] / power[:, 0].sum())
    close(result.reproductive_value, power[0] / power[0, 0])
    nudge = 1e-6 * np.outer(np.eye(size)[0], np.eye(size)[-1])
    close(result.sensitivity[0, -1], (radius(matrix + nudge) - radius(matrix - nudge)) / 2e-6, 6)
    close(result.elasticity.sum(), 1)


def test_life_history():
    U = np.array([[0, 0], [0.5, 0.8]])
    for f in (2.0, 0.4):  # the second is stationary
        result = jp.demography(U + [[0, f], [0, 0]], survival=U)
        close(result.R0, 2.5 * f)
        close(result.life_expectancy, [3.5, 5])
    close(result.generation_time, 6)  # the mean age of parents: 2 + 0.8 / 0.2
    close(result.damping_ratio, 5)


def test_a_post_reproductive_class():
    result = jp.demography([[1, 2, 0], [1, 0, 0], [0, 0.5, 0]])
    close(result.reproductive_value, [1, 1, 0])
    close(result.stable_structure, np.array([8, 4, 1]) / 13)


@pytest.mark.parametrize(
    ("matrix", "options", "undefined", "reason"),
    [
        (np.eye(2), {}, "stable_structure", "repeated"),
        ([[0.5, 0], [1, 0.5]], {}, "elasticity", "repeated"),
        ([[0, 0], [1, 0]], {}, "sensitivity", "zero"),
        ([[2.0]], {}, "damping_ratio", "no second eigenvalue"),
        ([[1, 1], [1, 0]], {}, "R0", "need the split"),
        ([[0, 1], [1, 1]], dict(fecundity=[[0, 1], [0, 0]]), "R0", "never die"),
        ([[0, 1], [1.5, 0]], dict(fecundity=[[0, 1], [0, 0]]), "life_expectancy", "exceeds 1"),
        (jp.models.lure(response="power"), {}, "growth_rate", "not differentiable"),
        (jp.models.henon(), {}, "growth_rate", "not an equilibrium"),
    ],
)
def test_what_is_undefined_is_nan_with_a_reason(matrix, options, undefined, reason):
    result = jp.demography(matrix, **options)
    assert np.isnan(result[undefined]).all() and reason in result.notes.item()


def test_a_bad_matrix_does_not_spoil_its_stack():
    stack = xr.DataArray(
        [[[0, 8], [0.5, 0]], [[0, np.nan], [1, 0]], [[0, -1], [1, 0]]],
        {"site": list("abc"), "to_stage": ["J", "A"], "from_stage": ["J", "A"]},
    )
    result = jp.demography(stack.transpose("from_stage", "site", "to_stage"))
    assert_allclose(result.growth_rate, [2, np.nan, np.nan])
    close(result.stable_structure.sel(site="a", stage="J"), 0.8)
    assert "missing" in result.notes.values[1] and "negative" in result.notes.values[2]
    with pytest.raises(ValueError, match=r"\[0,1\] is -1"):
        jp.demography(stack[2])


def test_a_model_from_a_matrix_knows_its_split():
    close(
        jp.demography(jp.models.from_matrix([[0, 8], [0.5, 0]]), params={"fecundity_scale": 2}).R0,
        8,
    )


def test_a_long_period_does_not_overflow():
    close(
        jp.periodic_growth_rate([[[0, 80], [0.05, 0]], np.full((2, 2), 50)] * 400).growth_rate,
        (50 * 80.05) ** 0.5,
    )


def test_stochastic_growth_of_matrices_that_commute():
    base = np.array([[1.0, 2.0], [1.0, 0.0]])  # growth rate 2
    for chances in ([0.25, 0.75], [[0.7, 0.1], [0.3, 0.9]]):
        result = jp.stochastic_growth_rate([base, base / 4], chances)
        assert 0 < result.standard_error < 0.003
        assert abs(result.log_growth_rate + 0.5 * np.log(2)) < 4 * result.standard_error
