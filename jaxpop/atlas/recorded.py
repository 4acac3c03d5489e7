"""From a result's attributes back to the problem that made it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax

from jaxpop.atlas.store import format_1
from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.definition.targets import require_model
from jaxpop.engine.problem import Problem
from jaxpop.models.entry import CATALOGUE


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


def catalogue_problem(facts: Mapping[str, Any], varied: Sequence[str]) -> Problem | None:
    """Nothing in a store is run. A catalogue entry serves if it is the very same model."""
    with suppress(KeyError, ValueError, TypeError):
        problem = recorded_problem(
            CATALOGUE[facts["model"]](), facts, varied, x0=json.loads(facts["x0"])
        )
        return problem if _has_fingerprint(problem, facts) else None
    return None


def sweep_settings(facts: Mapping[str, Any]) -> dict[str, Any]:
    names = ["transient", "steps", "exponents", "dtype", "seed"]
    if facts.get("long_period", 0) <= facts["max_period"]:  # else it was the default
        names.append("max_period")
    return {"x0": json.loads(facts["x0"]), **{name: facts[name] for name in names}}


def _has_fingerprint(problem: Problem, facts: Mapping[str, Any]) -> bool:
    recorded = facts["fingerprint"]
    return recorded == problem.fingerprint or recorded == format_1.fingerprint(problem)


def is_another_model(problem: Problem, facts: Mapping[str, Any]) -> bool:
    """False if it cannot be told, since each version of JAX gives its own fingerprint."""
    return not _has_fingerprint(problem, facts) and facts["jax_version"] == jax.__version__
