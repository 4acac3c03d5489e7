"""`jaxpop models`."""

from __future__ import annotations

import inspect
import textwrap
from typing import Annotated, Any

import numpy as np
import typer

from jaxpop.cli.arguments import Assignments, request
from jaxpop.cli.output import print_table


def models(
    name: Annotated[str | None, typer.Argument(metavar="[MODEL]", show_default=False)] = None,
    assignments: Assignments = None,
) -> None:
    """List the catalogue, or describe one model."""
    from jaxpop.models.entry import CATALOGUE

    if name is None:
        titles = {key: (inspect.getdoc(f) or "").splitlines()[0] for key, f in CATALOGUE.items()}
        print_table(sorted(titles.items()))
        return
    model = request(name, assignments, default_axes=False).model
    about = model._about
    print(f"{model.name}: {about.title}" if about else model.name)
    if about:
        print(f"\n{textwrap.indent(about.equations, '  ')}\n\nSource: {about.source}")
    if name in CATALOGUE and (structure := inspect.signature(CATALOGUE[name]).parameters):
        print(
            "Structure (defaults):",
            " ".join(f"{k}={_short(a.default)}" for k, a in structure.items()),
        )
    states = model.state if len(model.state) <= 8 else (*model.state[:3], "...", model.state[-1])
    print(f"State: {', '.join(states)}\nStart: {_short(model.x0)}\n")
    meanings = about.meanings if about else {}
    rows = [
        (key, _short(default), model.ranges.get(key, ""), meanings.get(key, ""))
        for key, default in model.params.items()
    ]
    print_table([("parameter", "default", "range", "meaning"), *rows], indent=2)
    if about:
        print(f"\nDefault axes: {' '.join(about.axes)}")
        if about.settings:
            flags = (f"--{key.replace('_', '-')} {v}" for key, v in about.settings.items())
            print(f"Default options: {' '.join(flags)}")
        if about.closed_forms:
            print(f"Closed forms: {', '.join(about.closed_forms)}")


def _short(value: Any) -> str:
    if isinstance(value, str | bool | None):
        return str(value)
    if callable(value):
        return getattr(value, "__name__", "function")
    numbers = [f"{number:g}" for number in np.ravel(value)]
    return ",".join(numbers if len(numbers) <= 6 else [*numbers[:3], "...", numbers[-1]])
