"""An atlas that measures its own errors."""

import shutil
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binomtest

import jaxpop as jp
from jaxpop.atlas import auditing
from tests.helpers import noisy_ricker
from tests.test_slow_orbits import bursting

slow = pytest.mark.slow
logistic = jp.models.logistic()
turning = jp.model(
    lambda x, q=3.0: x + 1 / q + 0.1 / q * jnp.sin(2 * np.pi * q * x) / np.pi,
    x0=0.01,
    angles={"x": 1},
)


def test_the_interval_and_the_cells():
    """Just below r = 3 the approach takes thousands of steps."""
    atlas = jp.sweep(logistic, {"r": [2.5, 2.99999, 3.2, 3.9]}, transient=300, steps=300)
    atlas["period"][2] = 4
    found = jp.audit(logistic, atlas)
    assert found.r.values.tolist() == atlas.r.values.tolist()
    assert found.audit_period.values.tolist() == [1, 1, 2, 0]
    assert (found.changed == (found.period != found.audit_period)).all() and found.changed[2]
    expected = binomtest(int(found.changed.sum()), 4).proportion_ci(0.99)
    np.testing.assert_allclose(found.wrong_share_interval, expected)
    assert found.wrong_share == found.changed.mean() and found.remedy[2] == "rerun"


@slow
def test_it_names_the_setting_that_helps():
    found = jp.audit(turning, jp.sweep(turning, {"q": [5, 40, 70]}, max_period=8))
    assert found.audit_period.values.tolist() == [5, 40, 70] and "max_period=200" in found.advice
    # The orbit takes 3,500 steps to leave zero, and nothing shows that it will.
    late = jp.model(
        lambda x: jnp.array(
            [x[0] + 1 * (x[0] < 3500), jnp.where(x[0] < 3500, 3.9, 3.2) * x[1] * (1 - x[1])]
        ),
        x0=(0, 0.3),
    )
    found = jp.audit(late, jp.sweep(late, transient=300, steps=300))
    assert found.audit_period == 2 and "transient=7500" in found.advice


UNLIKE = {
    "two_age": (
        jp.models.two_age(),
        {"r": (2, 60), "v": (0.01, 0.6)},
        {"transient": 300, "steps": 300},
    ),
    "circle": (
        jp.models.circle_map(),
        {"w": (0, 0.5), "K": (0.5, 1.5)},
        {"transient": 500, "steps": 500},
    ),
    "lpa": (
        jp.models.lpa(),
        {"c_pa": (0, 1), "mu_a": (0.02, 1)},
        {"transient": 1000, "steps": 1000},
    ),
    "bursting": (
        bursting,
        {"a": (4.2, 5.5), "g": (-0.35, 0.1)},
        {"transient": 4000, "steps": 4000},
    ),
    "noise": (
        noisy_ricker,
        {"r": (0.5, 3), "sigma": (0.01, 0.5)},
        {"transient": 300, "steps": 300},
    ),
}


@slow
@pytest.mark.parametrize("name", UNLIKE)
def test_the_interval_holds_the_share_over_every_cell(name):
    model, window, lengths = UNLIKE[name]
    over = {axis: np.linspace(*ends, 40) for axis, ends in window.items()}
    atlas, longer = jp.sweep(model, over, **lengths), {k: 25 * n for k, n in lengths.items()}
    lags = (
        {} if name == "noise" else {"max_period": min(25 * atlas.long_period, longer["steps"] // 2)}
    )
    every = jp.sweep(model, over, x0=model.x0 * (1 + 1e-14), **longer, **lags)
    share = ((atlas.regime != every.regime) | (atlas.period != every.period)).mean()
    low, high = jp.audit(model, atlas).wrong_share_interval
    assert low <= share <= high and share > 0


@slow
def test_parts_of_an_atlas_and_its_own_settings():
    model, over = jp.models.two_age(), {"r": [5.0, 8.0, 30.0], "v": [0.1, 0.5]}
    atlas = jp.sweep(
        model, over, params={"b": 0.9}, x0=(2, 0.5), measures=["regime"], dtype="float32"
    )
    found = jp.audit(model, atlas.isel(v=1, r=slice(2)))
    assert found.wrong_share == 0 and found.v.values.tolist() == [0.5, 0.5]
    assert jp.audit(model, atlas, 3).sizes["cell"] == 3


@slow
def test_with_inherit_a_cell_starts_where_its_neighbour_ended():
    """On the way down the population outlasts its Allee threshold, and x0 alone would die."""
    model = jp.model(lambda x, r=3.0: r * x**2 / (1 + x**2), x0=0.3, nonnegative=True)
    atlas = jp.sweep(model, {"r": np.linspace(1.5, 5, 12)}, inherit="both")
    assert (atlas.regime.sel(direction="up") != atlas.regime.sel(direction="down")).any()
    for part in (atlas, atlas.sel(direction="down")):
        assert jp.audit(model, part).wrong_share == 0
    with pytest.raises(ValueError, match="keep it whole"):
        jp.audit(model, atlas.isel(r=slice(3)))


def test_what_cannot_be_audited():
    atlas = jp.sweep(logistic, {"r": [2.5]})
    other = jp.model(lambda x, r=3.0: r * x * (1.5 - x), x0=0.3)
    for arguments, message in [
        ((other, atlas), "not the model"),
        ((logistic, atlas.regime), "whole result"),
        ((logistic, atlas.drop_vars("regime")), "no labels"),
        ((logistic, atlas.assign(regime=0 * atlas.regime)), "run its sweep"),
        ((logistic, atlas.isel(r=0, drop=True)), "lost its axis"),
        ((logistic, atlas, 0), "cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            jp.audit(*arguments)


@slow
@pytest.mark.parametrize("name", ["1.zarr", "2.zarr", "1_unfinished.zip", "2_unfinished.zip"])
def test_the_stores_of_earlier_releases(name, command):
    source = Path(__file__).parent / "stores" / f"format_{name}"
    if source.suffix == ".zip":
        zipfile.ZipFile(source).extractall("zipped")
        Path("zipped/sweep.zarr").rename("old.zarr")
    else:
        shutil.copytree(source, "old.zarr")
    assert "Audit: 0 of" in command("audit old.zarr --model two_age")


def test_the_command_audits_when_that_is_quick(command, monkeypatch):
    assert "`jaxpop audit atlas.zarr`" in command("atlas logistic r=2.5:3.4:5")
    assert "Audit: 0 of 5" in command("audit atlas.zarr")
    monkeypatch.setattr(auditing, "likely_seconds", lambda *_: 0)
    assert "Audit: 0 of 5" in command("atlas logistic r=2.5:3.4:5 --overwrite")
