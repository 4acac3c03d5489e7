import os
import shlex

os.environ["MPLBACKEND"] = "agg"
# Test processes share compiled kernels, but keep out of the user's own cache.
os.environ.setdefault(
    "JAXPOP_CACHE", os.path.join(os.path.dirname(__file__), "..", ".kernel_cache")
)

import matplotlib.pyplot as plt  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command line in a scratch folder; gives its output, or the error it exits with."""
    from jaxpop.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        monkeypatch.setattr("sys.argv", ["jaxpop", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        assert bool(ended.value.code) == fails, ended.value.code
        printed = capsys.readouterr()
        return f"{printed.out}{printed.err}{ended.value.code or ''}"

    return run
