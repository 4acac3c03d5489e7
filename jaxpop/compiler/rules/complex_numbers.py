"""Complex arithmetic inside a step, on real and imaginary parts."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from jaxpop.compiler import functions
from jaxpop.compiler.arrays import Array, held, is_small, mapped, reusable
from jaxpop.compiler.program import Unsupported, Value, apply, convert, maximum, select
from jaxpop.compiler.rules import RULES, moves
from jaxpop.compiler.rules.operation import Operation

Parts = tuple[Value, Value]


class Complex(Array):
    def __init__(self, real: Array, imaginary: Array) -> None:
        self.parts = [held(a) if is_small(a.size, [a]) else reusable(a) for a in (real, imaginary)]
        super().__init__(real.shape, np.result_type(real.dtype, 1j), real.__getitem__, self.parts)


def _times(x: Parts, y: Parts) -> Parts:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _modulus(x: Parts) -> Value:
    size = maximum(abs(x[0]), abs(x[1]))
    a, b = (part / select(size.equals(0) | size.equals(np.inf), 1, size) for part in x)
    return size * apply("sqrt", size.dtype, a * a + b * b)


def _over(x: Parts, y: Parts) -> Parts:
    size = _modulus(y)
    real, imaginary = _times(x, (y[0] / size, -y[1] / size))
    return real / size, imaginary / size


def _exp(x: Parts) -> Parts:
    return functions.exp(x[0]) * functions.cos(x[1]), functions.exp(x[0]) * functions.sin(x[1])


def _power(exponent: int, x: Parts) -> Parts:
    one = x[0].like(1), x[0].like(0)
    product = functools.reduce(_times, [x] * abs(exponent) or [one])
    return product if exponent >= 0 else _over(one, product)


_LINEAR = {*moves.RULES, "add", "add_any", "sub", "neg", "reduce_sum", "select_n"}
_FORMULAS: dict[str, Callable[..., tuple[Value, ...]]] = {
    **{"mul": _times, "div": _over, "exp": _exp, "square": functools.partial(_power, 2)},
    **{"real": lambda x: x[:1], "imag": lambda x: x[1:], "conj": lambda x: (x[0], -x[1])},
    **{"complex": lambda x, y: (x[0], y[0]), "abs": lambda x: (_modulus(x),)},
    "convert_element_type": lambda x: x,
    "eq": lambda x, y: (x[0].equals(y[0]) & x[1].equals(y[1]),),
}


def apply_rule(name: str, op: Operation) -> list[Array]:
    real = np.finfo(op.dtype).dtype if op.dtype.kind == "c" else op.dtype
    formula = functools.partial(_power, op.params["y"]) if "y" in op.params else _FORMULAS.get(name)

    def linear(part: int) -> list[Array]:
        operands = [a.parts[part] if isinstance(a, Complex) else a for a in op.operands]
        results = RULES[name](op._replace(operands=operands, dtypes=[real] * len(op.dtypes)))
        return results if isinstance(results, list) else [results]

    def computed(part: int) -> Array:
        def entry(*values: Value) -> Value:
            assert formula is not None
            return convert(formula(*zip(values[::2], values[1::2], strict=True))[part], real)

        return mapped(entry, op.shape, real, [p for a in op.operands for p in _parts(a)])

    if name in _LINEAR:
        return list(map(Complex, linear(0), linear(1)))
    if formula is None or (op.dtype.kind not in "fc" and name != "eq"):
        raise Unsupported(f"{name} of complex numbers")
    return [Complex(computed(0), computed(1)) if op.dtype.kind == "c" else computed(0)]


def _parts(a: Array) -> list[Array]:
    if isinstance(a, Complex):
        return a.parts
    return [a, mapped(lambda value: value.like(0), a.shape, a.dtype, [a])]
