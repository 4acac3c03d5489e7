"""A refined sweep is the full one wherever it was computed, and knows how wrong the rest is."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import jaxpop as jp
from jaxpop.atlas import refinement
from jaxpop.atlas.lattices import Patch, first_stride
from jaxpop.atlas.verification import verify_store

OVER = {"r": np.linspace(2, 60, 301), "v": np.linspace(0.01, 0.6, 258)}


@given(shape=st.lists(st.sampled_from([1, 2, 31, 33, 70, 130]), min_size=1, max_size=3))
def test_a_flat_boundary_and_a_linear_field_come_out_exactly(shape):
    axes = [np.linspace(0, 1, size) ** 2 for size in shape]
    field = sum(np.meshgrid(*axes, indexing="ij", sparse=True))
    truth = {"regime": (field > 0.4).astype(np.int8), "mean": np.stack([field, -field], -1)}
    asked = np.zeros(shape, int)

    def compute(indices):
        asked[indices] += 1
        return {name: values[indices] for name, values in truth.items()}

    patch = Patch(axes, list(map(first_stride, axes)), compute)
    assert_array_equal(patch.values["regime"], truth["regime"])
    assert_allclose(patch.values["mean"], truth["mean"], atol=1e-12)
    assert_array_equal(asked, patch.computed)
    assert max(shape) < 130 or patch.computed.mean() < 0.4


@given(slope=st.floats(0.1, 0.9), start=st.floats(20, 60), period=st.integers(5, 60))
def test_a_tongue_is_followed_while_it_is_a_cell_wide(slope, start, period):
    """It leaves a wide band, and narrows from three cells to half of one."""
    i, j = np.indices((200, 200))
    tongue = (np.abs(j - start - slope * i * 0.7) < 1.5 - i / 160) | (i < 10)
    regime = np.where(tongue, jp.Regime.PERIODIC, jp.Regime.QUASIPERIODIC).astype(np.int8)
    truth = {"regime": regime, "period": tongue * period}
    axes = [np.linspace(0, 1, 200)] * 2
    patch = Patch(axes, [8, 8], lambda at: {name: values[at] for name, values in truth.items()})
    assert_array_equal(patch.values["period"][:160], truth["period"][:160])
    assert patch.computed.mean() < 0.15


def test_an_axis_out_of_order_is_run_whole():
    assert first_stride(np.zeros(500)) == first_stride(np.sin(np.arange(500))) == 1
    assert first_stride(np.linspace(1, 0, 500)) == 8


def test_against_the_full_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(refinement, "PATCH_CELLS", 2**15)
    model, store = jp.models.two_age(), tmp_path / "a.zarr"
    full, refined = jp.sweep(model, OVER), jp.sweep(model, OVER, refine=True, store=store).load()
    computed = refined.computed.values
    for name in full:
        assert_array_equal(refined[name].values[computed], full[name].values[computed])
    wrong = float(((full.regime != refined.regime) | (full.period != refined.period)).mean())
    assert computed.mean() < 0.5 and wrong < 0.015
    assert wrong / 2 < refined.wrong_share < 2 * wrong
    assert xr.open_zarr(store).wrong_share == refined.wrong_share
    assert verify_store(store, None, 256).sound

    (store / "regime" / "c.1.0").write_bytes(b"")
    resumed = jp.sweep(model, OVER, refine=True, store=store, tile=100, threads=1)
    xr.testing.assert_equal(resumed, refined)
    with pytest.raises(ValueError, match="refine was true, now not set"):
        jp.sweep(model, OVER, store=store)


def test_the_command_and_an_image_of_a_pixel_a_cell(command):
    assert "spot check" in command("atlas two_age r=60:2:70 v=0.01:0.6:40 --refine")
    command("plot atlas.zarr --pixels -o poster.png")
    atlas = xr.open_zarr("atlas.zarr").sortby("r")
    colours = jp.plot.regimes(atlas).collections[0].get_array()[::-1]
    assert_allclose(np.asarray(Image.open("poster.png").convert("RGB")) / 255, colours, atol=0.003)
    assert "writes a PNG" in command("plot atlas.zarr --pixels -o poster.pdf", fails=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"inherit": "up"}, "leave out refine"), ({"measures": ["mean"]}, "add 'regime'")],
)
def test_what_cannot_be_refined(options, message):
    with pytest.raises(ValueError, match=message):
        jp.sweep(jp.models.two_age(), OVER, refine=True, **options)
