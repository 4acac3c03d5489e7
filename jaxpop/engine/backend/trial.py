"""Short runs of a plan on a few of its cells, to see how quick an accelerator is."""

from __future__ import annotations

import time

import jax
import numpy as np

from jaxpop.engine.backend import cache
from jaxpop.engine.backend.interface import Machine, Setting, halve_pool
from jaxpop.engine.devices import devices
from jaxpop.engine.stage import Plan
from jaxpop.engine.state import Cell, CellState, concatenate, take

_ENOUGH_SECONDS = 0.05  # of a run, to time it by


def pace(machine: Machine, setting: Setting, plan: Plan) -> float:
    """Seconds for one step of as many cells as fill the device. It errs on the slow side."""
    count = min(setting.device.threads, machine.capacity, setting.cells)
    cells = take(setting.examples, np.arange(count) % len(setting.examples.x0))
    stages, device = tuple(row.stage for row in plan), (devices()[0], setting.device)
    key = "pace", type(machine), setting.problem, stages, length(plan), count, device
    return cache.cached(key, lambda: _timed(machine, plan, cells))


def _timed(machine: Machine, plan: Plan, cells: Cell) -> float:
    steps = 16
    results(machine, shortened(plan, steps), cells)  # loads the kernels
    while True:
        short, began = shortened(plan, steps), time.perf_counter()
        results(machine, short, cells)
        seconds = time.perf_counter() - began
        if seconds > _ENOUGH_SECONDS or length(short) == length(plan):
            return seconds / max(length(short), 1)
        steps *= 16


def length(plan: Plan) -> int:
    """The steps of a cell that is due for every row."""
    return sum(int(row.edges[-1] - row.edges[0]) for row in plan)


def shortened(plan: Plan, steps: int) -> Plan:
    """Its results mean little, but any two machines must agree on them."""
    return [
        row._replace(edges=np.minimum(row.edges, int(row.edges[0]) + steps).tolist())
        for row in plan
    ]


def results(machine: Machine, plan: Plan, cells: Cell) -> CellState:
    while True:
        lots = range(0, len(cells.x0), capacity := machine.capacity)
        try:
            return concatenate(
                [machine.bound(plan)(take(cells, slice(i, i + capacity))) for i in lots]
            )
        except jax.errors.JaxRuntimeError as error:
            halve_pool(machine, capacity, error)
