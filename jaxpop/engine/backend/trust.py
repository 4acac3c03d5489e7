"""Before a GPU is given real work, a few cells go through both its kernels and `vmap`."""

from __future__ import annotations

import hashlib

import jax
import numpy as np

from jaxpop.engine.backend import cache, trial
from jaxpop.engine.backend.gpu import Gpu
from jaxpop.engine.backend.interface import Untrusted, summary
from jaxpop.engine.backend.vmap import Vmap
from jaxpop.engine.devices import devices
from jaxpop.engine.stage import Plan
from jaxpop.engine.state import take

_STEPS_COMPARED = 4096  # of each row, at the most
_COPIES = 8  # of each cell; all but the first start a little aside
_NUDGE = 1e3  # times the rounding level
_CHAOS = 10  # times the gap between the copies' results, which rounding alone may open too
_MAY_DIFFER = 1 / 8  # of the cells: on the edge of a label

_trusted: set[str] = set()
_file = cache.file_for  # of a check that has passed


def trusted(machine: Gpu, plan: Plan) -> Gpu:
    """The same machine, once each kind of device has been seen to run it as `vmap` does."""
    digest = hashlib.sha256("".join(machine.texts).encode()).hexdigest()
    for device in {device.device_kind: device for device in reversed(devices())}.values():
        driver = " ".join(device.client.platform_version.split())
        seen = f"{digest} {device.device_kind} {driver}"
        with jax.default_device(device):
            try:
                if seen not in _trusted and not cache.read(file := _file(seen)):
                    _compare(machine, trial.shortened(plan, _STEPS_COMPARED))
                    cache.write(file, True)
                machine.pace = max(machine.pace, trial.pace(machine, machine.setting, plan))
            except InterruptedError:
                raise
            except Exception as error:
                raise Untrusted(summary(error), f"{device.device_kind}, {driver}") from error
        _trusted.add(seen)
    return machine


def _compare(machine: Gpu, plan: Plan) -> None:
    examples, eps = machine.setting.examples, float(np.finfo(machine.problem.dtype).eps)
    count = len(examples.x0)
    cells = take(examples, np.tile(np.arange(count), _COPIES))
    nudges = np.random.default_rng(0).normal(0, _NUDGE * eps, cells.x0.shape)
    cells.x0[count:] += (nudges * np.where(cells.x0 == 0, 1, cells.x0))[count:]
    found = trial.results(machine, plan, examples)
    expected = trial.results(Vmap(machine.setting._replace(cells=len(cells.x0)), plan), plan, cells)
    wrong, names = np.zeros(count, bool), list[str]()
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, ours), theirs in pairs:
        differs = _differs(ours.reshape(count, -1), theirs.reshape(_COPIES, count, -1), eps)
        wrong, names = wrong | differs, names + [jax.tree_util.keystr(path)] * bool(differs.any())
    if wrong.sum() > _MAY_DIFFER * count:
        where = ", ".join(name.lstrip(".") for name in names[:3])
        raise ArithmeticError(f"{wrong.sum()} of {count} cells disagree with vmap in {where}")


def _differs(ours: np.ndarray, copies: np.ndarray, eps: float) -> np.ndarray:
    """For each cell. An entry that is finite in only some of the copies decides nothing."""

    def gap(values: np.ndarray) -> np.ndarray:
        same = (values == copies[0]) | (np.isnan(values) & np.isnan(copies[0]))
        apart = np.abs(np.subtract(values, copies[0], dtype=complex))
        return np.where(same, 0, np.nan_to_num(apart, nan=np.inf, posinf=np.inf))

    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(copies[0].astype(complex)), posinf=0).max(1, initial=1)
        allowed = _CHAOS * gap(copies).max((0, 2), initial=0) + eps ** (1 / 3) * sizes
        return gap(ours).max(1, initial=0) > allowed
