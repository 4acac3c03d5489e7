"""Keeps recently compiled programs, so that new values or a new grid compile nothing."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

from jaxpop.engine.devices import Tuning
from jaxpop.engine.kernel import Kernel, Program

if TYPE_CHECKING:
    from jaxpop.engine.problem import Problem

Built = TypeVar("Built")

_CAPACITY = 128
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


def kernel_for(
    key: Hashable, problem: Problem, program: Program, tuning: Tuning, shared: Any, cells: Any
) -> Kernel:
    """The program, which `key` identifies for this problem, compiled for cells like `cells`."""
    return cached(
        (key, problem.key, tuning), lambda: Kernel(program, tuning, problem.dtype, shared, cells)
    )
