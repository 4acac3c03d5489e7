"""A progress bar with the time left."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console


@contextmanager
def progress_bar(shown: bool, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Gives a function to call, from any thread, with each further number of finished cells."""
    if not shown:
        yield lambda cells: None
        return
    columns = (
        bars.BarColumn(),
        bars.TextColumn("{task.completed:,.0f} of {task.total:,.0f} cells"),
        bars.TimeElapsedColumn(),
        bars.TextColumn("elapsed"),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
    )
    with bars.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda cells: bar.advance(task, cells)
