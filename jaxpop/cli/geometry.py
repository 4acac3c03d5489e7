"""`jaxpop manifolds`, `jaxpop tangencies` and `jaxpop vectors`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from jaxpop.cli import arguments as typed
from jaxpop.cli.output import check_picture, print_table, save

Length = Annotated[float | None, typer.Option(help="Of each branch, in the states' sizes (10).")]


def manifolds(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("manifolds.png"),
    period: Annotated[int, typer.Option(help="Of the saddles.")] = 1,
    length: Length = None,
    x0: typed.Start = None,
    backend: typed.BackendName = None,
) -> None:
    """Draw the stable and unstable manifolds of saddle cycles, and the critical curves."""
    import jaxpop as jp

    check_picture(output)
    asked = typed.one_cell(model, assignments)
    options = typed.given(length=length, x0=x0, backend=backend)
    found = jp.manifolds(asked.model, period=period, params=asked.params, **options)
    if not found.sizes["saddle_id"]:
        raise ValueError("There is nothing to draw; try another --period, or other values.")
    rows = [
        (_point(cycle[0]), _point(abs(multipliers)))
        for cycle, multipliers in zip(
            found.saddle_points.values, found.saddle_multipliers.values, strict=True
        )
    ]
    print_table([("saddle", "moduli of the multipliers"), *rows])
    save(jp.plot.manifolds(found).figure, output)


def tangencies(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("tangencies.png"),
    period: Annotated[str, typer.Option(help="Of the saddles, as 3 or 1,3.")] = "1",
    length: Length = None,
    x0: typed.Start = None,
    backend: typed.BackendName = None,
) -> None:
    """List where manifolds first touch along one parameter (a=1:1.5), on an orbit diagram."""
    import jaxpop as jp

    check_picture(output)
    asked = typed.one_axis(model, assignments, 1000)
    ((name, values),) = asked.over.items()
    place = typed.given(params=asked.params, x0=x0, backend=backend)
    search = typed.given(period=typed.value(period), length=length)
    found = jp.tangencies(asked.model, name, (values.min(), values.max()), **search, **place)
    columns = ("parameter", "kind", "crosses", "source", "target")
    rows = [
        (f"{at:.6g}", kind, side, _point(source), _point(target))
        for at, kind, side, source, target in zip(
            *(found[f"event_{column}"].values for column in columns), strict=True
        )
    ]
    header = name, "tangency", "they cross", "unstable manifold of", "stable manifold of"
    print_table([header, *rows] if rows else [["No tangency was found in this interval."]])
    ax = jp.plot.orbit_diagram(jp.orbit_diagram(asked.model, asked.over, **place))
    save(jp.plot.tangencies(found, ax).figure, output)


def vectors(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("vectors.png"),
    steps: Annotated[int, typer.Option(help="Points to draw.")] = 20_000,
    x0: typed.Start = None,
    transient: typed.Transient = None,
    seed: typed.Seed = None,
) -> None:
    """Colour an attractor by its local exponent, and by the angle between its Lyapunov vectors."""
    import matplotlib.pyplot as plt

    import jaxpop as jp

    check_picture(output)
    asked = typed.one_cell(model, assignments)
    options = typed.given(x0=x0, transient=transient, seed=seed)
    found = jp.lyapunov_vectors(asked.model, steps, params=asked.params, **options)
    print(f"Exponents {_point(found.lyapunov.values)}")
    views = ("local_exponent", "angle")[: found.sizes["exponent"]]
    size = (5 * len(views), 4)
    figure, axes = plt.subplots(1, len(views), figsize=size, layout="constrained", squeeze=False)
    for ax, view in zip(axes.flat, views, strict=True):
        jp.plot.lyapunov_vectors(found, ax, show=view)
    save(figure, output)


def _point(values: Iterable[float]) -> str:
    return f"({', '.join(f'{value:.5g}' for value in values)})"
