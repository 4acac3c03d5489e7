"""The elementary functions against mpmath, and against JAX where they are not numbers."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from mpmath import mp

from jaxpop.engine.devices import precision
from tests.compiler import polynomials
from tests.compiler.running import compiled

DTYPES = ["float64", "float32"]
UNARY = {
    "exp": mp.exp,
    "expm1": mp.expm1,
    "log": mp.log,
    "log1p": mp.log1p,
    "sin": mp.sin,
    "cos": mp.cos,
    "tan": mp.tan,
    "tanh": mp.tanh,
    "logistic": lambda x: 1 / (1 + mp.exp(-x)),
    "atan": mp.atan,
    "erf": mp.erf,
    "erf_inv": mp.erfinv,
    "exp2": lambda x: 2**x,
}
RARER = {
    name: getattr(mp, name) for name in "acos acosh asin asinh atanh cosh erfc sinh".split()
} | {
    "cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x)),
    "lgamma": lambda x: mp.loggamma(x).real,
}
BINARY = {"atan2": mp.atan2, "rem": lambda x, y: mp.sign(x) * mp.fmod(abs(x), abs(y))}


def run(name, *arguments):
    count = len(arguments[0])
    cells = np.pad(arguments, [(0, 0), (0, -count % 8)], "edge")
    with precision(cells.dtype):
        function = compiled(lambda _, cell: getattr(lax, name)(*cell), (), cells[:, 0])
    return function((), cells)[:count]


def scattered(dtype, count, seed=0):
    """Over every binade, over the usual sizes, and where a function is hardest."""
    random, limits = np.random.default_rng(seed), np.finfo(dtype)
    ends = np.log([limits.max, limits.tiny], dtype=float)
    parts = [
        2 ** random.uniform(limits.minexp, limits.maxexp - 0.01, count),
        2 ** random.uniform(-8, 32, count),
        random.uniform(0, 1, count),
        random.uniform(0, 7, count),
        random.uniform(0, ends[0], count),
        1 + random.choice([-1, 1], count) * 2 ** random.uniform(-limits.nmant, 0, count),
        np.pi / 2 * np.round(2 ** random.uniform(0, 31, count)),
        np.abs(random.choice(ends, count)) * (1 + limits.eps * random.integers(-4, 5, count)),
    ]
    return (np.concatenate(parts) * random.choice([-1, 1], 8 * count)).astype(dtype)


def ulps(found, exact):
    """A number beyond the normal range must be as good as zero, or infinite."""
    limits = np.finfo(found.dtype)
    if abs(exact) < float(limits.tiny):
        return 0 if abs(found) <= limits.tiny * (1 + 4 * limits.eps) else np.inf
    if np.isinf(found):
        return 0 if exact * np.sign(float(found)) > float(limits.max) else np.inf
    return float(
        abs(mp.mpf(float(found)) - exact) / mp.ldexp(1, mp.frexp(exact)[1] - 1 - limits.nmant)
    )


def worst(name, reference, *arguments):
    with mp.workprec(2200 if name == "rem" else 120):
        errors = [
            ulps(found, reference(*map(mp.mpf, map(float, given))))
            for found, *given in zip(run(name, *arguments), *arguments, strict=True)
        ]
    place = np.argmax(errors)  # NaN comes first
    return errors[place], [a[place] for a in arguments]


@pytest.mark.parametrize("count", [100, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_within_four_ulp(name, dtype, count):
    x = scattered(dtype, count)
    inside = {"log": x > 0, "log1p": x > -1, "erf_inv": abs(x) < 1}
    x = x[inside.get(name, abs(x) < (1e30 if name.startswith(("e", "logi", "tanh")) else np.inf))]
    others = [np.random.default_rng(1).permutation(x)] if name in BINARY else []
    error, where = worst(name, (UNARY | BINARY)[name], x, *others)
    assert error <= 4, where


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", RARER)
def test_the_rarer_functions_are_within_a_hundred_ulp(name, dtype):
    x = scattered(dtype, 100)
    inside = dict.fromkeys(("acos", "asin", "atanh"), abs(x) < 1) | {"acosh": x >= 1}
    inside |= dict.fromkeys(("cosh", "sinh", "erfc"), abs(x) < 1e4)
    if name == "lgamma":  # beside its zeros, only the absolute error is small
        near = x[(abs(x) < 20) & ((x > 0) | (x % 1 != 0))]
        exact = [float(RARER[name](float(value))) for value in near]
        np.testing.assert_allclose(run(name, near), exact, *[100 * np.finfo(dtype).eps] * 2)
        inside[name] = (x > 20) | ((x < -1000) & (x % 1 != 0))
    error, where = worst(name, RARER[name], x[inside.get(name, x == x)])
    assert error <= 100, where


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_power_is_within_four_ulp_or_the_effect_of_one_in_the_exponent(dtype):
    x, limits = np.abs(scattered(dtype, 400)), np.finfo(dtype)
    x = x[x != 1]
    logs = np.random.default_rng(1).choice(scattered(dtype, 400, 2), len(x))
    y = (np.fmod(logs, 1.1 * np.log(limits.max)) / np.log(x, dtype=float)).astype(dtype)
    with mp.workprec(120):
        for found, base, exponent in zip(run("pow", x, y), x, y, strict=True):
            exact, *beside = (
                mp.mpf(float(base)) ** float(np.nextafter(exponent, exponent + way, dtype=dtype))
                for way in (0, np.inf, -np.inf)
            )
            high = max(beside) if max(beside) <= float(limits.max) else np.inf
            assert ulps(found, exact) <= 4 or min(beside) <= float(found) <= high, (base, exponent)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "name", [*UNARY, *RARER, *BINARY, "pow", "nextafter", "sqrt", "rsqrt", "digamma"]
)
def test_zeros_infinities_nan_and_negative_bases_are_as_in_jax(name, dtype):
    special = [0, 1, 2, 3, 0.5, 2.5, np.inf, np.nan] + [1e30] * (name in ("pow", "exp", "expm1"))
    values = itertools.product(
        [*special, *np.negative(special, dtype=float)],
        repeat=1 + (name in (*BINARY, "pow", "nextafter")),
    )
    arguments = np.array(list(values), dtype).T
    if name == "digamma":  # at whose pole the versions of JAX differ
        arguments = arguments[:, arguments[0] != 0]
    with precision(dtype):
        expected = np.asarray(getattr(lax, name)(*map(jnp.asarray, arguments)))
    if name == "lgamma":  # JAX misses the log of 0! by a rounding
        expected = np.where(arguments[0] == 1, 0, expected)
    found = run(name, *arguments)
    np.testing.assert_allclose(found, expected, rtol=300 * np.finfo(dtype).eps)
    assert (np.signbit(found) == np.signbit(expected))[expected == 0].all()


@pytest.mark.parametrize(
    ("dtype", "partitionable"),
    [("float64", True), pytest.param("float32", False, marks=pytest.mark.slow)],
)
def test_a_seed_keeps_its_noise(dtype, partitionable):
    def draws(_, words):
        key = jax.random.fold_in(jax.random.wrap_key_data(words), words[0] % 7)
        first, second, third = jax.random.split(key, 3)
        return {
            "bits": jax.random.bits(first, (2, 3)),
            "many bits": jax.vmap(jax.random.bits)(jax.random.split(second, 41)),
            "uniform": jax.random.uniform(second, (3,)),
            "whole": jax.random.randint(third, (2,), -5, 1000),
            "shuffled": jax.random.permutation(first, 5),
            "seeded": jax.random.key_data(jax.random.key(words[1])),
            "few": jax.random.poisson(third, 0.5, (2,)),
            "no counts": jax.random.poisson(third, np.array([0, -1, np.nan])),
            "counts": jax.random.poisson(third, 40.0, (2,)),
            "close: normal": jax.random.normal(first, (3,)),
            "close: gamma": jax.random.gamma(second, np.array([0.4, 7], dtype)),
            "close: beta": jax.random.beta(first, np.array([0.4, 7], dtype), 2.0),
            "close: each key": jax.vmap(jax.random.gamma, (0, None))(jax.random.split(key), 3.0),
            "survivors": jax.random.binomial(third, 90, np.array([0.02, 0.4], dtype)),
        }

    words = np.random.default_rng(0).integers(2**32, size=(2, 64), dtype=np.uint32)
    with precision(dtype), jax.threefry_partitionable(partitionable):
        found = compiled(draws, (), words[:, 0])((), words)
        expected = jax.jit(jax.vmap(draws, (None, -1), -1))((), words)
    for name in expected:
        if name.startswith("close"):
            np.testing.assert_allclose(found[name], expected[name], 1e3 * np.finfo(dtype).eps)
        else:
            np.testing.assert_array_equal(found[name], expected[name], name)


@pytest.mark.slow
def test_the_polynomials_are_those_that_the_script_fits():
    assert json.loads(polynomials.FILE.read_text()) == polynomials.everything()
