"""One contract, over every entry."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import circmean

import jaxpop as jp
from jaxpop.atlas.grid import Grid
from jaxpop.cli.arguments import request
from jaxpop.models.entry import CATALOGUE

each = pytest.mark.parametrize("name", sorted(CATALOGUE))


@each
def test_an_entry_is_described_and_runs(name, command):
    model, over, _ = request(name, [])
    assert getattr(jp.models, name) is CATALOGUE[name] and model.name == name
    assert set(model.ranges) == set(model.params)
    Grid(over).bind(model)  # the default axes are valid
    printed = command(f"models {name}")
    assert "Source:" in printed and "'" in printed and all(key in printed for key in model.params)
    assert np.isfinite(jp.simulate(model, 5)).all()
    assert f"`{name}" in (Path(__file__).parent.parent / "docs" / "catalogue.md").read_text()


@pytest.mark.slow
@pytest.mark.few_steps
@each
def test_an_entry_sweeps_from_the_command_line(name, command):
    model, over, _ = request(name, [])
    axes = " ".join(f"'{key}={values[0]}:{values[-1]}:3'" for key, values in over.items())
    command(f"atlas {name} {axes} --transient 0 --steps 5")
    corner = xr.open_zarr("atlas.zarr").isel(dict.fromkeys(over, 0))
    orbit = jp.simulate(model, 5, params={key: values[0] for key, values in over.items()})
    infeasible = bool(model.nonnegative and (orbit < 0).any())  # as in Li's model
    assert (corner.regime == jp.Regime.INFEASIBLE) == infeasible
    mean = orbit[:5].mean("time")
    for state, length in model.angles.items():
        mean.loc[state] = circmean(orbit[:5].sel(state=state).values, high=length)
    assert_allclose(corner["mean"], np.nan if infeasible else mean, rtol=1e-9)


def test_structure_is_set_on_the_command_line(command):
    assert "N0, N1, N2, A" in command("models subadult_breeding k=3")
    assert "from 1 to 3" in command("models semelparous n=5 d=4", fails=True)


def test_ranges_are_enforced_everywhere():
    model = jp.models.newborn_survival()
    for call in (
        lambda: jp.simulate(model, 1, params={"p[1]": 1.2}),
        lambda: jp.sweep(model, {"p[1]": [0.5, 1.2]}),
        lambda: model.closed_forms["R0"](p=(0.5, 1.2)),
    ):
        with pytest.raises(ValueError, match=r"1.2 is outside its valid range \(0, 1\]"):
            call()
