"""`jaxpop branch`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jaxpop.cli import arguments as typed
from jaxpop.cli.output import check_picture, print_table, save


def branch(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("branch.png"),
    at: Annotated[float | None, typer.Option(help="The parameter value to start from.")] = None,
    period: Annotated[int | None, typer.Option(help="Period of the first branch (1).")] = None,
    max_period: Annotated[int | None, typer.Option(help="Longest cycle followed (64).")] = None,
    x0: typed.Start = None,
    state: typed.State = None,
) -> None:
    """Follow equilibria and cycles along one parameter (r=2:4), and list their bifurcations."""
    import jaxpop as jp

    check_picture(output)
    asked = typed.one_axis(model, assignments, 2)
    ((name, values),) = asked.over.items()
    found = jp.branch(
        asked.model,
        name,
        (values.min(), values.max()),
        params=asked.params | ({} if at is None else {name: at}),
        **typed.given(period=period, max_period=max_period, x0=x0),
    )
    columns = [
        found[f"event_{c}"].values
        for c in ("parameter", "kind", "period", "coefficient", "criticality")
    ]
    rows = [
        (f"{at:.10g}", kind, p, f"{c:.4g}", verdict)
        for at, kind, p, c, verdict in zip(*columns, strict=True)
    ]
    if rows:
        print_table([(name, "event", "period", "coefficient", ""), *rows])
    else:
        print("No bifurcation in this interval.")
    for number, reasons in enumerate(found.stop_reason.values):
        for reason in np.unique(reasons):
            if reason.startswith(("stalled", "degenerate")):
                print(f"Branch {number} is {reason}.")
        if found.degenerate[number] and not reasons[0].startswith("degenerate"):
            print(f"Branch {number} is degenerate: a multiplier stays on the unit circle.")
    save(jp.plot.branch(found, state=state or 0).figure, output)
