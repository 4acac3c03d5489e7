"""Keeps recently compiled programs, so that new values or a new grid compile nothing."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

import jax

from jaxpop.engine.kernel import Kernel, Stage, Tuning
from jaxpop.engine.problem import Problem

Built = TypeVar("Built")

_CAPACITY = 64
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_building = threading.RLock()


class Program(Protocol):
    """What is computed for each cell."""

    problem: Problem

    @property
    def key(self) -> Hashable: ...
    def tuning(self, platform: str) -> Tuning: ...
    def stages(self, tuning: Tuning) -> list[Stage]: ...


def cached(key: Hashable, build: Callable[[], Built]) -> Built:
    with _building:
        if key not in _kept:
            _kept[key] = build()
            if len(_kept) > _CAPACITY:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        return _kept[key]


def kernel_for(program: Program, shared: Any, example: Any = None) -> Kernel:
    """The program compiled for the default device and for cells like `example`."""
    device = jax.default_device.value or jax.local_devices()[0]
    tuning = program.tuning(getattr(device, "platform", str(device)))
    problem = program.problem
    cells = problem.example if example is None else example
    return cached(
        (program.key, tuning, device),
        lambda: Kernel(program.stages(tuning), tuning, problem.dtype, shared, cells),
    )
