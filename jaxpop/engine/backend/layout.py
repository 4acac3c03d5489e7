"""A cell's record as a column of words, so that moving a cell is one copy whatever it holds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.engine.stage import Shared, Stage
from jaxpop.engine.state import Cell, CellState
from jaxpop.engine.system import System


@dataclass(frozen=True)
class Field:
    """Each number takes a word. A complex number or a PRNG key takes two."""

    structure: Any  # of its pytree
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    real: np.dtype

    @property
    def stored(self) -> list[jax.ShapeDtypeStruct]:
        """Each leaf as it is kept."""
        whole = np.dtype(f"i{self.real.itemsize}")
        return [
            jax.ShapeDtypeStruct(
                (*leaf.shape, 2) if _kind(leaf) in "ck" else leaf.shape,
                self.real if _kind(leaf) in "fc" else whole,
            )
            for leaf in self.leaves
        ]

    def restored(self, stored: Sequence[Array]) -> list[Array]:
        def one(words: Array, leaf: jax.ShapeDtypeStruct) -> Array:
            if _kind(leaf) == "k":
                return jax.random.wrap_key_data(words.astype(np.uint32), impl="threefry2x32")
            pair = _kind(leaf) == "c"
            return (words[..., 0] + 1j * words[..., 1] if pair else words).astype(leaf.dtype)

        return list(map(one, stored, self.leaves))

    def as_stored(self, value: Any, number: int) -> Array:
        leaf, stored = self.leaves[number], self.stored[number]
        value = jax.random.key_data(value) if _kind(leaf) == "k" else jnp.asarray(value, leaf.dtype)
        value = jnp.stack([value.real, value.imag], -1) if _kind(leaf) == "c" else value
        return jnp.broadcast_to(lax.convert_element_type(value, stored.dtype), stored.shape)


def _kind(leaf: jax.ShapeDtypeStruct) -> str:
    return "k" if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf.dtype.kind


def _transposed(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy. NumPy's own is several times slower when there are few rows."""
    if len(rows) > 8:
        return rows.T.astype(dtype, "C")
    columns = np.empty(rows.shape[::-1], dtype)
    for number, row in enumerate(rows):
        columns[:, number] = row
    return columns


@dataclass(frozen=True)
class Touched:
    """The fields of one stage."""

    fields: tuple[tuple[str, Field], ...]

    @property
    def stored(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for _, field in self.fields for leaf in field.stored]

    def apply(
        self, stage: Stage, system_of: Any, shared: Shared, stored: Sequence[Array]
    ) -> list[Array | None]:
        """The stage as a function of the stored leaves. Those that it leaves alone are None."""
        rest, results = iter(stored), list[Array | None]()
        old = {n: f.restored([*itertools.islice(rest, len(f.leaves))]) for n, f in self.fields}
        state = CellState(**{name: f.structure.unflatten(old[name]) for name, f in self.fields})
        system: System = system_of(state.cell)
        changes = stage(system, shared, state)
        for name, field in self.fields:
            new = field.structure.flatten_up_to(changes[name]) if name in changes else old[name]
            pairs = enumerate(zip(new, old[name], strict=True))
            results += [None if a is b else field.as_stored(a, i) for i, (a, b) in pairs]
        return results


class Layout:
    """Where each leaf lies in a pool, which is an array of (word, cell)."""

    def __init__(self, shapes: CellState, real: np.dtype) -> None:
        self.word, self.size = np.dtype(f"i{real.itemsize}"), 0
        self.fields: dict[str, Field] = {}
        self.places: dict[str, list[tuple[range, jax.ShapeDtypeStruct]]] = {}
        self.spans: dict[str, slice] = {}
        for name, tree in shapes._asdict().items():
            leaves, structure = jax.tree.flatten(tree)
            plain = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            self.fields[name], self.places[name], first = (
                Field(structure, plain, real),
                [],
                self.size,
            )
            for leaf in self.fields[name].stored:
                self.places[name].append(
                    (range(self.size, self.size + math.prod(leaf.shape)), leaf)
                )
                self.size += math.prod(leaf.shape)
            self.spans[name] = slice(first, self.size)

    def touched(self, stage: Stage) -> Touched:
        return Touched(tuple((name, self.fields[name]) for name in stage.touches))

    def started(self, cells: Cell) -> dict[str, np.ndarray]:
        """The words of new cells that are not zero: all of `cell`, and the first of `orbit`."""
        pairs = zip(cells, self.places["cell"], strict=True)
        words = np.empty(
            (self.spans["cell"].stop - self.spans["cell"].start, len(cells.x0)), self.word
        )
        for given, (place, leaf) in pairs:
            part = words[place.start - self.spans["cell"].start :][: len(place)]
            part.view(leaf.dtype)[...] = np.asarray(given).T
        return {"cell": words, "orbit": part}

    def read(self, words: Mapping[str, np.ndarray]) -> CellState:
        """Fields from their words, with the cell as first axis."""

        def leaves(name: str) -> Iterable[np.ndarray]:
            first, count = self.spans[name].start, words[name].shape[1]
            for (place, stored), leaf in zip(
                self.places[name], self.fields[name].leaves, strict=True
            ):
                numbers = words[name][place.start - first : place.stop - first].view(stored.dtype)
                numbers = _transposed(numbers, stored.dtype if _kind(leaf) in "ck" else leaf.dtype)
                numbers = numbers.reshape(count, *stored.shape)
                yield numbers[..., 0] + 1j * numbers[..., 1] if _kind(leaf) == "c" else numbers

        return CellState(
            **{name: self.fields[name].structure.unflatten(leaves(name)) for name in words}
        )
