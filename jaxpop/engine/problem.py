"""A model bound to fixed values and to the quantities that vary from cell to cell."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.checks import float_dtype, whole_number
from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.definition.targets import Target, check_start, require_model, resolved, target_of
from jaxpop.engine import tracing
from jaxpop.engine.devices import precision
from jaxpop.engine.system import System


class Fixed(NamedTuple):
    """What all cells share. It is an argument of the kernel, so a change does not recompile."""

    params: dict[str, Any]
    x0: Any
    seed: Any  # two uint32


class Cell(NamedTuple):
    values: Any  # one per varied name
    stream: Any  # two uint32 that select the cell's noise


class Problem:
    """Checks its arguments and traces the step on construction, so bad input fails early."""

    def __init__(
        self,
        model: Model,
        varied: Sequence[str] = (),
        *,
        params: Mapping[str, Any] | None = None,
        x0: Any = None,
        dtype: Any = "float64",
        seed: int = 0,
    ) -> None:
        self.model = require_model(model)
        self.varied = tuple(varied)
        self.dtype = float_dtype(dtype)
        self.seed = whole_number("seed", seed, 0, 2**64 - 1)
        self.params, self.x0 = resolved(model, params, x0)
        self.targets = [target_of(model, name, self.params) for name in self.varied]
        for name, target in zip(self.varied, self.targets, strict=True):
            if self.targets.count(target) > 1:
                raise ValueError(f"{name!r} is varied twice under different names; keep one.")
        moving = {target.parameter for target in self.targets}
        arrays = {
            name: self._cast(name, value)
            for name, value in self.params.items()
            if name in moving or _is_real_array(value)
        }
        self.fixed = Fixed(arrays, self._cast("x0", self.x0), _two_words(self.seed))
        self.example = Cell(
            np.zeros((1, len(self.varied)), self.dtype), np.zeros((1, 2), np.uint32)
        )
        self._zero_is_undefined = False
        self._inspect([*model.params.values(), *(params or {}).values(), x0])

    @property
    def size(self) -> int:
        return len(self.x0)

    @property
    def current(self) -> np.ndarray:
        """The values that the varied names have in `params` and `x0`."""
        sources: dict[Any, Any] = {None: self.x0, **self.params}
        return np.array([np.asarray(sources[name])[index] for name, index in self.targets], float)

    def starts(self, cells: Cell) -> np.ndarray:
        """Each cell's start."""
        starts = np.tile(self.fixed.x0, (len(cells.values), 1))
        for i, (owner, index) in enumerate(self.targets):
            if owner is None:
                starts[:, index[0]] = cells.values[:, i]
        return starts

    def integers(self, values: Any) -> np.ndarray:
        """`values` as the integers that go with this dtype."""
        return np.asarray(values, np.int64 if self.dtype == np.float64 else np.int32)

    def _cast(self, name: str, value: Any) -> np.ndarray:
        value = np.asarray(value, np.float64)
        if (np.abs(value[np.isfinite(value)]) > np.finfo(self.dtype).max).any():
            raise ValueError(f"{name} is too large for {self.dtype}; use dtype='float64'.")
        return value.astype(self.dtype)

    def _inspect(self, given: list[Any]) -> None:
        what = f"The step of {self.model.name}"
        with precision(self.dtype), tracing.explaining(what):
            # Neither the grid nor a parameter's value enters the fingerprint of the model itself.
            numbers = {k: np.zeros(np.shape(v), self.dtype) for k, v in self.fixed.params.items()}
            plain = tracing.trace(self._bare_step, numbers, self.fixed.x0, 0, jax.random.key(0))
            self.fingerprint = tracing.fingerprint(plain)
            if tracing.has_own_derivatives(plain):  # the step's arithmetic does not show them
                step, x0 = jax.jacfwd(self._bare_step, 1), self.fixed.x0
                slope = tracing.trace(step, numbers, x0, 0, jax.random.key(0))
                self.fingerprint += tracing.fingerprint(slope)
            if self.dtype == np.float64:
                tracing.warn_of_float32(what, plain, given)
            if self.model.nonnegative:
                self._zero_is_undefined = tracing.gives_nan(
                    plain,
                    self.fingerprint,
                    self.fixed.params,
                    0 * self.fixed.x0,
                    0,
                    jax.random.key(0),
                )
        patterns = {name: self._nonzero(name) for name in self.fixed.params}
        self._arithmetic = (
            self.fingerprint,
            tuple(self.fixed.params),
            tuple(pattern.tobytes() for pattern in patterns.values() if pattern is not None),
            (self.model.nonnegative, self.model._takes_time, self.model._takes_key),
            self._zero_is_undefined,
            self.dtype.name,
        )

    @property
    def key(self) -> tuple[Any, ...]:
        """All that a compiled kernel depends on."""
        return self._arithmetic, tuple(self.targets)

    def for_any_axes(self) -> Problem:
        """The problem for kernels that are handed their starts; `adopt` converts cells to it.

        A small model takes all its scalars per cell, so that one compilation serves any axes.
        """
        scalars = [Target(name, ()) for name, value in self.fixed.params.items() if not value.ndim]
        own = [target for target in self.targets if target.parameter is not None]
        general = copy.copy(self)
        small = self.size <= 8 and len(scalars) <= 12
        general.targets = sorted({*own, *(scalars if small else ())})  # type: ignore[type-var]
        general.varied = tuple(str(target.parameter) for target in general.targets)
        general.example = general.adopt(self.example, self)
        return general

    def adopt(self, cells: Cell, source: Problem) -> Cell:
        values = np.tile(self.current.astype(self.dtype), (len(cells.values), 1))
        for i, target in enumerate(source.targets):
            if target.parameter is not None:
                values[:, self.targets.index(target)] = cells.values[:, i]
        return Cell(values, cells.stream)

    def _bare_step(self, numbers: Mapping[str, Any], x: Array, t: Any, key: Any) -> Array:
        extras = {"t": t} if self.model._takes_time else {}
        extras |= {"key": key} if self.model._takes_key else {}
        return self.model(x, **{**self.params, **numbers}, **extras)

    def _nonzero(self, name: str) -> np.ndarray | None:
        """A matrix's pattern of zeros is compiled in: projection matrices are mostly zeros."""
        value = self.fixed.params[name]
        return value != 0 if value.ndim == 2 and not value.all() else None

    def check_values(self, name: str, values: np.ndarray, *, closure: bool = False) -> None:
        """Refuse values of a varied name outside its range; with `closure`, allow its open ends."""
        if closure:
            values = values + 1e-9 * (values.mean() - values)
        parameter = self.targets[self.varied.index(name)].parameter
        self._cast(name, values)
        if parameter is None:
            check_start(self.model, values)
        else:
            self.model._check_range(parameter, values, name)

    def system(self, fixed: Fixed, cell: Cell) -> System:
        """One cell's system, for use under `jit`."""
        arrays: dict[Any, Any] = {None: fixed.x0}
        for name, value in fixed.params.items():
            pattern = self._nonzero(name)
            arrays[name] = value if pattern is None else jnp.where(pattern, value, 0)
        for i, (owner, index) in enumerate(self.targets):
            chosen = np.zeros(np.shape(arrays[owner]), bool)
            chosen[index] = True
            arrays[owner] = jnp.where(chosen, cell.values[i], arrays[owner])
        x0 = jnp.asarray(arrays.pop(None))

        def advance(x: Array, t: Any) -> Array:
            key = None
            if self.model._takes_key:
                key = jax.random.wrap_key_data(jnp.asarray(fixed.seed), impl="threefry2x32")
                for word in (cell.stream[0], cell.stream[1], t):
                    key = jax.random.fold_in(key, word)
            following = self._bare_step(arrays, x, t, key)
            if self._zero_is_undefined:  # 0/0, as in a two-sex model: the extinct stay extinct
                return jnp.where((x == 0).all(), x, following)
            return following

        model = self.model
        params = {**self.params, **arrays}
        return System(advance, x0, params, model.nonnegative, model._takes_time, model._takes_key)

    def describe(self) -> dict[str, Any]:
        """The model and its fixed values, as JSON."""
        moving = {target.parameter for target in self.targets if not target.entry}
        return {
            "model": self.model.name,
            "fingerprint": self.fingerprint,
            "nonnegative": self.model.nonnegative,
            "state": list(self.model.state),
            "params": {k: _as_json(v) for k, v in self.params.items() if k not in moving},
            "x0": self.x0.tolist(),
            "dtype": self.dtype.name,
            "seed": self.seed,
        }


def _is_real_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def _two_words(number: int) -> np.ndarray:
    return np.array(divmod(number, 2**32), np.uint32)


def _as_json(value: Any) -> Any:
    if is_numeric(value):
        array = np.asarray(value)
        return array.tolist() if np.isfinite(array).all() else str(array.tolist())
    if isinstance(value, str | bool | None):
        return value
    return getattr(value, "__name__", type(value).__name__)
