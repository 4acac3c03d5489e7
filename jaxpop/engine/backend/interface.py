"""What a back end does, and which one an analysis gets."""

from __future__ import annotations

import importlib
import math
import os
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax

from jaxpop.checks import unknown, warn
from jaxpop.engine.backend.layout import Layout
from jaxpop.engine.devices import Device
from jaxpop.engine.problem import Problem
from jaxpop.engine.stage import Plan, Row
from jaxpop.engine.state import Cell, CellState
from jaxpop.version import __version__

Built = TypeVar("Built")

CHOICES = ("auto", "tuned", "vmap")


class Setting(NamedTuple):
    """What a plan is run for; `Runner` explains the fields."""

    problem: Problem
    layout: Layout
    examples: Cell  # a few of the cells, for trial runs
    device: Device
    wanted: tuple[str, ...]
    cells: int
    in_turn: bool
    calls_out: bool


class Machine(Protocol):
    """Compiled stages. Every machine gives the values that `jax.vmap` gives, up to rounding."""

    compiler: str  # "llvm" or "xla"
    spreads_over_cores: bool  # a pool takes one core, and not the whole device
    capacity: int  # cells in a pool
    pace: float  # as in `trial.pace`; zero unless the machine has needed it

    def compile(self, row: Row) -> None:
        """Now, even if the row's stage is rare."""

    def bound(self, plan: Plan) -> Callable[[Cell], CellState]:
        """The function that takes one pool through the plan."""


class Untrusted(Exception):
    """A device could not launch the kernels, or they gave wrong results there."""

    def __init__(self, cause: str, device: str) -> None:
        super().__init__(cause, device)
        self.cause, self.device = cause, device


Backend: TypeAlias = Callable[[Setting, Plan], Machine]


def load(name: str) -> Backend:
    """Imported on demand, so that `vmap` works wherever JAX does."""
    return importlib.import_module(f"jaxpop.engine.backend.{name}").machine_for


def check_choice(choice: object) -> str:
    if not isinstance(choice, str) or choice not in CHOICES:
        raise unknown("backend", choice, CHOICES)
    return choice


def power_of_two(target: float, low: int, high: int) -> int:
    return min(max(2 ** int(math.log2(max(target, 1))), low), high)


def halve_pool(machine: Machine, capacity: int, error: Exception) -> None:
    """If a pool of this capacity ran out of memory. Any other error is raised again."""
    if "RESOURCE_EXHAUSTED" not in str(error) or capacity == 1:
        raise error
    machine.capacity = capacity // 2


def prepared(
    choice: str, prepare: Callable[[Backend], Built], model: str
) -> tuple[dict[str, str], Built]:
    """What `prepare`, which compiles an analysis, succeeded on; and its result."""
    facts = {"backend": "vmap" if check_choice(choice) == "vmap" else "tuned", "compiler": "llvm"}
    obstacles: list[str] = []
    is_prepared = False

    def fall_back(error: Exception) -> None:
        if os.environ.get("JAXPOP_TRACEBACK"):
            raise error
        obstacle = f"The tuned back end cannot run {model} ({summary(error)})"
        if isinstance(error, Untrusted):
            obstacle = (
                f"jaxpop's GPU kernels for {model} failed their check ({error.cause}). "
                "Please report the model's step and this whole message "
                f"(jaxpop {__version__}, JAX {jax.__version__}, {error.device}). They are not used"
            )
        if choice == "tuned":
            raise ValueError(f"{obstacle}; use backend='auto' or 'vmap'.") from None
        facts["backend"] = "vmap"
        obstacles.append(obstacle)

    def announce() -> None:
        text = "so the slower vmap back end runs it; backend='vmap' asks for that."
        warn(f"{obstacles[0]}, {text}")

    def machine_for(setting: Setting, plan: Plan) -> Machine:
        try:
            machine = load(facts["backend"])(setting, plan)
        except Untrusted as error:
            if not is_prepared:
                raise
            fall_back(error)  # a plan that only some cells need is compiled during the run
            announce()
            machine = load("vmap")(setting, plan)
        facts["compiler"] = "xla" if machine.compiler == "xla" else facts["compiler"]
        return machine

    while not is_prepared:
        try:
            built, is_prepared = prepare(machine_for), True
            continue
        except InterruptedError:
            raise
        except Exception as error:
            failure = error
        if facts["backend"] == "vmap":
            # After a bad launch, CUDA refuses all work until the process ends.
            earlier = "".join(f" {o}; try a new process with backend='vmap'." for o in obstacles)
            raise ValueError(f"JAX cannot compile {model} ({summary(failure)}).{earlier}")
        fall_back(failure)
    if obstacles:
        announce()
    return facts, built


def summary(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])[:240]
