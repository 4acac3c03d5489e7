"""For the examples in docstrings, which may write files and draw."""

import os
import re
import sys

import pytest
import xarray as xr

import jaxpop as jp

os.environ["MPLBACKEND"] = "agg"
QUICK = ("atlas", "blocks", "definition", "matrices", "measures", "models", "readers")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.split(".")[1] not in QUICK:
            item.add_marker(pytest.mark.slow)


def describing_its_variables(function):
    def call(*arguments, **options):
        result = function(*arguments, **options)
        if isinstance(result, xr.Dataset):
            parameters = getattr(arguments[0], "params", ())
            names = {n for n in result.data_vars if n.removeprefix("special_") not in parameters}
            assert not names - set(re.findall(r"`(\w+)`", function.__doc__)), "not in the docstring"
        return result

    return call


@pytest.fixture(autouse=True)
def example(request, tmp_path, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(tmp_path)
        module, _, name = request.node.name.rpartition(".")
        if name.islower() and getattr(getattr(jp, name, None), "__module__", None) == module:
            monkeypatch.setattr(jp, name, describing_its_variables(getattr(jp, name)))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
