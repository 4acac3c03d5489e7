import io
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpop as jp
from tests.helpers import close

ricker, lpa = jp.models.ricker(), jp.models.lpa()


def noisy_ricker_series(seed, length=80, r=2.6, K=200.0, noise=None):
    rng, series = np.random.default_rng(seed), [50.0]
    for _ in range(length - 1):
        mean = series[-1] * np.exp(r * (1 - series[-1] / K))
        series.append(noise(rng, mean) if noise else mean * rng.lognormal(0, 0.1))
    return np.array(series)


def lpa_series(seed, length=80, sigma=0.1):
    rng, states = np.random.default_rng(seed), [np.array([250.0, 5, 100])]
    for _ in range(length - 1):
        L, P, A = states[-1]
        mean = [
            6.598 * A * np.exp(-0.01209 * L - 0.01155 * A),
            0.7945 * L,
            P * np.exp(-0.35 * A) + 0.04 * A,
        ]
        states.append(mean * rng.lognormal(0, sigma, 3))
    return np.array(states)


def test_a_ricker_fit_is_the_closed_form_regression():
    series = noisy_ricker_series(0)
    x, y = series[:-1], np.log(series[1:] / series[:-1])
    line = stats.linregress(x, y)
    found = jp.fit(ricker, series)  # from K = 1, two hundred times too small
    close(found.estimate, [line.intercept, -line.intercept / line.slope], 7)
    half = stats.t.ppf(0.975, len(x) - 2) * line.intercept_stderr
    close(found.interval.sel(parameter="r"), [line.intercept - half, line.intercept + half], 6)
    errors = y - line.intercept - line.slope * x
    log_likelihood = stats.lognorm.logpdf(
        x * np.exp(y), errors.std(), scale=x * np.exp(y - errors)
    ).sum()
    close([found.log_likelihood, found.aic], [log_likelihood, 6 - 2 * log_likelihood], 7)
    assert found.converged and found.residuals.count() == len(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "noise", "density"),
    [
        ("poisson", lambda rng, m: rng.poisson(m), lambda y, m, _: stats.poisson.logpmf(y, m)),
        (
            "negative_binomial",
            lambda rng, m: rng.negative_binomial(30, 30 / (30 + m)),
            lambda y, m, k: stats.nbinom.logpmf(y, k, k / (k + m)),
        ),
        (
            "sqrt_normal",
            lambda rng, m: rng.normal(m**0.5, 0.5) ** 2,
            lambda y, m, s: stats.norm.logpdf(y**0.5, m**0.5, s) - np.log(2 * y**0.5),
        ),
    ],
)
def test_likelihoods_against_scipy(likelihood, noise, density):
    series = noisy_ricker_series(1, r=2.2, noise=noise).astype(float)
    found = jp.fit(ricker, series, likelihood=likelihood, params={"K": 100})

    def loss(u):
        return -density(
            series[1:], series[:-1] * np.exp(u[0] * (1 - series[:-1] / u[1])), np.exp(u[2])
        ).sum()

    best = optimize.minimize(
        loss, [2, 190, 1], method="Nelder-Mead", options=dict(xatol=1e-7, fatol=1e-9, maxiter=5000)
    )
    close([*found.estimate.values, found.log_likelihood], [*best.x[:2], -best.fun], 4)


@pytest.mark.slow
def test_chaotic_lpa_is_recovered():
    found = jp.fit(lpa, lpa_series(0, sigma=0.02), params={"b": 3, "c_pa": 0.1, "mu_a": 0.5})
    truth = np.array(list(lpa.params.values()))
    assert (np.abs(found.estimate - truth) < 4 * found.standard_error).all()
    assert_allclose(found.estimate, truth, rtol=0.05)


@pytest.mark.slow
def test_intervals_cover():
    truth = np.array(list(lpa.params.values()))
    intervals = np.array([jp.fit(lpa, lpa_series(seed), starts=8).interval for seed in range(200)])
    covered = ((intervals[..., 0] < truth) & (truth < intervals[..., 1])).mean(0)
    print("coverage", covered)
    assert ((covered >= 0.9) & (covered <= 0.99)).all()


@pytest.mark.slow
def test_multiple_shooting_recovers_a_chaotic_model_from_its_total():
    model = jp.models.two_age()
    total = jp.simulate(model, 119, transient=500, params={"r": 33}).sum("state").values
    noisy = total * np.random.default_rng(0).lognormal(0, 0.03, 120)
    found = jp.fit(model, noisy, ["r", "v"], observe="total", params={"r": 20, "v": 0.3})
    assert "multiple shooting" in found.method and found.converged
    assert (np.abs(found.estimate - [33, 0.1]) < 4 * found.standard_error).all()
    assert_allclose(found.estimate, [33, 0.1], rtol=0.1)


@pytest.mark.slow
def test_parameters_that_act_only_together_are_not_identifiable():
    model = jp.model(lambda x, a=1.0, b=1.0, K=100.0: ricker(x, r=a * b, K=K), x0=1.0)
    with pytest.warns(UserWarning, match="a and b cannot be told apart"):
        found = jp.fit(model, noisy_ricker_series(0), {"a": (0, 9), "b": (0, 9), "K": None})
    assert found.identifiable.values.tolist() == [False, False, True]
    least = jp.fit(ricker, noisy_ricker_series(0)).interval[0, 0] / 9  # where b is at its limit
    assert_allclose(found.interval[0], [least, 9], rtol=1e-3)
    assert np.isnan(found.standard_error[0])


@pytest.mark.slow
def test_uncertainty_uses_the_model_as_it_was_fitted():
    def step(x, r=1.0, K=100.0, doubled=False):
        return ricker(x, r=2 * r if doubled else r, K=K)

    model = jp.model(step, x0=50.0)
    found = jp.fit(model, noisy_ricker_series(3, r=2.3), params={"doubled": True}, starts=4)
    assert jp.uncertainty(model, found, draws=100).probability.sel(outcome="periodic") > 0.9
    with pytest.raises(ValueError, match="not the step that was fitted"):
        jp.uncertainty(jp.model(lambda x, r=1.0, K=1.0, doubled=False: r * x / K, x0=1.0), found)


def test_uncertainty_is_carried_to_regimes_and_onto_the_atlas():
    found = jp.fit(ricker, noisy_ricker_series(3, r=2.0))
    spread = jp.uncertainty(ricker, found, draws=4000)
    r, error = found.estimate[0].item(), found.standard_error[0].item()
    assert_allclose(
        spread.probability.sel(outcome="equilibrium"), stats.norm.cdf(2, r, error), atol=0.03
    )
    assert spread.lyapunov_interval[0] < spread.lyapunov_interval[1] <= 0
    ax = jp.plot.regimes(jp.sweep(ricker, {"K": [150, 200, 250], "r": [1.5, 2, 2.5]}))
    outline = jp.plot.confidence_region(found, ax).lines[0].get_xydata()
    assert_allclose(np.ptp(outline[:, 1]) / 2, stats.chi2.ppf(0.95, 2) ** 0.5 * error, rtol=1e-3)
    jp.plot.fit(found).savefig(io.BytesIO(), dpi=20)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (ricker, [5, 0, 3, 4, 5], {}, "zero has no logarithm"),
        (ricker, [5, 1.5, 3, 4, 5], dict(likelihood="poisson"), "whole counts"),
        (ricker, [5, 4], {}, "too few"),
        (ricker, [5, -1, 3, 4], {}, "negative"),
        (ricker, [1] * 9, dict(free=["k"]), "did you mean 'K'"),
        (ricker, [1] * 9, dict(free={"K": (-1, 5)}), "outside its valid range"),
        (lpa, [1] * 30, {}, "say what each counts"),
    ],
)
def test_bad_input(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        jp.fit(model, data, **options)


def test_the_command(command):
    Path("n.csv").write_text(
        "year,count\n" + "".join(f"{t},{n}\n" for t, n in enumerate(noisy_ricker_series(0)))
    )
    printed = command("fit ricker n.csv K=150:250:3 r=2:3:3")
    assert "periodic" in printed and "AIC" in printed and Path("fit-atlas.png").exists()
