"""`jaxpop explore`."""

from __future__ import annotations

import time
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from jaxpop.checks import optional_module
from jaxpop.cli import arguments as typed


def explore(
    source: Annotated[str, typer.Argument(metavar="STORE|MODEL")],
    assignments: typed.Assignments = None,
    model: Annotated[
        str | None, typer.Option(help="The model of a store, as FILE.py:NAME.")
    ] = None,
    x0: typed.Start = None,
    transient: typed.Transient = None,
    steps: typed.Steps = None,
    backend: typed.BackendName = None,
    grid: Annotated[
        str | None, typer.Option(help="The cells of a view, such as 200 or 320x260.")
    ] = None,
    host: Annotated[
        str, typer.Option(help="Anyone who can reach it can use the page.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="By default, a free one.")] = 0,
    allow_websocket_origin: Annotated[
        list[str] | None, typer.Option(help="Another name that browsers come by, as NAME[:PORT].")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page.")] = True,
) -> None:
    """Explore a store or a model in the browser: zoom, click and slide."""
    optional_module("bokeh", "explore")
    from jaxpop.explorer.serving import LOOPBACK, Explorer
    from jaxpop.explorer.subject import MOST_CELLS, Subject, grid_size

    settings = typed.given(x0=x0, transient=transient, steps=steps, backend=backend)
    is_store = (
        "://" in source
        or source.rstrip("/").endswith(".zarr")
        or (Path(source) / "zarr.json").exists()
    )
    named = model if is_store else source
    asked = (
        typed.request(named, assignments, default_axes=not is_store, count=100) if named else None
    )
    if asked and not is_store:
        subject = Subject.of_model(*asked, typed.suggested_settings(asked.model) | settings)
    elif settings or (assignments and not asked) or (asked and (asked.over or asked.params)):
        raise ValueError(
            "A store has its own axes and settings; to change them, explore the model."
        )
    else:
        subject = Subject.of_store(source, asked.model if asked else None)
    if asked and named:
        texts = typed.split_assignments(assignments)
        structure = [
            f"{k}={text}" for k, text in texts.items() if k not in (*asked.over, *asked.params)
        ]
        subject.words = [named, *structure]
        # An axis that was typed with its count keeps that.
        subject.grid = grid_size(
            [
                min(max(len(asked.over[name]), 3), MOST_CELLS) if _has_count(texts, name) else side
                for name, side in zip(subject.shown, subject.grid, strict=True)
            ]
        )
    if grid is not None:
        subject.grid = grid_size(typed.value(grid.lower().replace("x", ",")))
    explorer = Explorer(subject, host, port, allow_websocket_origin or ())
    print(f"Serving {explorer.url} until Ctrl-C.", flush=True)
    if host != LOOPBACK:
        advice = "by this machine's name or address; for any other, give --allow-websocket-origin"
        print(f"Browsers may come {advice}.", flush=True)
    if subject.model is None:
        print("To recompute and see orbits, name the store's model with --model.", flush=True)
    if browser:
        webbrowser.open(explorer.url)
    with suppress(KeyboardInterrupt):
        while True:
            time.sleep(3600)
    explorer.stop()


def _has_count(texts: dict[str, str], axis: str) -> bool:
    return texts.get(axis, "").removesuffix(":log").count(":") == 2
