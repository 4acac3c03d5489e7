"""Keeps recently compiled programs, so that new values or a new grid compile nothing."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax

from jaxpop.engine.kernel import Kernel, Stage, Tuning
from jaxpop.engine.problem import Problem

Built = TypeVar("Built")

_CAPACITY = 64
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_building = threading.RLock()


def cached(key: Hashable, build: Callable[[], Built]) -> Built:
    with _building:
        if key not in _kept:
            _kept[key] = build()
            if len(_kept) > _CAPACITY:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        return _kept[key]


def default_device() -> Any:
    return jax.default_device.value or jax.local_devices()[0]


def platform() -> str:
    return str(getattr(default_device(), "platform", default_device()))


def kernel_for(
    key: Hashable,
    problem: Problem,
    stages: Sequence[Stage],
    tuning: Tuning,
    shared: Any,
    cells: Any,
) -> Kernel:
    """The stages, which `key` identifies for this problem, compiled for cells like `cells`."""
    return cached(
        (key, problem.key, tuning, default_device()),
        lambda: Kernel(stages, tuning, problem.dtype, shared, cells),
    )
