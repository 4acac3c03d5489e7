"""New models from old: rates that vary in time, and patches joined by dispersal."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import finite_array, unknown, whole_number
from jaxpop.definition import Model, model
from jaxpop.definition.targets import require_model
from jaxpop.matrices.inputs import square_matrix


def time_varying(base: Model, rates: Mapping[str, Any], *, periodic: bool = True) -> Model:
    """`base`, with each parameter in `rates` replaced by a series over time (its first axis).

    A series repeats if `periodic`; otherwise its last value holds. Its entries sweep as `"r[1]"`.

    Args:
        base: any model.
        rates: a series for each parameter that is to vary in time.
        periodic: whether the series repeat.

    Examples:
        >>> import jaxpop as jp
        >>> jp.models.time_varying(jp.models.ricker(), {"r": [1.0, 2.5]}).forcing_period
        2
    """
    series = {name: finite_array(f"The series {name!r}", values) for name, values in rates.items()}
    for name, values in series.items():
        if name not in require_model(base).params:
            raise unknown("parameter", name, base.params, base.name)
        if not values.size or values.ndim == 0 or values.shape[1:] != np.shape(base.params[name]):
            raise ValueError(
                f"The series {name!r} has shape {values.shape}; give one value of shape "
                f"{np.shape(base.params[name])} per step."
            )
    at = blocks.periodic if periodic else blocks.scheduled

    def step(x: Array, t: Any, key: Any = None, **params: Any) -> Array:
        params |= {name: at(params[name], t) for name in series}
        return base(x, **params, **_drivers(base, t, key))

    periods = [len(values) for values in series.values()]
    periods += [base.forcing_period or 0] if base._takes_time else []
    built = model(
        step,
        x0=base.x0,
        state=base.state,
        nonnegative=base.nonnegative,
        name=base.name,
        params={**base.params, **series},
        ranges=base.ranges,
        forcing_period=math.lcm(*periods) if periodic and all(periods) else None,
    )
    return dataclasses.replace(built, _takes_key=base._takes_key)


def _drivers(base: Model, t: Any, key: Any) -> dict[str, Any]:
    return ({"t": t} if base._takes_time else {}) | ({"key": key} if base._takes_key else {})


def patches(local: Model, dispersal: Any, *, times: int = 1) -> Model:
    """Copies of `local` that each take a step, after which every stage disperses `times` times.

    States are named `adults_0`, `adults_1`, ... Patches start slightly apart, since an exactly
    synchronous start would stay so even where synchrony is unstable. Noise is independent.

    Args:
        local: the model of one patch.
        dispersal: a matrix D[to, from], which becomes the parameter `D`; or a function of keyword
            parameters with defaults that gives one, whose parameters join the model's.
        times: rounds of dispersal in each step.

    Examples:
        >>> import jaxpop as jp
        >>> jp.models.patches(jp.models.ricker(), lambda d=0.1: jp.blocks.stepping_stone(3, d))
        <Model ricker_patches: 3 states; r, K, d>
    """
    require_model(local)
    times = whole_number("times", times, 0, 1000)
    matrix_of: Callable[..., Any] = dispersal if callable(dispersal) else lambda D: D
    if callable(dispersal):
        own = {k: a.default for k, a in inspect.signature(dispersal).parameters.items()}
    else:
        own = {"D": square_matrix("dispersal", dispersal)}
    for name, default in own.items():
        if name in local.params or default is inspect.Parameter.empty:
            raise ValueError(f"Dispersal parameter {name!r} needs a default and a name of its own.")
    count = len(matrix_of(**own))

    def step(x: Array, t: Any = 0, key: Any = None, **params: Any) -> Array:
        D = matrix_of(**{name: params.pop(name) for name in own})
        keys = jax.random.split(key, count) if local._takes_key else None
        grown = jax.vmap(lambda x, key: local(x, **params, **_drivers(local, t, key)))
        return blocks.disperse(jnp.ravel(grown(x.reshape(count, -1), keys)), D, times)

    built = model(
        step,
        x0=np.outer(1 - 0.01 * np.sqrt(np.arange(count) / count), local.x0).ravel(),
        state=[f"{name}_{i}" for i in range(count) for name in local.state],
        nonnegative=local.nonnegative,
        name=f"{local.name}_patches",
        params={**local.params, **own},
        ranges={**local.ranges, **({} if callable(dispersal) else {"D": "[0, 1]"})},
        forcing_period=local.forcing_period,
    )
    drivers: dict[str, Any] = dict(_takes_time=local._takes_time, _takes_key=local._takes_key)
    return dataclasses.replace(built, **drivers, _read_entries=local._read_entries)
