"""The `jaxpop` command. Commands import the engine only when they run, so `--help` is quick."""

from __future__ import annotations

import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from jaxpop.cli import (
    atlases,
    attractors,
    bench,
    bifurcations,
    catalogue,
    compiling,
    drawing,
    exploring,
    fits,
    geometry,
    populations,
    stores,
)
from jaxpop.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    atlases.atlas,
    drawing.plot,
    stores.info,
    stores.verify,
    stores.audit,
    attractors.simulate,
    attractors.orbit,
    attractors.basins,
    attractors.invasion,
    bifurcations.branch,
    geometry.manifolds,
    geometry.tangencies,
    geometry.vectors,
    exploring.explore,
    populations.demography,
    fits.fit,
    catalogue.models,
    compiling.compile,
    bench.bench,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxpop {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Map what a discrete-time population model does across its parameter space."""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    os.environ["MPLBACKEND"] = "agg"
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a pipe has no Greek letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxpop")
    except Exception as error:
        notes = [
            note for note in getattr(error, "__notes__", ()) if " failed (" in note
        ]  # in the user's code
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        if os.environ.get("JAXPOP_TRACEBACK") or not (expected or notes):
            raise
        sys.exit(f"Error: {notes[0]}: {error}" if notes else f"Error: {error}")
