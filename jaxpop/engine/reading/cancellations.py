"""Evaluates differences such as 1 - exp(-P) in forms that keep their digits.

Each value is read as a product times (1 + offset), where the offset has a formula of its own, such
as expm1(u) for exp(u). The difference of two values with the same product is then the product
times the difference of their offsets. Derivatives stay those of the step as it was written.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxpop.engine.reading import equations
from jaxpop.engine.reading.equations import Atom, Jaxpr, Read

Formula: TypeAlias = Callable[[Read], Array]
_NEAR_ONE = 0.5  # with a larger offset the written form loses at most one bit, and is kept
_MOST_FACTORS = 8  # in one offset; a long product of them would cost more than the step


class _Form(NamedTuple):
    """coefficient x the factors, each to its power, x (1 + offset)."""

    coefficient: float
    factors: frozenset[tuple[tuple[int, Var], int]] = frozenset()  # each has its place in order
    offset: Formula | None = None
    exact: bool = True  # the offset's formula holds however large it is
    length: int = 0  # of the product that gave the offset

    @property
    def is_near_one(self) -> bool:
        return self.coefficient == 1 and not self.factors and self.offset is not None


def _near_one(offset: Formula, exact: bool = False) -> _Form:
    return _Form(1, offset=offset, exact=exact, length=1)


def _product(a: _Form, b: _Form) -> _Form:
    powers = Counter(dict(a.factors))
    powers.update(dict(b.factors))
    first, second = a.offset, b.offset
    offset, exact = first or second, a.exact and b.exact and not (first and second)
    if first and second:

        def offset(read: Read) -> Array:
            u, v = first(read), second(read)
            return u + v + u * v

    factors = frozenset(pair for pair in powers.items() if pair[1])
    return _Form(a.coefficient * b.coefficient, factors, offset, exact, a.length + b.length)


def _inverse(a: _Form) -> _Form:
    factors, inner = frozenset((var, -power) for var, power in a.factors), a.offset
    coefficient = 1 / a.coefficient if a.coefficient else math.nan
    if inner is None:
        return _Form(coefficient, factors)
    return _Form(coefficient, factors, lambda read: -(u := inner(read)) / (1 + u), False, a.length)


class _Reader:
    """Finds the equations of one program that have a better form."""

    def __init__(self, program: Jaxpr, from_state: Sequence[bool]) -> None:
        self.depends = equations.depending_on(program, from_state)
        self.forms: dict[Var, _Form] = {}
        self.sums: dict[Var, Sequence[Atom]] = {}
        self.better: dict[Var, Callable[[Read, Array], Array]] = {}
        self.first_like: dict[Var, Var] = {}  # x[0] is traced anew each time that it is written
        self.places: dict[Var, int] = {}
        seen: dict[Hashable, Var] = {}
        for eqn in equations.bare(program).eqns:
            if len(eqn.outvars) != 1 or not equations.is_real(out := eqn.outvars[0]):
                continue
            if all(
                np.isscalar(p) or isinstance(p, tuple | np.dtype | None)
                for p in eqn.params.values()
            ):
                key = eqn.primitive.name, tuple(map(self._name, eqn.invars)), repr(eqn.params)
                self.first_like[out] = seen.setdefault(key, out) if key[0] != "cond" else out
            if (
                all(map(equations.is_real, eqn.invars))
                or eqn.primitive.name == "convert_element_type"
            ):
                form = self._read(eqn, out, *map(self._form, eqn.invars))
                if form and math.isfinite(form.coefficient) and form.length <= _MOST_FACTORS:
                    self.forms[out] = form

    def _name(self, atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return np.asarray(atom.val).tobytes(), str(atom.aval)
        return self.first_like.get(atom, atom)

    def _form(self, atom: Atom) -> _Form:
        if isinstance(atom, Literal):
            return _Form(float(np.real(atom.val)) if np.ndim(atom.val) == 0 else math.nan)
        var = self.first_like.get(atom, atom)
        factor = self.places.setdefault(var, len(self.places)), var
        return self.forms.get(atom) or _Form(1, frozenset([(factor, 1)]))

    def _read(self, eqn: JaxprEqn, out: Var, *forms: _Form) -> _Form | None:
        name, atoms = eqn.primitive.name, eqn.invars
        if name in ("broadcast_in_dim", "convert_element_type"):
            return forms[0] if not (forms[0].factors or forms[0].offset) else None
        if name == "neg":
            return _product(_Form(-1), forms[0])
        if name == "mul":
            return _product(*forms)
        if name == "div":
            return self._share(*atoms) or _product(forms[0], _inverse(forms[1]))
        if name in ("add", "sub"):
            return self._sum(out, atoms, 1 if name == "add" else -1, *forms)
        if name in ("exp", "exp2"):
            unit = 1 if name == "exp" else math.log(2)
            return _near_one(lambda read: jnp.expm1(unit * read(atoms[0])), exact=name == "exp")
        if name == "cos":
            return _near_one(lambda read: -2 * jnp.sin(read(atoms[0]) / 2) ** 2, exact=True)
        if (
            name in ("integer_pow", "square")
            and 0 < abs(y := eqn.params.get("y", 2)) <= _MOST_FACTORS
        ):
            return functools.reduce(_product, [forms[0] if y > 0 else _inverse(forms[0])] * abs(y))
        if name in ("pow", "sqrt", "rsqrt", "integer_pow"):
            return self._power(eqn, forms[0])
        if name == "log" and forms[0].is_near_one and (offset := forms[0].offset):
            self._replace(out, lambda read: jnp.log1p(offset(read)), forms)
        return None

    def _share(self, part: Atom, whole: Atom) -> _Form | None:
        """k / (k + u)."""
        terms = () if isinstance(whole, Literal) else self.sums.get(whole, ())
        for one, other in zip(terms, terms[::-1], strict=True):
            if self._name(one) == self._name(part):
                return _near_one(lambda read: -read(other) / read(whole))  # noqa: B023
        return None

    def _power(self, eqn: JaxprEqn, base: _Form) -> _Form | None:
        atoms, offset = eqn.invars, base.offset if base.is_near_one else None
        fixed = {"sqrt": 0.5, "rsqrt": -0.5}.get(eqn.primitive.name, eqn.params.get("y"))
        if offset is None and (fixed is not None or not self.depends(atoms[1])):
            return None

        def raised(read: Read) -> Array:
            logs = jnp.log1p(offset(read)) if offset else jnp.log(read(atoms[0]))
            return jnp.expm1(logs * (read(atoms[1]) if fixed is None else fixed))

        return _near_one(raised)

    def _sum(self, out: Var, atoms: Sequence[Atom], sign: int, a: _Form, b: _Form) -> _Form | None:
        if a.factors == b.factors and a.coefficient == -sign * b.coefficient:
            if a.offset or b.offset:
                self._replace(out, functools.partial(_difference, a, b), (a, b))
            return None
        if sign > 0:
            self.sums[out] = atoms
        for constant, own, other, weight in ((a, 1, atoms[1], sign), (b, sign, atoms[0], 1)):
            if constant.coefficient and not (constant.factors or constant.offset):
                unit = own * constant.coefficient
                form = _near_one(functools.partial(_scaled, other, weight / unit), exact=True)
                return form._replace(coefficient=unit)
        return None

    def _replace(self, out: Var, formula: Formula, forms: Sequence[_Form]) -> None:
        offsets = [form.offset for form in forms if form.offset]
        exact = len(offsets) == 1 and all(form.exact for form in forms)

        def better(read: Read, written: Array) -> Array:
            value = formula(read)
            for offset in [] if exact else offsets:
                value = jnp.where(jnp.abs(offset(read)) < _NEAR_ONE, value, written)
            return jnp.broadcast_to(value, written.shape).astype(written.dtype)

        self.better[out] = better


def _scaled(atom: Atom, factor: float, read: Read) -> Array:
    return read(atom) if factor == 1 else factor * read(atom)


def _difference(a: _Form, b: _Form, read: Read) -> Array:
    first, second = (form.offset(read) if form.offset else None for form in (a, b))
    value = -second if first is None else first if second is None else first - second  # type: ignore[operator]
    for (_, var), power in sorted(a.factors):  # so that every run rounds alike
        value = value * read(var) ** power
    return value if a.coefficient == 1 else a.coefficient * value


@jax.custom_jvp
def _with_slope_of(value: Array, written: Array) -> Array:
    return value


@_with_slope_of.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_slope_of(*primals), tangents[1]


Runnable: TypeAlias = Callable[..., list[Array]]


def stabilised(program: Jaxpr, from_state: Sequence[bool]) -> Runnable | None:
    """The program as a function of its flat arguments, or None if nothing in it cancels."""
    reader = _Reader(program, from_state)
    inner: dict[int, list[tuple[str, Jaxpr, Runnable | None]]] = {}
    for eqn in equations.bare(program).eqns:
        parts = equations.inner_programs(eqn, reader.depends)
        found = [(name, part, stabilised(part, marks)) for name, part, marks in parts]
        if any(function for *_, function in found):
            inner[id(eqn)] = found

    def apply(eqn: JaxprEqn, read: Read) -> list[Array]:
        operands, changes = list(map(read, eqn.invars)), dict[str, Jaxpr]()
        for name, part, function in inner.get(id(eqn), ()):
            if function and eqn.primitive.name in equations.CALLS:
                return function(*operands)
            part = jax.make_jaxpr(function)(*part.in_avals) if function else part
            changes[name] = (*changes.get(name, ()), part) if name == "branches" else part
        results = equations.as_traced(eqn, operands, **changes)
        if results and (better := reader.better.get(eqn.outvars[0])):
            fixed = jax.lax.stop_gradient
            value = better(lambda atom: fixed(read(atom)), fixed(results[0]))
            return [_with_slope_of(value, results[0])]
        return results

    if not (reader.better or inner):
        return None
    return lambda *arguments: equations.evaluated(program, arguments, apply)
