import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp

R = {"r": [2.0, 3.0]}


@pytest.fixture(autouse=True)
def no_work(no_compiling, request):
    if "float32" not in request.node.name:
        no_compiling()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(over={"rr": [1]}), "Unknown parameter 'rr'.*did you mean 'r'"),
        (dict(params={"B": 1}), "did you mean 'b'"),
        (dict(over={"adult": [1]}), "did you mean 'adults'"),
        (dict(x0=(1, 1, 1)), "x0 has 3 entries but two_age has 2"),
        (dict(x0=(1, np.nan)), "x0 contains NaN"),
        (dict(x0=(1, -1)), "nonnegative"),
        (dict(over={"r": [1, np.nan]}), "Axis 'r' contains NaN"),
        (dict(over={"r": []}), "Axis 'r' is empty"),
        (dict(over={"r": 3}), "put a single value in params"),
        (dict(over={"r": ["a"]}), "real numbers"),
        (dict(over={"r[0]": [1]}), "not one entry of r"),
        (dict(over=[1, 2]), "over must be a dict"),
        (dict(over=R, params={"r": 1}), "both over and params"),
        (dict(params={"r": [1, 2]}), "put it in over"),
        (dict(over={"v": [0.5, 1]}), r"v = 1 is outside its valid range \[0, 1\)"),
        (dict(steps=0), "steps must be a whole number"),
        (dict(transient=1.5), "transient must be a whole number"),
        (dict(exponents=3), "from 1 to 2"),
        (dict(dtype="float16"), "'float64' or 'float32'"),
        (dict(measures=["lyapunof"]), "did you mean 'lyapunov'"),
        (dict(measures=[]), "measures is empty"),
        (dict(over={n: np.linspace(0.1, 0.9, 10**4) for n in "rvb"}), "pass store="),
    ],
)
def test_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        jp.sweep(jp.models.two_age(), **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x: x if x[0] > 0 else -x, r"`if`.*test_bad_input.py, line \d+.*jnp.where"),
        (lambda x: np.exp(x), "NumPy.*jax.numpy"),
        (lambda x: np.array([x[1], x[0]]), "NumPy"),
        (lambda x: (math.exp(x[0]), 1), "`math`"),
        (lambda x: x[0], r"returned shape \(\).*\(2\)"),
        (lambda x: (x[0], x[1], 1), r"returned shape \(3,\)"),
        (lambda x: (x, x), "returned shapes"),
        (lambda x: None, "returned nothing"),
        (lambda x: [b for a, b, c in [x]], "one entry per state"),
    ],
)
def test_steps(step, message):
    for analysis in (jp.sweep, lambda model: jp.simulate(model, 5)):
        with pytest.raises((ValueError, TypeError), match=message):
            analysis(jp.model(step, x0=(1, 1)))


def test_definitions():
    with pytest.raises(ValueError, match="has no default"):
        jp.model(lambda x, r: x, x0=1)
    with pytest.raises(ValueError, match="one name per entry"):
        jp.model(lambda x: x, x0=1, state=("a", "b"))
    with pytest.raises(TypeError, match=r"jp.models.two_age\(\)"):
        jp.sweep(jp.models.two_age)
    with pytest.raises(TypeError, match="jp.model"):
        jp.sweep(lambda x: x)
    with pytest.raises(ValueError, match="'period' would name two things"):
        jp.sweep(jp.model(lambda x, period=1.0: x, x0=1), {"period": [1]})
    with pytest.raises(ValueError, match="GB"):
        jp.simulate(jp.model(lambda x: x, x0=np.ones(500)), 10**9)


@pytest.mark.parametrize("constant", [np.float32(0.1), jnp.array([0.1]), jnp.exp(-1.0)])
def test_a_float32_constant_is_warned_of(constant):
    with pytest.warns(UserWarning, match="float32 constant"):
        jp.simulate(jp.model(lambda x: constant * x, x0=1), 1)
    with pytest.warns(UserWarning, match="float32 constant"):
        jp.simulate(jp.model(lambda x, a=constant: a * x, x0=1), 1)
    jp.simulate(jp.model(lambda x: constant * x, x0=1), 1, dtype="float32")


@pytest.mark.parametrize("name", ["mine.py", "mine.py:step", "mine.py:other"])
def test_a_file_without_the_decorator(name, command, tmp_path):
    (tmp_path / "mine.py").write_text("def step(x, r=3.0):\n    return r * x * (1 - x)\n")
    assert "@jp.model" in command(f"atlas {name} r=1:2:3", fails=True)
