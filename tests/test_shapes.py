"""The counts that describe an attractor: peaks, bands and frequencies."""

import numpy as np
import pytest
from scipy.signal import find_peaks

import jaxpop as jp
from tests.helpers import labels

slow = pytest.mark.slow
ALL = ["regime", "period", "peaks", "bands", "frequencies"]


@pytest.mark.parametrize(
    "backend", ["tuned", pytest.param("vmap", marks=[slow, pytest.mark.few_steps])]
)
def test_the_logistic_map(backend):
    """Its bands merge at 3.6786, 3.5926 and 3.5748, and those of the 3-window end at 3.8568."""
    over = {"r": [2.8, 3.2, 3.5, 3.573, 3.58, 3.65, 3.7, 3.8565, 4.0]}
    found = jp.sweep(jp.models.logistic(), over, measures=ALL, backend=backend)
    assert found.bands.values.tolist() == [0, 0, 0, 8, 4, 2, 1, 3, 1]
    assert found.peaks.values.ravel().tolist() == [0, 1, 2, 0, 0, 0, 0, 0, 0]
    assert not found.frequencies.any()


@slow
def test_bands_against_the_ranges_of_every_kth_point():
    r = np.linspace(3.572, 3.9, 200)
    found, x, orbit = jp.sweep(jp.models.logistic(), {"r": r}, measures=ALL), 0.3 + 0 * r, []
    for _ in range(60_000):
        orbit.append(x := r * x * (1 - x))
    orbit, expected = np.array(orbit[10_000:]), np.ones(len(r))
    for k in range(2, 65):
        pieces = orbit[: len(orbit) // k * k].reshape(-1, k, len(r))
        lows, highs = np.sort(pieces.min(0), 0), np.sort(pieces.max(0), 0)
        expected[(lows[1:] > highs[:-1]).all(0)] = k
    chaotic = found.regime.values == jp.Regime.CHAOTIC
    assert chaotic.sum() > 150 and (found.bands.values == expected)[chaotic].mean() > 0.98


@slow
def test_bands_that_overlap_in_each_state():
    """Hénon's attractor has two pieces at a = 1.1, and seven just after its 7-cycle doubles."""
    found = jp.sweep(jp.models.henon(), {"a": [1.1, 1.27, 1.4]}, measures=ALL)
    assert found.bands.values.tolist() == [2, 7, 1]


@slow
def test_peaks_against_scipy(tmp_path):
    model, r = jp.models.two_age(), np.linspace(14, 60, 60)
    found = jp.sweep(model, {"r": r, "v": [0.1, 0.3]}, measures=ALL, store=tmp_path / "a.zarr")
    cycles = found.isel(v=0, r=found.period.values[:, 0] > 1)
    assert len(np.unique(cycles.period)) > 3
    for value, period, peaks in zip(
        cycles.r.values, cycles.period.values, cycles.peaks.values, strict=True
    ):
        x, orbit = np.array(model.x0), []
        for _ in range(20_000):
            orbit.append(
                x := np.array([value * x[1] * np.exp(-0.2 * x[0] - x[1]), x[0] + 0.1 * x[1]])
            )
        assert [len(find_peaks(s)[0]) for s in np.transpose(orbit[-period - 2 :])] == peaks.tolist()
    assert [len(ax.child_axes) for ax in jp.plot.atlas(found).axes] == [0, 1, 1, 1]  # colour bars


@slow
def test_two_uncoupled_circles():
    """The second is a point at b = 1.8, and turns in step with the first at b = 2.1."""

    def step(x, b=2.15):
        return 2.1 * x[0] * (1 - x[1]), x[0], b * x[2] * (1 - x[3]), x[2]

    found = jp.sweep(
        jp.model(step, x0=(0.4, 0.5, 0.3, 0.45)), {"b": [1.8, 2.05, 2.1, 2.15]}, measures=ALL
    )
    assert set(labels(found)) == {"quasiperiodic"}
    assert found.frequencies.values.tolist() == [1, 2, 1, 2]


@slow
def test_zero_exponents_that_are_no_frequencies():
    model = jp.models.standard_map()
    island = jp.sweep(model, params={"k": 0.5}, x0=(np.pi + 0.8, 0), measures=ALL)
    assert labels(island) == "quasiperiodic" and island.frequencies == 1
    names = ["a", "b", "c"]
    torus = jp.model(
        lambda x: x + np.sqrt([2, 3, 5]),
        x0=np.zeros(3),
        state=names,
        angles=dict.fromkeys(names, 1),
    )
    assert jp.sweep(torus, measures=ALL).frequencies == 3


@slow
def test_refining_finds_where_bands_merge():
    over, measures = {"r": np.linspace(3.6, 3.73, 400)}, ["regime", "bands"]
    found = jp.sweep(jp.models.logistic(), over, measures=measures, refine=True)
    assert not found.computed.all()
    assert abs(found.r[found.bands == 2].max() - 3.67857) < 4e-4
