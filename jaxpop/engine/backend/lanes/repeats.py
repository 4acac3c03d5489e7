"""Recognises an equation that has been evaluated before.

Each measure asks for the step or its derivative separately. XLA cannot merge the copies once their
constants have been moved out of the loop under different names.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from jax.extend.core import JaxprEqn

from jaxpop.engine.backend.lanes.values import Split, Value, Whole, is_known


def _identity(value: Any) -> Hashable:
    if isinstance(value, Split):
        return value.shape, *map(_identity, value.entries)
    if isinstance(value, Whole):
        return (id(value.array),)
    return (value.dtype, value.shape, value.tobytes()) if is_known(value) else id(value)


class Repeats:
    def __init__(self) -> None:
        self._seen: ChainMap[Hashable, tuple[list[Value], list[Value]]] = ChainMap()

    def once(
        self,
        eqn: JaxprEqn,
        inputs: list[Value],
        form: Hashable,
        evaluate: Callable[[], list[Value]],
    ) -> list[Value]:
        if eqn.effects:
            return evaluate()
        key = (eqn.primitive, form, *eqn.params.items(), *map(_identity, inputs))
        if key not in self._seen:
            self._seen[key] = inputs, evaluate()  # the inputs are kept so that their ids last
        return self._seen[key][1]

    @contextmanager
    def inner_trace(self) -> Iterator[None]:
        """What a loop's body computes does not exist outside it."""
        self._seen = self._seen.new_child()
        try:
            yield
        finally:
            self._seen = self._seen.parents
