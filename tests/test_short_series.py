"""Fits to few counts, with gaps, ridges and bounds. Ricker's is a regression, so much is exact."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpop as jp
from benchmarks import short_series
from jaxpop.fitting.matching import matched
from tests.helpers import close

ricker = jp.models.ricker()
DECLINING = np.array([900, 650, 600, 450, 440, 340, 330, 270, 265, 220.0])
GROWING = np.array([40, 38, 42, 41, 46, 47, 54, 56, 66, 75.0])
YEARS = [2000, 2002, 2004, *range(2006, 2012), 2013, 2015]
GAPPY = pd.Series([20, 45, 90, 150, 170, 160, 175, 165, 172, 260, 330.0], YEARS)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return jp.fit(*arguments, **options)


def lines_that_fit(counts):
    """Draws of a and b in growth = a + b * count, from the regression's t, where K is positive."""
    design, growth = np.c_[np.ones(len(counts) - 1), counts[:-1]], np.diff(np.log(counts))
    centre, (squares,), *_ = np.linalg.lstsq(design, growth)
    freedom = len(growth) - 2
    shape = squares / freedom * np.linalg.inv(design.T @ design)
    draws = stats.multivariate_t(centre, shape, freedom, allow_singular=True, seed=0).rvs(10**6)
    return draws[draws.prod(1) < 0].T


def test_a_ridge_is_followed_and_reported():
    with pytest.warns(UserWarning, match="r and K cannot be told apart.*K is at its bound"):
        found = jp.fit(ricker, DECLINING)
    x, y = DECLINING[:-1], np.diff(np.log(DECLINING))

    def squares(r):  # the best line through (0, r) whose slope has the other sign
        slope = x @ (y - r) / (x @ x)
        return ((y - r - slope * x * (r * slope < 0)) ** 2).sum()

    most = squares(1e-12) * (1 + stats.t.ppf(0.975, 7) ** 2 / 7)
    ends = [
        optimize.brentq(lambda r: squares(r) - most, *around) for around in [(-1, -0.16), (0.01, 1)]
    ]
    assert_allclose(found.interval.sel(parameter="r"), ends, rtol=0.01)
    spread, (r, _) = jp.uncertainty(ricker, found), lines_that_fit(DECLINING)
    chances = spread.probability.to_series()
    assert abs(chances["extinct"] - (r < 0).mean()) < 0.04 and chances["diverged"] < 0.01
    quartiles = [np.quantile(own, [0.25, 0.5, 0.75]) for own in (spread["values"][:, 0], r)]
    assert_allclose(*quartiles, atol=0.015)


def test_draws_start_from_the_last_count():
    found = quietly(ricker, GROWING)
    chances, (a, b) = jp.uncertainty(ricker, found).probability.to_series(), lines_that_fit(GROWING)
    assert abs(chances["extinct"] - ((a < 0) & (a + b * 75 < 0)).mean()) < 0.01
    assert abs(chances["diverged"] - ((a < 0) & (a + b * 75 > 0)).mean()) < 0.04
    assert jp.uncertainty(ricker, found, x0=0.3).probability.sel(outcome="extinct") > 0.7


def test_the_report_of_a_bound(command):
    Path("n.csv").write_text(
        "year,count\n" + "".join(f"{t},{n}\n" for t, n in enumerate(DECLINING))
    )
    with warnings.catch_warnings(action="default"):
        printed = command("fit ricker n.csv")
    assert "0 (its bound)" in printed and "e-1" not in printed
    assert "Chance of chaos: 0.0%" in printed and "cannot be told apart" in printed


@pytest.mark.slow
def test_a_parameter_at_its_bound_has_a_one_sided_interval_and_is_drawn_from_it():
    model = jp.model(lambda x, m=0.1: x * (1 + m), x0=1.0, ranges={"m": "[0, inf)"})
    counts = np.array([100, 104, 97, 99, 92, 96, 93, 95.0])
    with pytest.warns(UserWarning, match="m is at its bound, 0, and its interval is one-sided"):
        found = jp.fit(model, counts)
    y = np.diff(np.log(counts))
    most = (y**2).sum() * (1 + stats.t.ppf(0.975, 6) ** 2 / 6)
    end = optimize.brentq(lambda m: ((y - np.log1p(m)) ** 2).sum() - most, 0, 1)
    assert_allclose(found.interval[0], [0, end], rtol=1e-4)
    growth = stats.t(6, y.mean(), stats.sem(y))
    median = np.expm1(growth.isf(growth.sf(0) / 2))
    assert_allclose(jp.uncertainty(model, found)["values"].median(), median, rtol=0.15)


@pytest.mark.slow
def test_counts_are_predicted_across_gaps():
    def loss(unknowns):
        r, K, errors, variances = unknowns[0], 100 * unknowns[1], [], []
        for before, after, steps in zip(GAPPY, GAPPY.values[1:], np.diff(YEARS), strict=False):
            x, variance = before, 0
            for _ in range(steps):
                x, variance = x * np.exp(r * (1 - x / K)), variance * (1 - r * x / K) ** 2 + 1
            errors.append(np.log(after / x))
            variances.append(variance)
        spread = np.sqrt(np.mean(np.square(errors) / variances) * np.array(variances))
        return np.log(GAPPY.values[1:]).sum() - stats.norm.logpdf(errors, 0, spread).sum()

    best = optimize.minimize(loss, [0.4, 2.5], method="Nelder-Mead", tol=1e-10)
    found = jp.fit(ricker, GAPPY)
    close([*found.estimate.values, found.log_likelihood], [*best.x * [1, 100], -best.fun], 5)
    assert found.residuals.count() == 10 and found.unused_counts == 0


@pytest.mark.slow
def test_a_jar_that_is_counted_every_second_day_counts_too(tmp_path):
    rows = [("a", t, n) for t, n in enumerate([20, 48, 95, 160, 190, 205, 198])]
    rows += [("b", 2 * t, n) for t, n in enumerate([25, 130, 260, 280])]
    pd.DataFrame(rows, columns=["jar", "day", "count"]).to_csv(tmp_path / "n.csv", index=False)
    found = jp.fit(ricker, tmp_path / "n.csv")
    assert found.residuals.count("time").values.ravel().tolist() == [6, 3]
    assert "replicate 1 of 2 (a)" in jp.plot.fit(found).get_suptitle()


@pytest.mark.slow
def test_an_unseen_stage_is_integrated_out_exactly_in_a_linear_model():
    model = jp.model(lambda x, f=1.2, s=0.5: (f * x[1], s * x[0] + 0.3 * x[1]), x0=[9.0, 9.0])
    rng, counts = np.random.default_rng(0), [np.array([50.0, 40])]
    for _ in range(11):
        counts.append([[0, 1.3], [0.6, 0.3]] @ counts[-1] + rng.normal(0, 2, 2))
    counts = np.array(counts)
    counts[[0, 4, 7, 7, 9], [0, 1, 0, 1, 0]] = np.nan
    with pytest.warns(UserWarning, match="1 of the counts could not be used, the first at time 0"):
        found = jp.fit(model, counts, likelihood="normal")
    f, s = found.estimate.values
    powers = [np.linalg.matrix_power([[0, f], [s, 0.3]], n) for n in range(11)]
    carried = np.block([[powers[i - j] * (i >= j) for j in range(10)] for i in range(10)])
    covariance = carried * np.tile(found.dispersion**2, 10) @ carried.T
    later, seen = counts[2:].ravel(), ~np.isnan(counts[2:].ravel())
    mean = np.concatenate([power @ counts[1] for power in powers[1:]])
    joint = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    assert_allclose(found.log_likelihood, joint.logpdf(later[seen]), atol=0.02)


STAGES = ("larvae", "pupae", "adults")
SPELLINGS = [("L", "larva", "No. of Larvae"), ("p", "Pupa", "PUPAE"), ("A", "Adult", "n_adults")]


@given(order=st.permutations(range(3)), names=st.tuples(*map(st.sampled_from, SPELLINGS)))
def test_columns_are_matched_by_name_initial_or_plural(order, names):
    assert list(matched([names[i] for i in order], STAGES).values()) == [STAGES[i] for i in order]


def test_a_match_by_position_is_announced_and_never_contradicts_a_name():
    with pytest.warns(UserWarning, match="by position .x as larvae, y as pupae, z as adults"):
        assert tuple(matched(["x", "y", "z"], STAGES).values()) == STAGES
    with pytest.raises(ValueError, match="do not match the states"):
        matched(["adults", "y", "z"], STAGES)
    assert matched(["Adult"], STAGES) == {0: "adults"}


@pytest.mark.slow
def test_intervals_cover_on_short_gappy_series():
    covered = np.concatenate([short_series.covered(kind, 10) for kind in short_series.KINDS])
    assert (covered.sum(0) >= stats.binom.ppf(0.01, len(covered), 0.95)).all()
