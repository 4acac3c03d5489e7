"""What the name of an axis refers to: a parameter, an entry of one, or an entry of the start."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpop.checks import finite_array, unknown
from jaxpop.definition.step_function import Model, is_numeric
from jaxpop.definition.structure import flat_start


class Target(NamedTuple):
    parameter: str | None  # None for the start
    entry: tuple[int, ...]


def require_model(model: Any) -> Model:
    if isinstance(model, Model):
        return model
    if getattr(model, "__module__", "").startswith("jaxpop.models"):
        raise TypeError(f"A catalogue entry must be called: write jp.models.{model.__name__}().")
    raise TypeError(
        f"Expected a model but got {type(model).__name__}; wrap the step as jp.model(step, x0=...)."
    )


def target_of(model: Model, name: str, params: Mapping[str, Any]) -> Target:
    if name not in model.state and (tidy := re.sub(r"\s", "", str(name))) in model.state:
        name = tidy
    if name in model.state and name in params:
        raise ValueError(f"{name!r} names a state and a parameter of {model.name}; rename one.")
    if name in model.state:
        return Target(None, (model.state.index(name),))
    entry = re.fullmatch(r"\s*(\w+)\s*\[([-\d,\s]+)]\s*", str(name).replace("][", ","))
    parameter = entry[1] if entry else name
    if parameter not in params:
        raise unknown("parameter", name, [*params, *model.state], model.name)
    if not (params[parameter] is None or is_numeric(params[parameter])):
        raise ValueError(f"{parameter!r} is not a number, so it cannot vary; set it in params.")
    shape = np.shape(params[parameter])
    try:
        index = tuple(int(i) for i in entry[2].split(",")) if entry else ()
    except ValueError:
        index = (0,) * (len(shape) + 1)
    if len(index) != len(shape) or any(not -n <= i < n for i, n in zip(index, shape, strict=True)):
        example = parameter + (f"[{','.join('0' * len(shape))}]" if shape else "")
        raise ValueError(
            f"{name!r} is not one entry of {parameter}, whose shape is {shape}; "
            f"name one, such as {example!r}."
        )
    if parameter in model._read_entries and not model._read_entries[parameter][index]:
        raise _unread(model, name)
    return Target(parameter, tuple(i % n for i, n in zip(index, shape, strict=True)))


def _unread(model: Model, name: str) -> ValueError:
    return ValueError(
        f"{name} is outside the pattern of entries that {model.name} was built for; "
        "build it from a matrix in which that entry is not zero."
    )


def resolved(
    model: Model, params: Mapping[str, Any] | None, x0: Any = None
) -> tuple[dict[str, Any], np.ndarray]:
    """Every parameter's value, and the start. `params` may name entries and states, as axes do.

    Numbers become float64 arrays, except that an int stays one where the default is an int: the
    step may count with it.
    """
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict such as {{'r': 2.0}}, not {type(params).__name__}.")
    given = dict(params or {})
    start = np.array(model.x0) if x0 is None else flat_start(model._structure, x0)
    if start.shape != model.x0.shape:
        raise ValueError(
            f"x0 has {start.size if start.ndim == 1 else start.shape} entries but {model.name} has "
            f"{len(model.state)} states; give one value for each."
        )
    values = {
        name: _value(name, given.get(name, default), default, name in given)
        for name, default in model.params.items()
    }
    for name in [name for name in given if name not in values]:
        parameter, index = target_of(model, name, values)
        value = finite_array(f"params[{name!r}]", given[name])
        if value.ndim:
            raise ValueError(f"params[{name!r}] must be one number; to vary it, put it in over.")
        if parameter is not None:
            values[parameter] = np.array(values[parameter], np.float64)
        (start if parameter is None else values[parameter])[index] = value
    for name in model.ranges:
        model._check_range(name, values[name])
    for name, read in model._read_entries.items():
        for stray in np.argwhere((values[name] != 0) & ~read):
            raise _unread(model, f"{name}{stray.tolist()}")
    check_start(model, start)
    return values, start


def check_start(model: Model, values: np.ndarray) -> None:
    if model.nonnegative and (values < 0).any():
        raise ValueError(
            f"{model.name} is nonnegative, so its start must be; found {values.min():g}."
        )


def _value(name: str, value: Any, default: Any, given: bool) -> Any:
    if default is None and is_numeric(value):  # an optional number
        return finite_array(f"Parameter {name!r}", value)
    if not is_numeric(default):
        return value
    if type(default) is int and isinstance(value, int | np.integer):
        return int(value)
    if not given:
        array = np.array(value)
        return (
            array
            if array.dtype.kind in "iu" and isinstance(value, np.ndarray)
            else array.astype(np.float64)
        )
    array = finite_array(f"Parameter {name!r}", value)
    if array.shape != np.shape(default):
        remedy = "give every entry" if np.ndim(default) else "to vary it, put it in over"
        raise ValueError(
            f"Parameter {name!r} has shape {array.shape} but its default has {np.shape(default)}; "
            f"{remedy}."
        )
    return array
