"""A step function with its start, names and parameters."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.checks import finite_array, unknown, whole_number
from jaxpop.definition import logarithms
from jaxpop.definition.interval import Interval
from jaxpop.definition.structure import SPLIT_COMPLEX, Structure, flat_start


@dataclass(frozen=True)
class About:
    """What the catalogue says about a model. `axes` are in the command line's notation."""

    title: str
    equations: str
    source: str
    meanings: Mapping[str, str]
    axes: tuple[str, ...]
    closed_forms: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)  # that keep `jaxpop atlas` quick


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A discrete-time model. Make one with `jp.model`; call it as `model(x, **params)`.

    Attributes:
        name: used in results and messages.
        x0: the default start, flattened.
        state: a name for each entry of the state.
        params: each parameter's default.
        ranges: the valid range of the parameters that have one.
        nonnegative: whether a negative entry makes an orbit infeasible.
        forcing_period: the period of the step's dependence on `t`, if it is declared.
        angles: the length of the circle on which each angular state lives.
        logarithmic: whether the step is written for the logs of the state.
    """

    _step: Callable[..., Any]
    name: str
    x0: np.ndarray
    state: tuple[str, ...]
    params: Mapping[str, Any]
    ranges: Mapping[str, Interval]
    nonnegative: bool
    _takes_time: bool
    _takes_key: bool
    forcing_period: int | None = None
    _about: About | None = None
    # For an array parameter that the step reads only in part: the entries that it reads.
    _read_entries: Mapping[str, np.ndarray] = field(default_factory=dict)
    _structure: Structure | None = None
    angles: Mapping[str, float] = field(default_factory=dict)
    logarithmic: bool = False

    @property
    def closed_forms(self) -> dict[str, Callable[..., Any]]:
        """Known formulas by name, such as `"R0"`. Each takes parameters as keywords.

        Examples:
            >>> import jaxpop as jp
            >>> float(jp.models.two_age().closed_forms["R0"](r=9.0, v=0.5))
            18.0
        """
        formulas = self._about.closed_forms if self._about else {}
        return {name: self._with_defaults(formula) for name, formula in formulas.items()}

    @property
    def _season(self) -> int:
        """Steps in a cycle of the forcing, or 1."""
        return self._takes_time and self.forcing_period or 1

    @property
    def _repeats(self) -> bool:
        """Whether the step is the same from one season to the next."""
        return not self._takes_key and bool(self.forcing_period or not self._takes_time)

    def _with_defaults(self, formula: Callable[..., Any]) -> Callable[..., Any]:
        wanted = inspect.signature(formula).parameters
        takes_all = any(a.kind is a.VAR_KEYWORD for a in wanted.values())

        def evaluate(**params: Any) -> Any:
            for name in params.keys() - self.params.keys() - wanted.keys():
                raise unknown("parameter", name, self.params, self.name)
            values = {
                name: finite_array(name, value) if is_numeric(value) else value
                for name, value in {**self.params, **params}.items()
            }
            for name in self.ranges:
                self._check_range(name, values[name])
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                result = formula(**{k: v for k, v in values.items() if takes_all or k in wanted})
            return result[()] if isinstance(result, np.ndarray) else result

        evaluate.__doc__ = formula.__doc__
        return evaluate

    def __call__(self, x: Any, **params: Any) -> Any:
        """The next state, in the form that `x` has: flat, or that of the `x0` it was made with."""
        structure = self._structure
        if structure and (isinstance(x, Mapping) or jnp.ndim(jnp.asarray(x)) > 1):
            return structure.unflatten(self(structure.flatten(x, "The state"), **params))
        x = jnp.asarray(x)
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            x = x.astype(float)
        return self._natural(self._advance(self._held(x), params))

    def _held(self, x: Any) -> Any:
        """A state as the engine holds it."""
        return logarithms.held(x) if self.logarithmic else x

    def _natural(self, x: Any) -> Any:
        return logarithms.natural(x) if self.logarithmic else x

    def _advance(self, x: jax.Array, params: Mapping[str, Any]) -> jax.Array:
        """The next state, as the engine holds it."""
        if self.logarithmic:
            return logarithms.advance(lambda logs: self._flat_step(logs, params), x)
        return self._flat_step(x, params)

    def _flat_step(self, x: jax.Array, params: Mapping[str, Any]) -> jax.Array:
        structure = self._structure
        for name in params.keys() - self.params.keys():
            if not (name == "t" and self._takes_time or name == "key" and self._takes_key):
                raise unknown("parameter", name, self.params, self.name)
        arguments = {**({"t": 0} if self._takes_time else {}), **self.params, **params}
        for name, value in arguments.items():
            if isinstance(value, np.ndarray | list | tuple) and is_numeric(value):
                arguments[name] = jnp.asarray(value)
        result = self._step(self._as_written(jnp.atleast_1d(x)), **arguments)
        if structure:
            result = structure.flatten(result, f"The result of the step of {self.name}")
        return self._as_state(result, x)

    def _as_written(self, x: jax.Array) -> Any:
        """A flat state in the form that the step takes."""
        return self._structure.unflatten(x) if self._structure else x

    def _as_state(self, result: Any, x: jax.Array) -> jax.Array:
        size = len(self.state)
        remedy = f"return one value per entry of the state ({size}), or correct x0"
        if result is None:
            raise ValueError(f"The step of {self.name} returned nothing; {remedy}.")
        if isinstance(result, Mapping):
            raise ValueError(f"The step of {self.name} returned a dict; make x0 a dict too.")
        if isinstance(result, tuple | list):
            if not result or any(jnp.size(entry) != 1 for entry in result):
                shapes = [jnp.shape(entry) for entry in result]
                raise ValueError(f"The step of {self.name} returned shapes {shapes}; {remedy}.")
            result = jnp.stack([jnp.reshape(entry, ()) for entry in result])
        result = jnp.asarray(result)
        if result.shape != (size,) and not (size == 1 and result.shape == ()):
            raise ValueError(f"The step of {self.name} returned shape {result.shape}; {remedy}.")
        if jnp.iscomplexobj(result) and not jnp.iscomplexobj(x):
            raise ValueError(f"The step of {self.name} returned complex numbers; {SPLIT_COMPLEX}.")
        return result.astype(x.dtype).reshape(() if x.ndim == 0 else (size,))

    def _check_range(self, name: str, values: Any, label: str | None = None) -> None:
        if values is None:
            return
        inside = self.ranges.get(name, Interval()).contains(values)
        if not inside.all():
            raise ValueError(
                f"{label or name} = {np.asarray(values)[~inside].flat[0]:g} is outside its valid "
                f"range {self.ranges[name]} in {self.name}; choose values inside it."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {k: dict(v) if isinstance(v, Mapping) else v for k, v in vars(self).items()}
        return Model, tuple(fields.values())

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.state)} states; {', '.join(self.params)}>"


def is_numeric(value: Any) -> bool:
    """Whether a default makes a parameter that can vary, and not a switch such as a string."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(is_numeric, value))
    if isinstance(value, numbers.Real):
        return not isinstance(value, bool)
    return hasattr(value, "dtype") and np.asarray(value).dtype.kind in "iuf"


@overload
def model(step: Callable[..., Any], /, *, x0: Any, **options: Any) -> Model: ...
@overload
def model(*, x0: Any, **options: Any) -> Callable[[Callable[..., Any]], Model]: ...
def model(  # type: ignore[misc]
    step: Callable[..., Any] | None = None,
    /,
    *,
    x0: Any = None,
    state: Sequence[str] | None = None,
    nonnegative: bool = False,
    name: str | None = None,
    params: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    forcing_period: int | None = None,
    angles: Mapping[str, float] | None = None,
    logarithmic: bool | None = None,
) -> Any:
    """Make a model of a step function, as a decorator or a call.

    The step is a pure function of the state and of keyword parameters with defaults. It returns the
    next state in the same form; for a 1-D state a sequence of scalars will do. A keyword `t`
    receives the step index, and a keyword `key` a PRNG key that differs for each cell and step.

    Args:
        step: the function, or a model to copy with other options.
        x0: the default start: a number, an array of any shape, or a dict of those.
        state: a name for each entry of the flattened state. By default they are like `x`, `x[1]`,
            `x[0,1]`, or for a dict `H` and `N[2]`.
        nonnegative: label an orbit `infeasible` once an entry is negative.
        name: by default the function's.
        params: defaults to use in place of the function's, or for its `**kwargs`.
        ranges: valid ranges by parameter, as `(low, high)` or text such as `"[0, 1)"`.
        forcing_period: declares that the step repeats with this period in `t`, so that analyses
            of autonomous models can use its period map.
        angles: the states that live on a circle, with its length, as `{"theta": 2 * np.pi}`.
        logarithmic: the step takes and returns the natural logs of the state, so that a crash
            cannot underflow. `x0` and all results stay in natural units.

    Returns:
        A `Model`, which every analysis takes first.

    Examples:
        >>> import jaxpop as jp
        >>> @jp.model(x0=0.25)
        ... def logistic(x, r=3.0):
        ...     return r * x * (1 - x)
        >>> float(logistic(0.5, r=2.0))
        0.5
    """
    if x0 is None:
        raise ValueError("A model needs a start; write jp.model(x0=(1.0, 1.0)), with your values.")
    if step is None:
        options = dict(state=state, nonnegative=nonnegative, name=name, params=params)
        options["logarithmic"] = logarithmic
        return lambda step: model(
            step, x0=x0, ranges=ranges, forcing_period=forcing_period, angles=angles, **options
        )
    read_entries = step._read_entries if isinstance(step, Model) else {}
    structure = Structure.of(x0)
    if isinstance(step, Model):
        structure = step._structure
        params, ranges = {**step.params, **(params or {})}, {**step.ranges, **(ranges or {})}
        forcing_period = forcing_period or step.forcing_period
        logarithmic = step.logarithmic if logarithmic is None else logarithmic
        if angles is None and state is not None and len(state) == len(step.state):
            angles = {
                new: step.angles[old]
                for old, new in zip(step.state, state, strict=True)
                if old in step.angles
            }
        elif angles is None and step.angles:
            angles, state = step.angles, step.state
        name, step = name or step.name, step._step
    if not callable(step):
        raise TypeError(f"jp.model takes a step function, not {type(step).__name__}.")

    name = name or str(getattr(step, "__name__", "model")).strip("<>")
    start = flat_start(structure, x0)
    if start.ndim != 1 or not start.size:
        raise ValueError(f"x0 has shape {start.shape}; give a flat sequence with an entry or more.")
    if logarithmic and angles:
        raise ValueError("An angle has no log; leave out either angles or logarithmic.")
    if logarithmic and (start < 0).any():
        raise ValueError("x0 is in natural units, even if the step is in logs; give exp(x0).")
    start.flags.writeable = False
    defaults, keywords = _parameters(step, name, dict(params or {}))
    names = _state_names(structure.names if structure and state is None else state, len(start))
    for key in ranges or {}:
        if key not in defaults:
            raise unknown("parameter", key, defaults, name)
    intervals = {key: Interval.parse(value) for key, value in (ranges or {}).items()}
    return Model(
        step,
        name,
        start,
        names,
        MappingProxyType(defaults),
        MappingProxyType(intervals),
        bool(nonnegative or logarithmic),
        "t" in keywords,
        "key" in keywords,
        None if forcing_period is None else whole_number("forcing_period", forcing_period, 1),
        _read_entries=read_entries,
        _structure=structure,
        angles=MappingProxyType(_angles(angles, names, name)),
        logarithmic=bool(logarithmic),
    )


def _angles(angles: Any, state: tuple[str, ...], name: str) -> dict[str, float]:
    if not isinstance(angles, Mapping | None):
        raise TypeError(f"angles must be a dict such as {{{state[0]!r}: 2 * np.pi}}.")
    lengths = {}
    for key, value in (angles or {}).items():
        if key not in state:
            raise unknown("state", key, state, name)
        length = finite_array(f"angles[{key!r}]", value)
        if length.ndim or length <= 0:
            raise ValueError(f"angles[{key!r}] must be the circle's length, such as 2 * np.pi.")
        lengths[key] = float(length)
    return lengths


def _parameters(
    step: Callable[..., Any], name: str, given: dict[str, Any]
) -> tuple[dict[str, Any], set[str]]:
    """The parameters' defaults, and the names of all keywords."""
    arguments = list(inspect.signature(step).parameters.values())
    if not arguments:
        raise ValueError(f"The step of {name} takes no arguments; its first must be the state.")
    named = [a for a in arguments[1:] if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    defaults = {a.name: a.default for a in named if a.name not in ("t", "key")}
    if not any(a.kind is a.VAR_KEYWORD for a in arguments):
        for key in given.keys() - defaults.keys():
            raise unknown("parameter", key, defaults, name)
    defaults |= given
    for key, value in defaults.items():
        if value is inspect.Parameter.empty:
            raise ValueError(f"Parameter {key!r} of {name} has no default; write {key}=<value>.")
    return defaults, {a.name for a in named}


def _state_names(state: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if state is None:
        return ("x",) if size == 1 else tuple(f"x[{i}]" for i in range(size))
    names = (state,) if isinstance(state, str) else tuple(map(str, np.ravel(list(state))))
    if len(names) != size or len(set(names)) != size:
        raise ValueError(
            f"x0 has {size} entries but state has {len(set(names))} distinct names; "
            "give one name per entry."
        )
    return names
