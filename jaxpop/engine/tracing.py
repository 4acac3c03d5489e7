"""Traces a user's function once, before any work. Kernels are built from that trace alone.

So a kernel's key, which is the trace's digest, cannot fall out of step with what was compiled.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.engine import identity
from jaxpop.engine.reading.cancellations import stabilised

_HIGHEST_DERIVATIVE = 3  # which normal forms need
_occasion = jax.make_user_context() if hasattr(jax, "make_user_context") else None


def afresh() -> AbstractContextManager[Any]:
    """JAX remembers the trace of a jitted helper or a loop body, even once a global has changed."""
    if _occasion is None:
        jax.clear_caches()
        return nullcontext()
    return _occasion(object())


class Traced:
    """A function for arguments like the example's. Equal ones compute the same values."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        with afresh():
            converted, _ = jax.closure_convert(lambda *arguments: function(*arguments), *example)
            self.program, self.result = jax.make_jaxpr(converted, return_shape=True)(*example)
        self.primitives = identity.primitives_of(self.program)
        self.expanded = identity.expanded(self.program)
        self.calls_out = identity.calls_out(self.expanded)
        self.digest = identity.digest(self.program)
        # Stores record the digest, so what it passes over must be known apart from it.
        self.hidden = "" if self.expanded is self.program else identity.digest(self.expanded)
        self.has_own_primitive = False
        self._look_for_own_primitive(self.expanded)
        self._constants = identity.constants_of(self.program)
        self._checksum = self._current_checksum()
        self._function: Any = jax.jit(converted, inline=True)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def avoid_cancellation(self, from_state: Sequence[bool]) -> None:
        """Evaluate it in stable forms. The digest stays that of the function as it was written."""
        if stable := stabilised(self.program, from_state):
            self._function = jax.jit(lambda *given: stable(*jax.tree.leaves(given))[0], inline=True)

    def make_differentiable(self, *example: Any) -> None:
        """Allow forward derivatives, and add any rules of the user's own to the digest."""
        if "custom_vjp_call" in self.primitives:
            self._function = jax.jit(_with_forward_rule(self._function), inline=True)
        function = self._function
        for _ in range(_HIGHEST_DERIVATIVE if self.primitives & identity.WITH_RULES else 0):
            function = _derivative(function)
            try:
                with afresh():
                    program = jax.make_jaxpr(function)(*example)
            except Exception:  # it has no such derivative, so no analysis can use one
                break
            self.calls_out |= identity.calls_out(expanded := identity.expanded(program))
            self._look_for_own_primitive(expanded)
            if expanded is not program:
                self.hidden = combined(self.hidden, identity.digest(expanded))
            self.digest = combined(self.digest, identity.digest(program))

    def _look_for_own_primitive(self, program: Any) -> None:
        if identity.has_own_primitive(program):
            self.has_own_primitive, self.hidden = True, self.hidden or "a primitive"

    def _current_checksum(self) -> str:
        return combined(*(constant.tobytes() for constant in self._constants))

    @property
    def _is_opaque(self) -> bool:
        return self.calls_out or self.has_own_primitive

    @property
    def is_known_by_digest(self) -> bool:
        """The trace holds the user's own arrays, which may have been changed in place since."""
        return not self._is_opaque and self._checksum == self._current_checksum()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Traced) or self.digest != other.digest or self._is_opaque:
            return self is other
        return self.hidden == other.hidden and self.is_known_by_digest and other.is_known_by_digest


def combined(*digests: str | bytes) -> str:
    words = (word.encode() if isinstance(word, str) else word for word in digests)
    return hashlib.sha256(b";".join(words)).hexdigest()[:16]


def _with_some_free(
    function: Callable[..., Any], arguments: Any, is_free: list[bool]
) -> tuple[Callable[..., Any], list[Any]]:
    """The function of some leaves of its arguments alone, and their values."""
    leaves, structure = jax.tree.flatten(arguments)

    def partial(*free: Any) -> Any:
        given = iter(free)
        pairs = zip(leaves, is_free, strict=True)
        merged = [next(given) if own else leaf for leaf, own in pairs]
        return function(*jax.tree.unflatten(structure, merged))

    return partial, [leaf for leaf, own in zip(leaves, is_free, strict=True) if own]


def _derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    """By every real argument. It is only ever traced, so the direction does not matter."""

    def derivative(*arguments: Any) -> Any:
        is_real = [np.issubdtype(leaf.dtype, np.floating) for leaf in jax.tree.leaves(arguments)]
        partial, free = _with_some_free(function, arguments, is_real)
        return jax.jvp(partial, free, free)[1]

    return derivative


def _with_forward_rule(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """`jax.custom_vjp` has reverse derivatives only, so forward ones go through the Jacobian."""

    def rule(arguments: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
        changes = jax.tree.leaves(changes)
        moving = [not isinstance(c, jax.custom_derivatives.SymbolicZero) for c in changes]
        partial, free = _with_some_free(function, arguments, moving)
        value = wrapped(*arguments)
        jacobians = jax.jacrev(partial, range(len(free)))(*free)
        given = (change for change, moves in zip(changes, moving, strict=True) if moves)
        terms = (jnp.tensordot(j, c, c.ndim) for j, c in zip(jacobians, given, strict=True))
        return value, sum(terms, jnp.zeros_like(value))

    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
