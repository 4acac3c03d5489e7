"""A GPU gets work only once its kernels have been seen to agree with `vmap`."""

import jax
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from benchmarks.imitation import imitating
from jaxpop.engine.backend import gpu, trust
from tests.gpu.device import SMALL, simulated
from tests.gpu.test_results import UNLIKE, replacing

RATES = np.linspace(1.2, 2.8, 20)


@pytest.fixture(autouse=True)
def new_device(tmp_path, monkeypatch):
    monkeypatch.setattr(trust, "_trusted", set())
    monkeypatch.setattr(trust, "_file", lambda seen: tmp_path / str(hash(seen)))


def means(**options):
    found = jp.sweep(
        jp.models.logistic(), {"r": RATES}, measures="mean", transient=300, steps=8, **options
    )
    np.testing.assert_allclose(found["mean"][:, 0], 1 - 1 / RATES)
    return found


def test_the_check_is_made_once(monkeypatch):
    with simulated(trusting=False):
        assert means().compiler == "llvm"
        trust._trusted.clear()  # as in a new process
        monkeypatch.setattr(trust, "Vmap", None)
        assert means().compiler == "llvm"


WRONG_SUM = replacing("Run", r"add\.rn\.f64", "sub.rn.f64")


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (
            lambda: simulated(edit=WRONG_SUM, trusting=False),
            r"cells disagree with vmap in results\[",
        ),
        (lambda: imitating(SMALL), "xla.gpu.ptx"),  # XLA for a CPU does not know the call
    ],
    ids=["wrong arithmetic", "a launch that fails"],
)
def test_a_failed_check_gives_one_warning_and_right_results(device, cause):
    report = f"{cause}.*Please report.*jaxpop {jp.__version__}, JAX {jax.__version__}, cpu"
    with device():
        with pytest.warns(UserWarning, match=report) as warned:
            assert means().backend == "vmap"
        assert len(warned) == 1, [str(w.message) for w in warned]
        with pytest.raises(ValueError, match=report):
            means(backend="tuned")


@pytest.mark.parametrize("inherit", [None, "up"])
def test_running_out_of_memory_halves_the_pool(monkeypatch, inherit):
    through = gpu.Gpu._through

    def cramped(self, plan, cells):
        if len(cells.x0) > 256:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return through(self, plan, cells)

    monkeypatch.setattr(gpu.Gpu, "_through", cramped)
    model, a = jp.model(lambda x, a=1.0, b=0.0: a + b * x, x0=0.0), np.arange(700.0)
    with simulated():
        found = jp.sweep(
            model, {"b": [0.0], "a": a}, inherit=inherit, measures="mean", transient=1, steps=1
        )
    assert (found["mean"][0, :, 0] == a).all() and found.compiler == "llvm"


@pytest.mark.slow
@pytest.mark.few_steps
@pytest.mark.parametrize("name, ends", [("float32", (22, 29)), ("escape", (0.1, 2))])
def test_chaos_raises_no_false_alarm(name, ends):
    model, parameter, _, options = UNLIKE[name]
    over, options = {parameter: np.linspace(*ends, 16)}, options | dict(transient=600, steps=600)
    with simulated(trusting=False):
        found = jp.sweep(model, over, backend="tuned", **options)
    assert (found.regime == jp.Regime.CHAOTIC).any()
    xr.testing.assert_equal(found, jp.sweep(model, over, **options))
