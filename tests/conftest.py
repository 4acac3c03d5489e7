import os
import shlex

# Test processes share compiled kernels, but keep out of the user's own cache.
os.environ.setdefault(
    "JAXPOP_CACHE", os.path.join(os.path.dirname(__file__), "..", ".kernel_cache")
)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

UNOPTIMISED = {"xla_backend_optimization_level": 0}

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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


@pytest.fixture(autouse=True)
def quick_compilation(request, monkeypatch):
    """Under XLA, most of a test's time would go to optimising a kernel that runs a few cells."""
    from jaxpop.engine.backend import xla

    if not request.node.get_closest_marker("slow") or request.node.get_closest_marker("few_steps"):
        monkeypatch.setattr(xla, "EXTRA_OPTIONS", UNOPTIMISED)


@pytest.fixture
def no_compiling(monkeypatch):
    """Call it, and compiling anything new is an error."""
    from jaxpop.engine.backend import kernels, xla

    def forbid():
        monkeypatch.setattr(xla, "Kernel", None)
        monkeypatch.setattr(kernels, "Kernel", None)

    return forbid
