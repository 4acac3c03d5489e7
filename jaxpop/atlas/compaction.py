"""Cells that stay on the device, and the one runner that takes them through their stages.

A pool has a row for each cell. Before each stage the cells that are due for it are listed, on the
device, and they then run in full groups. The host learns only how many there were.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.atlas.coordinates import Axes, Fill, Span
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.engine.backend import tuning
from jaxpop.engine.backend.compile import TRUSTED, Columns, Kernel, Stage, StageProgram, kernel_for
from jaxpop.engine.backend.interface import Backend, load
from jaxpop.engine.devices import devices, precision
from jaxpop.engine.problem import Problem
from jaxpop.engine.state import Cell, CellState, Orbit

SECONDS_PER_CALL = 0.1  # so that Ctrl-C is noticed
_FEWEST_STEPS = (
    64  # in a call; a multiple of every block, so that where a run is cut changes nothing
)
_ROWS_PER_COPY = 2**11  # on a CPU: few enough to stay in cache, and to waste little on a short pool
_FEW_CELLS = 4  # that run one after another; they get a narrow group of their own

Cells = Tile | Cell
Results = dict[str, np.ndarray]


class Due(NamedTuple):
    """The cells whose flags, under this mask, have this value."""

    mask: int
    value: int


class Queue(NamedTuple):
    """The cells in `rows[first:last]`."""

    rows: Array  # on the device
    first: int
    last: int

    @property
    def cells(self) -> int:
        return self.last - self.first


class Sorted(NamedTuple):
    left: Queue
    right: Queue
    both: Queue


def take(cells: Any, which: Any) -> Any:
    """Some of the cells of a pytree of arrays."""
    return jax.tree.map(lambda array: array[which], cells)


def concatenate(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


@dataclass(frozen=True)
class _Sort:
    """Picks two kinds of cell from a queue. The first go leftwards from the middle of the new one
    and the second rightwards, so that together they are a queue too."""

    rows: int  # looked at together

    def __call__(
        self, pool: Array, queue: Array, bounds: Array, kinds: Array
    ) -> tuple[Array, Array]:
        first, last, column = bounds

        def sort_some(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            places = first + number * self.rows + jnp.arange(self.rows, dtype=jnp.int32)
            rows = queue.at[jnp.minimum(places, last - 1)].get(**TRUSTED)
            flags = pool.at[rows, column].get(**TRUSTED).astype(jnp.int32)
            left, right = due = (flags & kinds[:, :1] == kinds[:, 1:]) & (places < last)
            ranks = _running_counts(due)
            low, high = found[1][0] - ranks[0], found[1][1] + ranks[1]
            places = jnp.where(left, low, jnp.where(right, high - 1, len(queue)))
            new = found[0].at[places].set(rows, mode="drop", wrap_negative_indices=False)
            return new, jnp.stack([low[-1], high[-1]])

        nothing = jnp.zeros_like(queue), jnp.full(2, len(pool), jnp.int32)
        return jax.lax.fori_loop(
            0 * first, (last - first + self.rows - 1) // self.rows, sort_some, nothing
        )


def _running_counts(truths: Array) -> Array:
    """Along each row, by counting bits: several times quicker than `cumsum` on a CPU."""
    bit = np.uint32(1) << np.arange(min(truths.shape[1], 32), dtype=np.uint32)
    words = jnp.where(truths.reshape(len(truths), -1, len(bit)), bit, 0).sum(-1, np.uint32)
    totals = jax.lax.population_count(words)
    within = jax.lax.population_count(words[..., None] & (bit - 1 | bit))
    return (
        ((jnp.cumsum(totals, 1) - totals)[..., None] + within)
        .reshape(truths.shape)
        .astype(np.int32)
    )


@dataclass(frozen=True)
class _Read:
    rows: int
    first: int
    last: int

    def __call__(self, pool: Array, row: Array) -> Array:
        return jax.lax.dynamic_slice(
            pool, (row, np.int32(self.first)), (self.rows, self.last - self.first)
        )


def _write(pool: Array, rows: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_slice(pool, rows, (row, np.int32(0)))


class Runner:
    """The kernels of one analysis.

    Args:
        shapes: the fields of a cell's state besides `cell` and `orbit`, as shapes and dtypes.
        cells: how many cells there are to run at once.
        in_turn: each lot of them waits for the last, so a lot must cost little.
        alone: the cells must run one at a time, because a function of the user's has side effects.
    """

    def __init__(
        self,
        problem: Problem,
        shapes: CellState,
        backend: Backend,
        cells: int,
        *,
        in_turn: bool = False,
        alone: bool = False,
    ) -> None:
        self.problem, self.backend, self.device = problem, backend, tuning.current_device()
        self.columns = Columns.of(shapes._replace(**base_shapes(problem)), problem.dtype)
        self.capacity = tuning.pool_capacity(
            self.device, self.columns.size * problem.dtype.itemsize, cells
        )
        if in_turn:
            wanted = 1 << (cells - 1).bit_length()
            self.capacity = min(
                self.capacity, wanted if cells <= _FEW_CELLS else max(wanted, 2**10)
            )
        self.alone = alone or not problem.dynamics.can_be_batched
        self._kept: dict[Any, Any] = {}

    def _once(self, key: Any, build: Callable[[], Any]) -> Any:
        if (found := self._kept.get(key)) is None:
            with precision(self.problem.dtype):
                found = self._kept[key] = build()
        return found

    def on_device(self, key: Any, build: Callable[[], Any]) -> Any:
        return self._once((key, devices()[0]), lambda: jax.device_put(build(), devices()[0]))

    def pool_shape(self, capacity: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((capacity, self.columns.size), self.columns.word)

    def helper(self, program: Any, *arguments: Any, in_place: bool = False) -> Kernel:
        """A small program that moves cells, and knows nothing of the model."""
        key = (program, *(a.shape for a in jax.tree.leaves(arguments)))
        return self._once(
            key, lambda: kernel_for(program, arguments, self.problem.dtype, in_place=in_place)
        )

    def layout(self, stage: Stage, capacity: int) -> tuning.Tuning:
        return tuning.tune(self.device, stage.workload, 1 if self.alone else capacity)

    def kernel(self, stage: Stage, settings: Any, capacity: int) -> Kernel:
        def build() -> Kernel:
            # A rare stage is compiled when it is first needed, too late to fall back.
            backend = load("vmap") if getattr(stage, "is_rare", False) else self.backend
            layout = self.layout(stage, capacity)
            order, bounds = np.empty(2 * capacity, np.int32), self.problem.integers([0] * 4)
            arguments = self.pool_shape(capacity), order, bounds, self.problem.fixed, settings
            program = StageProgram(stage, self.columns, backend, layout)
            options = backend.compiler_options(layout)
            return kernel_for(program, arguments, self.problem.dtype, options, in_place=True)

        return self._once((id(stage), capacity), lambda: (build(), stage))[0]

    def prepare(self, stages: Iterable[tuple[Stage, Any]]) -> None:
        """Compile these stages, each for settings like those beside it."""
        kernels = [self.kernel(stage, settings, self.capacity) for stage, settings in stages]
        for kernel in kernels:
            kernel.start()
        for kernel in kernels:
            kernel.wait()

    def run(self, cells: Cells, script: Callable[[Pool], Results]) -> Results:
        """`script` of as many cells at a time as fit. If memory runs out, the pool is halved."""
        total, done, parts = cells.size if isinstance(cells, Tile) else len(cells.values), 0, []
        while done < total:
            capacity = self.capacity
            try:
                pool = Pool(self, capacity, min(capacity, total - done))
                if isinstance(cells, Tile):
                    pool.fill(
                        cells.grid,
                        Span.of(cells.grid, cells.region)._replace(skipped=np.int32(done)),
                    )
                else:
                    pool.load(take(cells, slice(done, done + pool.count)))
                parts.append(script(pool))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or capacity == 1:
                    raise
                self.capacity = capacity // 2
            else:
                done += pool.count
        return concatenate(parts)


def base_shapes(problem: Problem) -> dict[str, Any]:
    def real(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, problem.dtype)

    whole: Any = jax.ShapeDtypeStruct((), problem.dynamics.integer)
    values, state = real(len(problem.for_any_axes().targets)), real(problem.size)
    return {
        "cell": Cell(values, jax.ShapeDtypeStruct((2,), np.uint32), state),
        "orbit": Orbit(state, real(), real(), whole, whole),
    }


class Pool:
    """Up to `capacity` cells on this thread's device."""

    words: Any

    def __init__(self, runner: Runner, capacity: int, count: int) -> None:
        self.runner, self.capacity, self.count = runner, capacity, count
        on_cpu = runner.device.platform == "cpu"
        self._rows = min(
            capacity, _ROWS_PER_COPY if on_cpu else max(capacity // 32, _ROWS_PER_COPY)
        )

    def fill(self, grid: Grid, span: Span, restart: Any = None) -> None:
        """Make the cells from their indices. `restart` is that of `Fill`."""
        runner = self.runner
        axes = runner.on_device(grid, lambda: Axes.of(grid, runner.problem))
        arguments = axes, span, self.words if restart else None
        self.words = runner.helper(Fill(runner.columns, self.capacity, restart), *arguments)(
            *arguments
        )

    def load(self, cells: Cell) -> None:
        """Send cells that lie on no grid."""
        runner, columns = self.runner, self.runner.columns
        rows = np.zeros((-(-self.count // self._rows) * self._rows, columns.size), columns.word)
        zeros = np.zeros(self.count)
        for name, tree in {"cell": cells, "orbit": Orbit(cells.x0, *[zeros] * 4)}.items():  # type: ignore[call-arg, arg-type]
            rows[:, columns.span[name]] = columns.packing[name].to_rows(tree, len(rows))
        with precision(runner.problem.dtype):
            if len(rows) == self.capacity:
                self.words = jnp.array(rows)
                return
            self.words = jnp.zeros((self.capacity, columns.size), columns.word)
        for first in range(0, self.count, self._rows):
            arguments = self.words, rows[first : first + self._rows], np.int32(first)
            self.words = runner.helper(_write, *arguments, in_place=True)(*arguments)

    def fetch(self, field: str) -> Any:
        """One field of every cell, on the host."""
        columns = self.runner.columns
        span, row = columns.span[field], np.int32(0)
        read = self.runner.helper(_Read(self._rows, span.start, span.stop), self.words, row)
        firsts = range(0, self.count, self._rows)
        chunks = [np.asarray(read(self.words, np.int32(i)))[: self.count - i] for i in firsts]
        return columns.packing[field].from_rows(chunks)

    def everyone(self) -> Queue:
        rows = functools.partial(np.arange, 2 * self.capacity, dtype=np.int32)
        return Queue(self.runner.on_device(self.capacity, rows), 0, self.count)

    def sort(self, queue: Queue, left: Due, right: Due = Due(0, 1)) -> Sorted:  # noqa: B008
        """The queue's cells of one kind, or two. The host waits here to learn how many they are."""
        if not queue.cells:
            return Sorted(queue, queue, queue)
        program = _Sort(self._rows)
        arguments = (
            self.words,
            queue.rows,
            np.array([*queue[1:], self.runner.columns.span["flags"].start], np.int32),
            np.array([left, right], np.int32),
        )
        rows, ends = self.runner.helper(program, *arguments)(*arguments)
        (first, last), middle = np.asarray(ends).tolist(), self.capacity
        return Sorted(
            Queue(rows, first, middle), Queue(rows, middle, last), Queue(rows, first, last)
        )

    def apply(
        self,
        stage: Stage,
        settings: Any,
        queue: Queue | None = None,
        edges: Sequence[int] = (0, 1),
        grain: int = _FEWEST_STEPS,
    ) -> None:
        """Take the cells in the queue, or else all of them, through a stage.

        A stage that runs from the first of `edges` to the last may be cut, at an edge or a multiple
        of `grain` after one.
        """
        runner = self.runner
        order, begin, end = queue or self.everyone()
        if begin == end:
            return
        kernel = runner.kernel(stage, settings, self.capacity)
        width = runner.layout(stage, self.capacity).width
        fixed = runner.on_device("fixed", lambda: runner.problem.fixed)
        for since, until in _stretches(kernel, list(map(int, edges)), grain):
            first, length = begin, max(until - since, 1)
            while first < end:
                groups = max(int(SECONDS_PER_CALL / (kernel.pace * length)), 1)
                last = min(first + groups * width, end)
                bounds = runner.problem.integers([first, last, since, until])
                kernel.wait()
                began = time.perf_counter()
                self.words = kernel(self.words, order, bounds, fixed, settings)
                pace = (time.perf_counter() - began) / (-(-(last - first) // width) * length)
                kernel.pace, first = (
                    pace if kernel.pace == np.inf else max(pace, kernel.pace / 4),
                    last,
                )


def _stretches(kernel: Kernel, edges: list[int], grain: int) -> Iterator[tuple[int, int]]:
    """Each is about as long as one group can run in one call."""
    since = edges[0]
    while True:
        until = since + max(int(SECONDS_PER_CALL / kernel.pace), grain)
        edge = max(edge for edge in edges if edge <= until)
        until = min(edge + (until - edge) // grain * grain, edges[-1])
        yield since, until
        if (since := until) == edges[-1]:
            return
