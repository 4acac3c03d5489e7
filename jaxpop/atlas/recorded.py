"""From a result's attributes back to the problem that made it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.definition.targets import require_model
from jaxpop.engine.problem import Problem


def recorded_problem(
    model: Model, facts: Mapping[str, Any], varied: Sequence[str], **settings: Any
) -> Problem:
    """The model with the recorded values. Functions are recorded by name, so keep their default."""
    defaults = require_model(model).params
    values = {
        name: value
        for name, value in json.loads(facts["params"]).items()
        if is_numeric(value) or isinstance(defaults.get(name), str | bool)
    }
    return Problem(model, varied, params=values, dtype=facts["dtype"], **settings)


def is_another_model(problem: Problem, facts: Mapping[str, Any]) -> bool:
    """False if it cannot be told, since each version of JAX gives its own fingerprint."""
    return problem.fingerprint != facts["fingerprint"] and facts["jax_version"] == jax.__version__
