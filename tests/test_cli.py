from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import python


def test_atlas_info_and_plot(command):
    printed = command("atlas two_age r=2:8:3:log v=0.1:0.2:2 b=0.3 -o runs/a.zarr")
    assert "equilibrium  100.00%" in printed and "left" in printed
    assert Path("runs/a.png").read_bytes().startswith(b"\x89PNG")
    assert_allclose(xr.open_zarr("runs/a.zarr").r, [2, 4, 8])
    assert "6 of 6 cells" in command("info runs/a.zarr")
    command("plot runs/a.zarr v=0.1 -o slice.pdf")
    assert Path("slice.pdf").read_bytes().startswith(b"%PDF")
    assert "b was 0.3" in command("atlas two_age r=2:8:3:log v=0.1:0.2:2 -o runs/a.zarr", True)


def test_a_model_in_a_file(command):
    Path("mine.py").write_text(
        "import jaxpop as jp\n"
        "@jp.model(x0=1.0)\n"
        "def relax(x, a=0.5, p=(1.0, 1.0)):\n"
        "    return a * x + p[0] * p[1]\n"
    )
    command("atlas mine.py:relax a=0:0.5:2 p=2,3 --measures mean")
    assert_allclose(xr.open_zarr("atlas.zarr")["mean"][:, 0], [6, 12])
    assert "did you mean 'relax'" in command("atlas mine.py:relx a=0:1:2", True)
    Path("broken.py").write_text("x = 1\ny = z\n")
    assert "broken.py, line 2 failed: NameError" in command("atlas broken.py:m", True)


def test_models(command):
    assert "two_age" in command("models")
    assert "X' = r Y exp(-b X - Y)" in command("models two_age")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("atlas twoage", "did you mean 'two_age'"),
        ("atlas two_age r=1:2", "LOW:HIGH:COUNT"),
        ("atlas two_age r=1:2:0", "whole number"),
        ("atlas two_age r=1:2:1e12", "whole number"),
        ("atlas two_age r=0:2:5:log", "positive"),
        ("atlas two_age r=1:nan:5", "finite"),
        ("atlas two_age r", "NAME=VALUE"),
        ("atlas two_age b=much", "real numbers"),
        ("atlas two_age --x0 1", "2 states"),
        ("atlas nowhere.py:m", "no file"),
        ("info nowhere", "no store"),
        ("plot .", "not a jaxpop store"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(command, line, message):
    printed = command(line, fails=True)
    assert message in printed and "\n" not in printed
    assert not list(Path().iterdir())


def test_help_does_not_import_jax():
    ended = python("-X", "importtime", "-m", "jaxpop", "--help")
    assert "atlas" in ended.stdout and " jax\n" not in ended.stderr and " numpy\n" in ended.stderr
