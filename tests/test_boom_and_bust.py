"""Populations whose entries lie hundreds of orders of magnitude apart."""

import decimal
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose
from scipy.stats import sem

import jaxpop as jp
from tests.helpers import labels, radius, reasons

START, SURVIVAL = np.full(10, 0.095), 0.95


@jp.model(x0=START, nonnegative=True)
def leslie(x, r=800.0):
    return jnp.concatenate([(r * x[1:].sum() * jnp.exp(-x.sum()))[None], SURVIVAL * x[:-1]])


@jp.model(x0=START, logarithmic=True)
def leslie_in_logs(y, r=800.0):
    births = jnp.log(r) + logsumexp(y[1:]) - jnp.exp(y).sum()
    return jnp.concatenate([births[None], np.log(SURVIVAL) + y[:-1]])


@jp.model(x0=0.5, logarithmic=True)
def ricker_in_logs(y, r=8.0):
    return y + r * (1 - jnp.exp(y))


@jp.model(x0={"a": 0.5, "b": 0.5}, logarithmic=True)
def rivals_in_logs(y, r=1.5, pressure=1.5):
    a, b = jnp.exp(y["a"]), jnp.exp(y["b"])
    return {"a": y["a"] + r * (1 - a), "b": y["b"] + 0.2 * (1 - b - pressure * a)}


def relative_length(v, x):
    return sum(map(abs, v)) / sum(x)


def length_with_a_floor(v, x):
    """As a logarithmic model measures it. Over a finite run, a crash at either end shifts the
    exponent by the ratio of two such lengths, so the same one must be compared."""
    floor = Decimal(-100).exp()
    sizes = [n if n > floor else floor / (1 + (floor / n).ln()) ** 2 for n in x]
    return max(abs(entry) / n * size for entry, n, size in zip(v, x, sizes, strict=True))


def top_exponent_in_decimals(r, transient, steps, first=0.095, length=relative_length):
    """In 60 digits, with no underflow."""
    with decimal.localcontext(prec=60):
        s, x, v = Decimal(SURVIVAL), list(map(Decimal, [first, *START[1:]])), [Decimal(1)] * 10
        lengths = []
        for t in range(transient + steps + 1):
            if t in (transient, transient + steps):
                lengths.append(length(v, x).ln())
            adults, rate = sum(x[1:]), r * (-sum(x)).exp()
            v = [rate * (sum(v[1:]) - adults * sum(v)), *(s * entry for entry in v[:-1])]
            x = [rate * adults, *(s * entry for entry in x[:-1])]
        return float(lengths[1] - lengths[0]) / steps


def equilibrium_exponent(r):
    shape = SURVIVAL ** np.arange(10)
    total = np.log(r * shape[1:].sum())
    matrix = np.diag(np.full(9, SURVIVAL), -1)
    matrix[0] = (np.arange(10) > 0) / shape[1:].sum() - total / shape.sum()
    return np.log(radius(matrix))


@pytest.mark.slow
def test_the_top_exponent_of_a_leslie_model_that_crashes():
    # Each orbit is chaotic until, at a time that rounding decides, it finds a stable equilibrium.
    # So one run of 2,048 steps has no right value, and the means of many are compared.
    starts = {"r": [800, 1637, 6000], "x[0]": 0.095 + 1e-9 * np.arange(64)}
    run = dict(
        transient=512, steps=2048, early_exit=False, measures=["lyapunov", "reason"], exponents=2
    )
    plain, logs = (jp.sweep(model, starts, **run) for model in (leslie, leslie_in_logs))
    lost = plain.sel(r=6000)
    assert lost.lyapunov.isnull().all() and set(reasons(lost)) == {"underflow"}
    for r, results in ((800, (plain, logs)), (1637, (plain, logs)), (6000, (logs,))):
        length = length_with_a_floor if r == 6000 else relative_length
        exact = [top_exponent_in_decimals(r, 512, 2048, x, length) for x in starts["x[0]"]]
        for result in results:
            top = result.lyapunov.sel(r=r, exponent=0).values
            assert abs(top.mean() - np.mean(exact)) < 3 * np.hypot(sem(top), sem(exact))
            assert top.std() < 2 * np.std(exact)
    assert_allclose([equilibrium_exponent(r) for r in (800, 1637)], [-0.028, -0.010], atol=1e-3)
    for result in (plain, logs):
        assert_allclose(result.lyapunov.sel(r=800, exponent=0).min(), -0.028, atol=0.002)

    # Over these few steps rounding has not yet parted the orbits.
    short = jp.sweep(leslie, {"r": [800, 1637]}, **run | dict(transient=64, steps=128))
    exact = [top_exponent_in_decimals(r, 64, 128) for r in (800, 1637)]
    assert (abs(short.lyapunov[:, 0] - exact) < short.lyapunov_error[:, 0]).all()


@pytest.mark.slow
def test_the_ricker_map_in_logs():
    result = jp.sweep(ricker_in_logs, {"r": [-0.5, 1.5, 2.3, 8]}, steps=400_000)
    assert labels(result) == ["extinct", "equilibrium", "periodic", "chaotic"]
    assert_allclose(result.lyapunov[:2, 0], [-0.5, np.log(0.5)], atol=1e-9)
    # The logs neither rise nor fall in the long run, so the mean is the carrying capacity.
    assert_allclose(result["mean"][1:, 0], 1, atol=0.005)
    assert result.minimum[3] == 0 and 130 < result.maximum[3] <= np.exp(7) / 8
    y, growth = np.log(0.5), 0.0
    for _ in range(400_000):
        growth, y = growth + np.log(abs(1 - 8 * np.exp(y))), y + 8 * (1 - np.exp(y))
    assert_allclose(result.lyapunov[3], growth / 400_000, atol=0.01)


def test_results_are_in_natural_units():
    expected = [1e-200 * np.exp(8 * t) for t in range(3)]
    assert_allclose(jp.simulate(ricker_in_logs, 2, x0=1e-200)[:, 0], expected, rtol=1e-10)
    assert_allclose(ricker_in_logs(0.5, r=2.0), 0.5 * np.e, rtol=1e-6)
    assert ricker_in_logs(0.0) == 0
    last = jp.Measure("last", lambda s: 0.0, lambda _, s: s.next[0], lambda value, s: value)
    run = dict(measures=["minimum", last], transient=0, steps=2)
    result = jp.sweep(ricker_in_logs, {"x": [1e-200]}, **run)
    assert_allclose([result.minimum.item(), result["last"].item()], expected[::2], rtol=1e-10)


@pytest.mark.slow
def test_a_species_that_dies_out_has_its_rate_of_decline_as_an_exponent():
    result = jp.sweep(rivals_in_logs, {"r": [1.5, 3.0]})
    assert labels(result) == ["equilibrium", "chaotic"]
    assert_allclose(result.lyapunov[0], [-0.1, np.log(0.5)], atol=1e-7)
    assert_allclose(result.lyapunov[1, 1], -0.1, atol=2e-3)
    found = jp.invasion(rivals_in_logs, {"r": [1.5, 8.0]}, absent="b", steps=40_000)
    assert_allclose(found.invasion_rate, -0.1, atol=2e-3)
    points = jp.equilibria(rivals_in_logs, params={"pressure": 0.5}).point.dropna("solution")
    assert sorted(points.values.round(9).tolist()) == [[0, 0], [0, 1], [1, 0], [1, 0.5]]


def test_bad_logarithmic_models():
    with pytest.raises(ValueError, match="natural units"):
        jp.model(lambda y: y, x0=-1.0, logarithmic=True)
    with pytest.raises(ValueError, match="no log"):
        jp.model(lambda y: y, x0=1.0, logarithmic=True, angles={"x": 1})
