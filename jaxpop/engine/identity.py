"""Reads traced programs: a digest that tells them apart, and what they contain."""

from __future__ import annotations

import functools
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# These hold the program that they run, beside Python functions that the digest can pass over.
WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_SELF_CONTAINED = WITH_RULES | {"jit", "reduce", "remat2", "checkpoint"}
_FOREIGN = re.compile("callback|ffi_call|debug_print|custom_vmap")


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _parts(value: Any) -> Iterator[Any]:
    """A parameter of an equation, with tuples opened. A PRNG's tuple of functions has a tag."""
    if isinstance(value, tuple | list) and not hasattr(value, "tag"):
        yield len(value)
        for item in value:
            yield from _parts(item)
    else:
        yield getattr(value, "tag", value)


def programs_in(program: Any, enter: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """The program, and those inside it that `enter` accepts."""
    yield program
    for eqn in program.eqns:
        for inner in filter(_is_program, _parts(list(eqn.params.values()))):
            if enter(getattr(inner, "jaxpr", inner)):
                yield from programs_in(inner, enter)


def primitives_of(program: Any) -> set[str]:
    return {eqn.primitive.name for inner in programs_in(program) for eqn in inner.eqns}


def _as_array(constant: Any) -> np.ndarray:
    if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return np.asarray(constant)


def _own_constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    atoms = [atom for eqn in program.eqns for atom in eqn.invars] + list(program.outvars)
    yield from (atom.val for atom in atoms if hasattr(atom, "val"))


def constants_of(
    program: Any, enter: Callable[[Any], bool] = lambda _: True, least: int = 1
) -> list[np.ndarray]:
    """Those with at least `least` dimensions. They may share memory with the user's arrays."""
    found = (c for inner in programs_in(program, enter) for c in _own_constants(inner))
    return [_as_array(constant) for constant in found if getattr(constant, "ndim", 0) >= least]


def expanded(program: Any) -> Any:
    """Newer JAX keeps operations such as `einsum` as objects, which show nothing until lowered."""
    if not getattr(program.jaxpr, "is_high", False):
        return program
    run = functools.partial(jax.core.eval_jaxpr, program.jaxpr, program.consts)
    return jax.jit(run).trace(*program.in_avals).lojax.jaxpr


def calls_out(program: Any) -> bool:
    """Whether it runs code that no trace shows, such as a callback."""
    return any(
        _FOREIGN.search(eqn.primitive.name)
        or (eqn.primitive.name not in _SELF_CONTAINED and any(map(callable, _parts(value))))
        for inner in programs_in(program)
        for eqn in inner.eqns
        for value in eqn.params.values()
        if not isinstance(value, type)
    )


@functools.cache
def _is_jaxs_or_ours(primitive: Any) -> bool:
    modules = (m for name, m in list(sys.modules.items()) if re.match(r"jax(pop)?\.", name))
    return any(value is primitive for module in modules for value in list(vars(module).values()))


def has_own_primitive(program: Any) -> bool:
    """One of the user's, whose lowering and rules no trace shows."""
    primitives = {eqn.primitive for inner in programs_in(program) for eqn in inner.eqns}
    return not all(map(_is_jaxs_or_ours, primitives))


def digest(program: Any) -> str:
    """Of every operation, parameter and constant. Names and line numbers do not enter."""
    words = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray):
            words.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        elif _is_program(value):
            words.update(digest(value).encode())
        elif not callable(value):
            words.update(re.sub("0x[0-9a-f]+", "", f"{value!r};").encode())

    bare = getattr(program, "jaxpr", program)
    numbers: dict[int, int] = {}

    def add_atoms(atoms: Any) -> None:
        for atom in atoms:
            add(str(atom.aval))
            known = hasattr(atom, "val")
            add(_as_array(atom.val) if known else numbers.setdefault(id(atom), len(numbers)))

    for constant in getattr(program, "consts", ()):
        add(_as_array(constant))
    add_atoms([*bare.constvars, *bare.invars])
    for eqn in bare.eqns:
        add(eqn.primitive.name)
        add_atoms([*eqn.invars, *eqn.outvars])
        for name in sorted(eqn.params.keys() - {"name"}):
            for part in _parts(eqn.params[name]):
                add(part)
    add_atoms(bare.outvars)
    return words.hexdigest()[:16]
