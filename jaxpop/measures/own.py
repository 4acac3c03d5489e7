"""A user's measure, traced once so that it can be checked and told from any other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.engine import faults
from jaxpop.engine.devices import precision
from jaxpop.engine.dynamics import Dynamics, Inputs
from jaxpop.engine.system import Step, System
from jaxpop.engine.tracing import Traced, afresh, combined
from jaxpop.measures.interface import Measure

OWN = "own "  # before the name, among a cell's values


class OwnMeasure(NamedTuple):
    written: Measure
    traced: Measure  # equal to another only if it computes the same
    value: jax.ShapeDtypeStruct
    fingerprint: str
    calls_out: bool
    hidden: bool  # some of it, from the fingerprint


def _numbers(step: Step) -> tuple[Any, ...]:
    times = (
        jnp.asarray(t, step._system.dynamics.integer) for t in (step.t, step.count, step.length)
    )
    return step._system.inputs, step.x, *times, jnp.asarray(step.weight, step.x.dtype)


@dataclass(frozen=True)
class _Function:
    traced: Traced

    def __call__(self, *arguments: Any) -> Any:
        *state, step = arguments
        return self.traced(_numbers(step), *state)


def _in_natural_units(step: Step) -> Step:
    natural = step._system.traits.natural
    shown = replace(step, x=natural(step.x), _held=step.x)
    vars(shown)["next"] = natural(step.next)
    return shown


def trace_measure(measure: Measure, dynamics: Dynamics) -> OwnMeasure:
    inputs, x, t = dynamics.example

    def step_of(inputs: Inputs, *numbers: Any) -> Step:
        step = Step(System(dynamics, inputs), *numbers)
        return _in_natural_units(step) if dynamics.model.logarithmic else step

    def trace(function: Callable[..., Any], shapes: Any, *state: Any) -> _Function:
        def conformed(numbers: Any, *state: Any) -> Any:
            result = function(*state, step_of(*numbers))
            if shapes is None:
                return jnp.asarray(result)
            return jax.tree.map(
                lambda s, a: jnp.broadcast_to(a, s.shape).astype(s.dtype), shapes, result
            )

        return _Function(Traced(conformed, numbers, *state))

    def once(numbers: Any) -> Any:
        step = step_of(*numbers)
        return measure.update(jax.tree.map(jnp.asarray, measure.start(step)), step)

    with precision(dynamics.dtype), faults.explaining(f"Measure {measure.name!r}"):
        numbers = inputs, x, t, t, t, x[0]
        with afresh():  # the state has the dtypes that `update` returns, so a sum may start from 0
            found = jax.eval_shape(once, numbers)
        state = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), found)
        functions = {
            "start": trace(measure.start, state),
            "finish": trace(measure.finish, None, state),
        }
        for name in ("update", "checkpoint", "restart"):
            if function := getattr(measure, name):
                functions[name] = trace(function, state, state)
    value = functions["finish"].traced.result
    if len(value.shape) != len(measure.dims):
        raise ValueError(
            f"Measure {measure.name!r} returns shape {value.shape} but has dims "
            f"{measure.dims}; name each axis, as in dims=('state',)."
        )
    digests = (f"{name} {function.traced.digest}" for name, function in functions.items())
    return OwnMeasure(
        measure,
        Measure(OWN + measure.name, **functions, kind=measure.kind),  # type: ignore[arg-type]
        value,
        combined(*digests, str((measure.kind, tuple(measure.dims)))),
        any(function.traced.calls_out for function in functions.values()),
        any(function.traced.hidden for function in functions.values()),
    )
