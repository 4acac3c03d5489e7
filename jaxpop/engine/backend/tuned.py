"""The fast back end: jaxpop's own kernels. What its compiler does not take goes to XLA."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from jaxpop.compiler.program import Unsupported
from jaxpop.engine.backend import trust
from jaxpop.engine.backend.gpu import Gpu
from jaxpop.engine.backend.interface import Machine, Setting
from jaxpop.engine.backend.native import Native
from jaxpop.engine.backend.vmap import Vmap
from jaxpop.engine.identity import programs_in
from jaxpop.engine.stage import Plan

LARGEST_STATE = 64
_LARGEST_PRODUCT = 2**13  # multiply-adds in one; XLA's blocked products are quicker beyond this


def machine_for(setting: Setting, plan: Plan) -> Machine:
    with suppress(Unsupported):
        if setting.device.platform == "cpu":
            return Native(_suited(setting), plan)
        if setting.device.target:
            return trust.trusted(Gpu(_suited(setting), plan), plan)
    return Vmap(setting, plan)


def for_target(setting: Setting, plan: Plan, target: str) -> Gpu:
    """For a GPU that need not be here."""
    try:
        return Gpu(_suited(setting._replace(device=setting.device._replace(target=target))), plan)
    except Unsupported as reason:
        raise ValueError(
            f"{setting.problem.model.name} has no PTX, since it has {reason}. On a GPU, XLA "
            "compiles it instead; run `jaxpop compile` there without --target."
        ) from None


def _suited(setting: Setting) -> Setting:
    """The same, unless the model is one for XLA."""
    step = setting.problem.dynamics.step
    products = (
        np.prod([v.aval.size for v in (*eqn.invars, *eqn.outvars)], dtype=float) ** 0.5
        for program in programs_in(step.expanded)
        for eqn in program.eqns
        if eqn.primitive.name == "dot_general"
    )
    if setting.problem.size > LARGEST_STATE:
        raise Unsupported(f"over {LARGEST_STATE} states")
    if setting.calls_out or step.calls_out:
        raise Unsupported("a callback")
    if step.has_own_primitive:  # it could have the name of one of JAX's
        raise Unsupported("a primitive of its own")
    if max(products, default=0) > _LARGEST_PRODUCT:
        raise Unsupported("a large matrix product")
    return setting
