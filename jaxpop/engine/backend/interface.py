"""What a back end does, and which one an analysis gets."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from jaxpop.checks import unknown
from jaxpop.engine.backend.layout import Layout
from jaxpop.engine.problem import Problem
from jaxpop.engine.stage import Plan
from jaxpop.engine.state import Cell, CellState

Built = TypeVar("Built")

CHOICES = ("auto", "tuned", "vmap")


class Setting(NamedTuple):
    """What a plan is run for; `Runner` explains the fields."""

    problem: Problem
    layout: Layout
    wanted: tuple[str, ...]
    cells: int
    in_turn: bool
    calls_out: bool


class Machine(Protocol):
    """Compiled stages. Every machine gives the values that `jax.vmap` gives, up to rounding."""

    is_native: bool  # its kernels are the compiler's, and not XLA's
    capacity: int  # cells in a pool

    def bound(self, plan: Plan) -> Callable[[Cell], CellState]:
        """The function that takes one pool through the plan."""


Backend: TypeAlias = Callable[[Setting, Plan], Machine]


def load(name: str) -> Backend:
    """Imported on demand, so that `vmap` works wherever JAX does."""
    return importlib.import_module(f"jaxpop.engine.backend.{name}").machine_for


def check_choice(choice: object) -> str:
    if not isinstance(choice, str) or choice not in CHOICES:
        raise unknown("backend", choice, CHOICES)
    return choice


def prepared(
    choice: str, prepare: Callable[[Backend], Built], model: str
) -> tuple[dict[str, str], Built]:
    """What `prepare`, which compiles an analysis, succeeded on; and its result."""

    def on(name: str) -> tuple[dict[str, str], Built]:
        facts, machine_for = {"backend": name, "compiler": "llvm"}, load(name)

        def noting(setting: Setting, plan: Plan) -> Machine:
            if not (machine := machine_for(setting, plan)).is_native:
                facts["compiler"] = "xla"
            return machine

        return facts, prepare(noting)

    obstacle = None
    if check_choice(choice) != "vmap":
        try:
            return on("tuned")
        except InterruptedError:
            raise
        except Exception as error:
            if os.environ.get("JAXPOP_TRACEBACK"):
                raise
            obstacle = f"The tuned back end cannot run {model} ({_summary(error)})"
        if choice == "tuned":
            raise ValueError(f"{obstacle}; use backend='auto' or 'vmap'.")
    try:
        built = on("vmap")
    except InterruptedError:
        raise
    except Exception as error:
        raise ValueError(f"JAX cannot compile {model} ({_summary(error)}).") from None
    if obstacle:
        warnings.warn(
            f"{obstacle}, so the slower vmap back end runs it; backend='vmap' asks for that.",
            stacklevel=4,
        )
    return built


def _summary(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]])[:240]
