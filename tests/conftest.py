import os
import shlex
from unittest import mock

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
    """Most of a test's time is LLVM optimising a kernel that then runs a few cells.

    So the quick tier leaves that out for small models, except the two that it runs at size.
    """
    from jaxpop.atlas.compaction import Runner
    from jaxpop.engine.backend.compile import EXTRA_OPTIONS

    compile_kernel = Runner.kernel

    def kernel(self, *arguments):
        model = self.problem.model
        plain = model.name not in ("two_age", "logistic") and len(model.state) <= 8
        plain |= bool(request.node.get_closest_marker("few_steps"))
        with mock.patch.dict(EXTRA_OPTIONS, UNOPTIMISED if plain else {}):
            return compile_kernel(self, *arguments)

    if not request.node.get_closest_marker("slow") or request.node.get_closest_marker("few_steps"):
        monkeypatch.setattr(Runner, "kernel", kernel)
