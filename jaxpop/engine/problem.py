"""A model bound to fixed values and to the quantities that vary from cell to cell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpop.checks import float_dtype, whole_number
from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.definition.targets import Target, check_start, require_model, resolved, target_of
from jaxpop.engine import faults
from jaxpop.engine.dynamics import Dynamics, Inputs
from jaxpop.engine.state import Cell
from jaxpop.engine.system import System


class Fixed(NamedTuple):
    """What all cells share. It is an argument of the kernel, so a change does not recompile."""

    params: dict[str, Any]
    x0: Any
    seed: Any  # two uint32


class Problem:
    """Checks its arguments and traces the step on construction, so bad input fails early.

    Equal problems need the same kernels; their values may differ.
    """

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
        self.fixed = Fixed(arrays, model._held(self._cast("x0", self.x0)), _two_words(self.seed))
        self.examples = self.current[None]  # rows of the varied names' values, for trial runs
        self._trace()
        if self.dtype == np.float64:
            given = [*model.params.values(), *(params or {}).values(), x0]
            faults.warn_of_float32(self.dynamics.what, self.dynamics.step.program, given)

    def _trace(self) -> None:
        varied = {target.parameter for target in self.targets}
        self.dynamics = Dynamics(self.model, self.params, self.fixed.params, self.fixed.x0, varied)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "dynamics": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._trace()

    @property
    def fingerprint(self) -> str:
        """Of the step and its derivatives. Neither the grid nor an array's value enters."""
        return self.dynamics.step.digest

    @property
    def size(self) -> int:
        return len(self.x0)

    @property
    def current(self) -> np.ndarray:
        """The values that the varied names have in `params` and `x0`."""
        sources: dict[Any, Any] = {None: self.x0, **self.params}
        return np.array([np.asarray(sources[name])[index] for name, index in self.targets], float)

    def integers(self, values: Any) -> np.ndarray:
        """`values` as the integers that go with this dtype."""
        return np.asarray(values, self.dynamics.integer)

    def _cast(self, name: str, value: Any) -> np.ndarray:
        value = np.asarray(value, np.float64)
        if (np.abs(value[np.isfinite(value)]) > np.finfo(self.dtype).max).any():
            raise ValueError(f"{name} is too large for {self.dtype}; use dtype='float64'.")
        return value.astype(self.dtype)

    @property
    def key(self) -> tuple[Any, ...]:
        patterns = (self._nonzero(name) for name in self.fixed.params)
        zeros = tuple(None if pattern is None else pattern.tobytes() for pattern in patterns)
        return self.dynamics, zeros, tuple(self.targets)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.key == other.key

    def for_any_axes(self) -> Problem:
        """The problem that kernels are compiled for; a cell brings its start separately.

        A small model takes all its scalars per cell, so that one compilation serves any axes.
        """
        scalars = [Target(name, ()) for name, value in self.fixed.params.items() if not value.ndim]
        own = [target for target in self.targets if target.parameter is not None]
        small = self.size <= 8 and len(scalars) <= 12
        general = object.__new__(Problem)
        vars(general).update(vars(self))
        general.targets = sorted({*own, *(scalars if small else ())})  # type: ignore[type-var]
        general.varied = tuple(str(target.parameter) for target in general.targets)
        return general

    def sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each value of a cell of `for_any_axes`, then each entry of its start: the position
        of the varied name that sets it, or -1; and its fixed value."""
        general = self.for_any_axes()
        wanted = [*general.targets, *(Target(None, (i,)) for i in range(self.size))]
        positions = [self.targets.index(one) if one in self.targets else -1 for one in wanted]
        # Spare values let models with a parameter more or less share their kernels.
        spare = [len(general.targets)] * (-len(general.targets) % 4 or 4 * (not general.targets))
        fixed = np.r_[general.current, self.fixed.x0].astype(self.dtype)
        return np.insert(positions, spare, -1), np.insert(fixed, spare, 0)

    def cells(self, values: Any = ((),), stream: Any = None) -> Cell:
        """Cells for the kernels, from a row of the varied names' values for each."""
        positions, fixed = self.sources()
        columns = np.tile(fixed, (len(values), 1))
        for column in np.flatnonzero(positions >= 0):
            given = np.asarray(values)[:, positions[column]].astype(self.dtype)
            is_start = self.targets[positions[column]].parameter is None
            columns[:, column] = self.model._held(given) if is_start else given
        stream = np.zeros((len(values), 2), np.uint32) if stream is None else stream
        return Cell(columns[:, : -self.size], stream, columns[:, -self.size :])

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
        noise = jnp.concatenate([fixed.seed, cell.stream]) if self.model._takes_key else None
        return System(self.dynamics, Inputs(self.parameters(fixed, cell.values), noise))

    def parameters(self, fixed: Fixed, values: Any) -> dict[str, Any]:
        """The array parameters, with the varied ones at these values."""
        arrays = {}
        for name, value in fixed.params.items():
            pattern = self._nonzero(name)
            arrays[name] = value if pattern is None else jnp.where(pattern, value, 0)
        for i, (owner, index) in enumerate(self.targets):
            if owner is not None:
                chosen = np.zeros(np.shape(arrays[owner]), bool)
                chosen[index] = True
                arrays[owner] = jnp.where(chosen, values[i], arrays[owner])
        return arrays

    def describe(self) -> dict[str, Any]:
        """The model and its fixed values, as JSON."""
        moving = {target.parameter for target in self.targets if not target.entry}
        return {
            "model": self.model.name,
            "fingerprint": self.fingerprint,
            "nonnegative": self.model.nonnegative,
            **({"angles": dict(self.model.angles)} if self.model.angles else {}),
            **({"logarithmic": True} if self.model.logarithmic else {}),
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
