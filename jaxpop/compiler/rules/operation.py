"""What a rule is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxpop.compiler.arrays import Array, Shape

Jaxpr: TypeAlias = Any  # open or closed; the versions of JAX differ


class Translator(Protocol):
    absorbing: bool  # a known zero times anything is zero

    def run(self, jaxpr: Jaxpr, arguments: Sequence[Array]) -> list[Array]: ...

    def keeping(self, arrays: Sequence[Array]) -> AbstractContextManager[None]:
        """Meanwhile, these are not overwritten."""

    def writable(self, array: Array, others: Sequence[Array]) -> Array:
        """The array in memory that neither the others nor anything later reads."""


class Operation(NamedTuple):
    operands: list[Array]
    params: Mapping[str, Any]
    shapes: Sequence[Shape]  # of the results
    dtypes: Sequence[np.dtype]
    translator: Translator
    products: Sequence[bool]  # which operands are products that nothing else uses

    @property
    def shape(self) -> Shape:
        return self.shapes[0]

    @property
    def dtype(self) -> np.dtype:
        return self.dtypes[0]


Rule: TypeAlias = Callable[[Operation], Array | list[Array]]
