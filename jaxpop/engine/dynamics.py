"""A model's step, traced for one dtype and one set of the parameters that are not arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.checks import warn
from jaxpop.compiler.marks import structural_zeros, written_out
from jaxpop.definition import Model
from jaxpop.engine import faults
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.identity import WITH_RULES
from jaxpop.engine.reading.switches import Piece, has_switches
from jaxpop.engine.tracing import Traced
from jaxpop.engine.traits import Traits

_PHASES_TRIED, _LATER_PERIODS = 8, (1, 128)  # at which a declared forcing period is checked
TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MOST_TOGETHER = 64  # entries of the vectors that the compiler pushes at once; then one at a time


class Inputs(NamedTuple):
    """All that the step reads in one cell, besides the state and the time."""

    params: dict[str, Any]
    noise: Any  # the seed and the cell's stream, two uint32 each; None without `key`


class Dynamics:
    """Equal ones have the same values and derivatives."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, Any],
        arrays: dict[str, Any],
        x0: np.ndarray,
        varied: Collection[str | None],
    ) -> None:
        self.model, self.params, self.dtype, self._varied = model, params, x0.dtype, varied
        self.what = f"The step of {model.name}"
        self.integer = np.dtype(f"i{x0.itemsize}")
        self.circumferences = np.array([model.angles.get(s, 0) for s in model.state], self.dtype)
        noise = np.zeros(4, np.uint32) if model._takes_key else None
        self.example = Inputs(arrays, noise), x0, np.zeros((), self.integer)
        self._from_state = [leaf is x0 for leaf in jax.tree.leaves(self.example)]
        with precision(self.dtype), faults.explaining(self.what):
            self.step = Traced(self._as_written, *self.example)
            self.step.avoid_cancellation(self._from_state)
            self.step.make_differentiable(*self.example)
        # Jitted, so that each is traced once however many loops use it.
        self._advance = written_out(self._guarded)
        self._linear = functools.cache(
            lambda *how: written_out(functools.partial(self._linearised, *how))
        )

    def _as_written(self, inputs: Inputs, x: Array, t: Array) -> Array:
        extras: dict[str, Any] = {"t": t} if self.model._takes_time else {}
        if self.model._takes_key:
            key = jax.random.wrap_key_data(inputs.noise[:2], impl="threefry2x32")
            extras["key"] = functools.reduce(jax.random.fold_in, (*inputs.noise[2:], t), key)
        return self.model._advance(x, {**self.params, **inputs.params, **extras})

    @functools.cached_property
    def zero_is_undefined(self) -> bool:
        """Found when first needed, since it takes a device."""
        if self.model.logarithmic:
            return False
        if not (self.model.nonnegative and self.step.primitives & {"div", "pow", "log"}):
            return False
        inputs, x0, t = self.example
        return bool(np.isnan(self._evaluated(inputs, 0 * x0, t)).any())

    def _evaluated(self, inputs: Inputs, x: np.ndarray, t: Any) -> np.ndarray:
        step = cached(("step", self.step, *inputs.params), lambda: jax.jit(self.step.__call__))
        with precision(self.dtype), jax.ensure_compile_time_eval():
            return np.asarray(step(inputs, x, np.asarray(t, self.integer)))

    @functools.cached_property
    def is_seasonal(self) -> bool:
        """Whether the step keeps its forcing period, so that it can be given `t` modulo that.

        Otherwise cos(2 pi t / 365) rounds differently each year, and an unstable season magnifies
        the difference until a yearly cycle looks like a far longer one.
        """
        period, (inputs, x0, _) = self.model._season, self.example
        if period == 1 or self.model._takes_key or self.step.calls_out:
            return False
        moved = {
            name: np.asarray(value + (np.abs(value) + 1) / 16 * (name in self._varied), self.dtype)
            for name, value in inputs.params.items()
        }
        shifts = [n * period for n in _LATER_PERIODS if (n + 1) * period < 2**31]
        tolerance = float(np.finfo(self.dtype).eps) ** (1 / 3)  # of a cosine of a large angle
        for given in (inputs, inputs._replace(params=moved)):
            for t in np.linspace(0, period - 1, _PHASES_TRIED).astype(int):
                first, *later = (self._evaluated(given, x0, t + shift) for shift in (0, *shifts))
                scale = max(abs(v) for v in (0, *first, *x0) if np.isfinite(v))
                if not all(np.allclose(x, first, 0, tolerance * scale, True) for x in later):
                    warn(
                        f"{self.what} does not repeat after {period} steps, so its cycles may be "
                        "wrong; correct forcing_period, or leave it out."
                    )
                    return False
        return True

    @functools.cached_property
    def is_steep_at_zero(self) -> bool:
        """Whether a power of an entry may have an infinite slope where that entry is zero. The
        exponents are then those of orbits just beside that boundary."""
        if not (self.step.primitives & {"pow", "sqrt", "cbrt"} and self.has_derivative):
            return False

        def slope(inputs: Inputs, x: Array, t: Array) -> Array:
            return jax.jvp(lambda x: step(inputs, x, t), (x,), (jnp.ones_like(x),))[1]

        step, (inputs, x0, t) = self.step, self.example
        compiled = cached(("steep", step, *inputs.params), lambda: jax.jit(slope))
        # The power may be a parameter, which a sweep takes below 1.
        smaller = inputs._replace(params={k: np.asarray(v / 16) for k, v in inputs.params.items()})
        with precision(self.dtype), jax.ensure_compile_time_eval():
            return not all(
                np.isfinite(compiled(given, 0 * x0, t)).all() for given in (inputs, smaller)
            )

    def _guarded(self, inputs: Inputs, x: Array, t: Array) -> Array:
        if self.is_seasonal:
            t = jax.lax.rem(t, np.asarray(self.model._season, self.integer))
        return self._kept_in_range(x, self.step(inputs, x, t))

    def _kept_in_range(self, x: Array, following: Array) -> Array:
        if self.circumferences.any():
            following = following - self.traits.whole_turns(following, jnp.floor)
        if self.zero_is_undefined:  # 0/0, as in a two-sex model: the extinct stay extinct
            return jnp.where((x == 0).all(), x, following)
        return following

    def _linearised(
        self, exact: bool, by_rows: bool, inputs: Inputs, x: Array, t: Array, vectors: Array | None
    ) -> tuple[Array, Array]:
        step, at = functools.partial(self._guarded, inputs, t=t), x
        vectors = jnp.asarray(np.eye(len(x), dtype=x.dtype)) if vectors is None else vectors
        if not exact and self.is_steep_at_zero:
            at = jnp.where(x == 0, float(jnp.finfo(x.dtype).tiny) ** 0.4, x)
        by_rows &= vectors.size > _MOST_TOGETHER
        if self.step.primitives & {"scan", "while"} and not by_rows:  # so that its loop runs once
            following, images = jax.vmap(lambda v: jax.jvp(step, (at,), (v,)), 0, (None, 0))(
                vectors
            )
            return following if at is x and not self.step.primitives & WITH_RULES else step(
                x
            ), images
        derivative = jax.linearize(step, at)[1]

        def push_row(i: Array, rows: Array) -> Array:
            return rows.at[i].set(derivative(rows.at[i].get(**TRUSTED)), **TRUSTED)

        each = (
            functools.partial(jax.lax.fori_loop, 0, len(vectors), push_row)
            if by_rows
            else jax.vmap(derivative)
        )
        return step(x), (each if exact else structural_zeros(each))(vectors)

    def advance(self, inputs: Inputs, x: Array, t: Array | int) -> Array:
        return self._advance(inputs, x, jnp.asarray(t, self.integer))

    def linearised(
        self,
        inputs: Inputs,
        x: Array,
        t: Array | int,
        vectors: Array | None,
        *,
        exact: bool,
        by_rows: bool,
    ) -> tuple[Array, Array]:
        return self._linear(exact, by_rows)(inputs, x, jnp.asarray(t, self.integer), vectors)

    @functools.cached_property
    def can_be_batched(self) -> bool:
        """False if the step prints, which the copies that fill a group would do too, or has a
        callback that takes one cell at a time."""
        if not self.step.calls_out:
            return True
        with precision(self.dtype), suppress(NotImplementedError, ValueError):
            copies = jax.tree.map(lambda array: np.stack([array] * 2), self.example)
            jax.eval_shape(jax.vmap(self.step), *copies)
            return not self.step.program.effects
        return False

    def _slope(self, step: Callable[..., Array]) -> Any:
        inputs, x0, t = self.example
        with precision(self.dtype):
            return jax.eval_shape(lambda x: jax.jvp(lambda x: step(inputs, x, t), (x,), (x,)), x0)

    @functools.cached_property
    def has_derivative(self) -> bool:
        with suppress(Exception):
            return bool(cached(("slope", self.step), lambda: self._slope(self.step)))
        return False

    def require_derivative(self) -> None:
        """Say so now, and in the user's terms, if the step has none."""
        if self.has_derivative:
            return
        line, cause = "", "JAX cannot differentiate it"
        try:
            self._slope(self._as_written)
        except Exception as error:
            line, cause = faults.place(error), str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"{self.what} has no derivative{line}: {cause}. Give that part a rule with "
            "jax.custom_jvp, or ask for measures that need none, such as measures=['mean']."
        )

    def _has_switches(self) -> bool:
        if not self.model.logarithmic:
            return has_switches(self.step.program, self._from_state)

        def in_logs(inputs: Inputs, x: Array, t: Array) -> Array:  # holding logs adds smooth ones
            extras = {"t": t} if self.model._takes_time else {}
            return self.model._flat_step(x, {**self.params, **inputs.params, **extras})

        with precision(self.dtype):
            return has_switches(jax.make_jaxpr(in_logs)(*self.example), self._from_state)

    def on_piece(self, inputs: Inputs, x: Array, piece: Piece) -> Array:
        """The next state, with the step's switches held as `piece` says."""
        arguments = jax.tree.leaves((inputs, x, jnp.zeros((), self.integer)))
        return self._kept_in_range(x, piece.run(self.step.program, arguments)[0])

    @functools.cached_property
    def traits(self) -> Traits:
        model = self.model
        return Traits(
            self.dtype,
            tuple(self.circumferences.tolist()),
            model.nonnegative,
            model.logarithmic,
            takes_key=model._takes_key,
            autonomous=not (model._takes_time or model._takes_key),
            repeats=model._repeats,
            season=model._season,
            is_seasonal=self.is_seasonal,
            has_switches=model._repeats and self._has_switches(),
        )

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        names = tuple(self.example[0].params)
        return self.step, names, self.traits, self.zero_is_undefined, self.is_steep_at_zero

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dynamics) and self.key == other.key
