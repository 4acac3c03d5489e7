"""What a traced function can tell the compiler. Under XLA only `external` changes anything."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive

STRUCTURAL_ZEROS, WRITTEN_OUT = "structural_zeros", "written_out"
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _marked(function: Callable[Arguments, Result], name: str) -> Callable[Arguments, Result]:
    def marked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return function(*arguments, **options)

    marked.__name__ = name
    return jax.jit(marked)


def structural_zeros(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """In this function a known zero times anything may be taken as zero, even times NaN."""
    return _marked(function, STRUCTURAL_ZEROS)


def written_out(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """This function is run often, so its vectors and sparse matrices get code for each entry."""
    return _marked(function, WRITTEN_OUT)


class Symbol(NamedTuple):
    """A function that is compiled apart, with the shape and the dtype of each operand."""

    name: str
    operands: tuple[tuple[tuple[int, ...], str], ...]


def external(name: str, results: Sequence[jax.ShapeDtypeStruct], *operands: Array) -> list[Array]:
    """Call a function that is supplied when the kernel is linked."""
    symbol: Hashable = Symbol(name, tuple((a.shape, a.dtype.name) for a in operands))
    return _external.bind(*operands, symbol=symbol, results=tuple(results))


_external = Primitive("external")
_external.multiple_results = True
_external.def_abstract_eval(
    lambda *_, symbol, results: [jax.core.ShapedArray(r.shape, r.dtype) for r in results]
)
