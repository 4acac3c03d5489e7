"""The choice of how rates fall with density."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jaxpop import blocks
from jaxpop.checks import unknown
from jaxpop.models.entry import NONNEGATIVE, Parameter

Response = Callable[..., Any]
_NAMED: dict[str, Response] = {
    "beverton_holt": blocks.beverton_holt,
    "ricker": blocks.ricker,
    "power": blocks.power,
}


def response_name(response: str, choices: Any = _NAMED) -> str:
    name = str(response).lower().replace("-", "_").replace(" ", "_")
    if name not in choices:
        raise unknown("response", response, choices)
    return name


def density_response(
    response: str | Response, beta: float
) -> tuple[Response, dict[str, Parameter]]:
    """`factor(weighted_total, **parameters)`, and those parameters."""
    function = response if callable(response) else _NAMED[response_name(response)]
    parameters = {"beta": Parameter(beta, NONNEGATIVE, "strength of density dependence")}
    if function is blocks.power:
        parameters["a"] = Parameter(0.5, "(0, 1)", "exponent of the power response")
    return lambda total, beta, **shape: function(beta * total, **shape), parameters
