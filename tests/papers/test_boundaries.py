"""Swept labels against the closed-form stability regions."""

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli.arguments import request
from jaxpop.definition.targets import resolved

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "line",
    [
        "fishery_lumped",
        *(
            pytest.param(line, marks=slow)
            for line in [
                "adult_survival",
                "breeding_success",
                "newborn_survival",
                "subadult_breeding k=1",
                "subadult_breeding k=2",
                "subadult_breeding k=3",
                "subadult_breeding k=4",
                "semelparous n=3 d=1",
                "semelparous n=4 d=2",
                "semelparous n=5 d=3",
                "surviving_adults",
                "two_age b=2",
                "two_age_original",
                "lure",
                "ricker",
                "beverton_holt",
                "common_factor",
                "fishery",
                "fishery_delayed",
                "fishery_truncated",
                "fishery_exponential",
                "striped_bass",
            ]
        ),
    ],
)
def test_equilibrium_labels_match_the_closed_form(line):
    name, *assignments = line.split()
    model, axes, params = request(name, assignments)
    over = {key: values[:: len(values) // 25] for key, values in axes.items()}
    atlas = jp.sweep(model, over, params=params, measures=["regime"])
    disagreements = 0
    for index in np.ndindex(atlas.regime.shape):
        cell = {**params, **{key: over[key][i] for key, i in zip(over, index, strict=True)}}
        values = resolved(model, cell)[0]
        stable = model.closed_forms["stable"](**values)
        label = atlas.regime.values[index]
        if label == jp.Regime.EQUILIBRIUM:
            assert stable, cell
        elif stable and label != jp.Regime.UNRESOLVED:
            # Another attractor took this start, so a start at the equilibrium must stay there.
            point = model.closed_forms["equilibrium"](**values) * (1 + 1e-7)
            fixed = {**cell, **params}
            axis = {key: [fixed.pop(key)] for key in over}
            near = jp.sweep(model, axis, params=fixed, x0=point, measures=["regime"])
            assert near.regime.item() == jp.Regime.EQUILIBRIUM, cell
        disagreements += bool(stable and label == jp.Regime.UNRESOLVED)
    assert disagreements < 0.02 * atlas.regime.size
