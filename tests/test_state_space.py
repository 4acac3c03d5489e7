"""The particle filter, profile intervals and likelihood surfaces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpop as jp
from benchmarks.coverage import TRUTH, counted_ricker, fitted, series
from tests.helpers import close
from tests.test_fitting import noisy_ricker_series, ricker


@jp.model(x0=0.0, ranges={"s": (0, np.inf)})
def autoregression(x, key, a=0.7, s=0.5):
    return a * x + s * jax.random.normal(key)


def observed_autoregression(length=60):
    random, x = np.random.default_rng(0), [0.0]
    for _ in range(length - 1):
        x.append(0.7 * x[-1] + random.normal(0, 0.5))
    counts = np.array(x) + random.normal(0, 0.4, length)
    counts[20] = np.nan
    return counts


def kalman(counts, a=0.7, s=0.5, error=0.4, known=False):
    """From x = 0, or else from the first count under a flat prior."""
    mean, variance = (0, 0) if known else (a * counts[0], (a * error) ** 2 + s**2)
    total, means = 0, []
    for count in counts[not known :]:
        if not np.isnan(count):
            total += stats.norm.logpdf(count, mean, np.sqrt(variance + error**2))
            gain = variance / (variance + error**2)
            mean, variance = mean + gain * (count - mean), (1 - gain) * variance
        means.append(mean)
        mean, variance = a * mean, a**2 * variance + s**2
    return total, means


FILTER = dict(method="particle", likelihood="normal", dispersion=0.4)


@pytest.mark.parametrize("x0", [None, pytest.param(0.0, marks=pytest.mark.slow)])
def test_the_likelihood_is_kalman_s(x0):
    counts = observed_autoregression()
    found = jp.fit(autoregression, counts, [], x0=x0, **FILTER)
    exact, means = kalman(counts, known=x0 is not None)
    assert abs(found.log_likelihood - exact) < 3 * found.log_likelihood_error < 0.5
    assert_allclose(found.filtered.values.ravel()[-len(means) :], means, atol=0.05)


@pytest.mark.slow
def test_estimates_intervals_and_surface_are_kalman_s():
    counts = observed_autoregression()
    found = jp.fit(autoregression, counts, interval="profile", **FILTER)
    best = optimize.minimize(lambda u: -kalman(counts, *u)[0], [0.5, 0.5])
    assert (abs(found.estimate - best.x) < 0.25 * found.standard_error).all() and found.converged
    for a in found.interval.sel(parameter="a").values:
        profile = optimize.minimize_scalar(lambda s, a=a: -kalman(counts, a, s)[0], (0.3, 0.6))
        assert_allclose(profile.fun - best.fun, 1.92, atol=0.4)
    over = {"a": [0.4, 0.8], "s": [0.4, 0.7]}
    exact = [[kalman(counts, a, s)[0] for s in over["s"]] for a in over["a"]]
    assert_allclose(
        jp.likelihood_surface(autoregression, found, over).log_likelihood, exact, atol=1.5
    )


@pytest.mark.slow
def test_a_chaotic_population_that_is_counted_with_noise():
    found = fitted(series(0))
    assert found.converged and (abs(found.estimate - TRUTH) < 3 * found.standard_error).all()
    assert ((found.interval[:, 0] < found.estimate) & (found.estimate < found.interval[:, 1])).all()
    assert np.ptp(found.interval.values[0]) < 1 and 0.5 < found.residuals.std() < 1.5
    assert jp.uncertainty(counted_ricker, found, draws=50).probability.sum() == pytest.approx(1)


def test_a_filter_that_collapses_says_so():
    counts = observed_autoregression()
    counts[30] = 15
    with pytest.warns(UserWarning, match="collapses: census 30"):
        jp.fit(autoregression, counts, [], **FILTER)


def test_the_profile_of_a_regression_is_its_t_interval():
    counts = noisy_ricker_series(0)
    x, y = counts[:-1], np.log(counts[1:] / counts[:-1])
    line, found = stats.linregress(x, y), jp.fit(ricker, counts, interval="profile")
    half = stats.t.ppf(0.975, len(x) - 2) * line.intercept_stderr
    close(found.interval.sel(parameter="r"), [line.intercept - half, line.intercept + half], 6)

    r, K = np.linspace(2.5, 2.7, 5), np.linspace(190, 210, 4)
    surface = jp.likelihood_surface(ricker, found, {"r": r, "K": K})
    squares = ((y - r[:, None, None] * (1 - x / K[:, None])) ** 2).sum(-1)
    least = ((y - line.intercept - line.slope * x) ** 2).sum()
    close(surface.deviance, len(x) * np.log(squares / least), 6)
    assert "95% region" in jp.plot.likelihood(surface).get_legend().entries


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ricker, dict(method="particle"), "no noise of its own"),
        (autoregression, {}, "method='particle'"),
        (ricker, dict(dispersion=0.1), "not for method"),
        (autoregression, dict(method="particle", particles=10**9), "particles must be"),
        (autoregression, dict(method="particle", likelihood="poisson", dispersion=1), "leave it"),
        (ricker, dict(interval="profil"), "did you mean 'profile'"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(model, jnp.arange(1, 9), **options)
