"""`jaxpop orbit`, `jaxpop basins`, `jaxpop invasion` and `jaxpop simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxpop.checks import finite_array
from jaxpop.cli import arguments as typed
from jaxpop.cli.output import check_picture, print_table, save
from jaxpop.regimes import Regime


def orbit(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("orbit.png"),
    state: typed.State = None,
    inherit: typed.Inherit = None,
    stacked: Annotated[bool, typer.Option("--stacked", help="Add exponent and dimension.")] = False,
    portraits: Annotated[
        str | None, typer.Option(help="Values to show portraits at, as 12,22,26.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="A logarithmic vertical axis.")] = False,
    x0: typed.Start = None,
    transient: typed.Transient = None,
    steps: typed.Steps = None,
    seed: typed.Seed = None,
    backend: typed.BackendName = None,
) -> None:
    """Draw an orbit diagram along one parameter."""
    import jaxpop as jp

    check_picture(output)
    asked = typed.one_axis(model, assignments, 1500)
    values = np.ravel(finite_array("--portraits", typed.value(portraits) if portraits else []))
    run = typed.given(x0=x0, transient=transient, steps=steps, seed=seed, backend=backend)
    along: Any = dict(params=asked.params, inherit=inherit, progress=True, **run)
    diagram = jp.orbit_diagram(asked.model, asked.over, observe=state or 0, log=log, **along)
    if not (stacked or portraits):
        save(jp.plot.orbit_diagram(diagram).figure, output)
        return
    (name,), run = asked.over, {"transient": 4000, "steps": 5000} | run
    orbits = {v: jp.simulate(asked.model, params={**asked.params, name: v}, **run) for v in values}
    atlas = jp.sweep(asked.model, asked.over, **typed.suggested_settings(asked.model) | along)
    save(jp.plot.stacked(diagram, atlas, orbits), output)


def basins(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("basins.png"),
    phase: Annotated[bool, typer.Option("--phase", help="Shade the phases of cycles.")] = False,
    manifolds: Annotated[
        int | None,
        typer.Option(min=1, metavar="PERIOD", help="Add the manifolds of these saddle cycles."),
    ] = None,
    x0: typed.Start = None,
    transient: typed.Transient = None,
    steps: typed.Steps = None,
    backend: typed.BackendName = None,
) -> None:
    """Map starts (adults=0:5:500) by their attractor, or count attractors over parameters."""
    import jaxpop as jp
    from jaxpop.plot.palette import describe_attractor

    check_picture(output)
    asked = typed.request(model, assignments, default_axes=False)
    options = dict(
        params=asked.params,
        progress=True,
        **typed.given(x0=x0, transient=transient, steps=steps, backend=backend),
    )
    if len(asked.over) > 2:
        raise ValueError("A picture has at most two axes; give the others one value.")
    if manifolds and asked.over and len(set(asked.over) & set(asked.model.state)) != 2:
        raise ValueError("--manifolds draws on a plane of starts; give two states as the axes.")
    if asked.over and not set(asked.over) & set(asked.model.state):
        counted = jp.multistability(asked.model, asked.over, **options)
        numbers, cells = np.unique(counted.attractors, return_counts=True)
        print_table(
            (f"{n} attractors", f"{c / cells.sum():7.2%}")
            for n, c in zip(numbers, cells, strict=True)
        )
        save(jp.plot.multistability(counted).figure, output)
        return
    found = jp.basins(
        asked.model, asked.over or _around_attractor(asked, options.get("x0")), **options
    )
    columns = (
        found[name].values
        for name in ("attractor_regime", "attractor_period", "fraction", "attractor_lyapunov")
    )
    rows = [
        (number, describe_attractor(Regime(regime), period), f"{share:7.2%}", f"{exponents[0]:.4f}")
        for number, (regime, period, share, exponents) in enumerate(zip(*columns, strict=True))
    ]
    print_table([("attractor", "kind", "fraction", "top exponent"), *rows])
    print(f"Basin entropy {float(found.basin_entropy):.4f}")
    if np.isfinite(found.uncertainty_exponent):
        print(f"Uncertainty exponent {float(found.uncertainty_exponent):.2f}")
    ax = jp.plot.basins(found, phase=phase)
    if manifolds is not None:
        place = typed.given(params=asked.params, x0=x0, backend=backend)
        jp.plot.manifolds(jp.manifolds(asked.model, period=manifolds, **place), ax)
    save(ax.figure, output)


def invasion(
    model: typed.ModelName,
    absent: Annotated[str, typer.Option(help="The invader's states, as N2 or larvae,adults.")],
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("invasion.png"),
    x0: typed.Start = None,
    transient: typed.Transient = None,
    steps: typed.Steps = None,
    seed: typed.Seed = None,
    backend: typed.BackendName = None,
) -> None:
    """Draw the growth rate of rare states, beside what the resident does without them."""
    import jaxpop as jp

    check_picture(output)
    asked = typed.request(model, assignments)
    if len(asked.over) > 2:
        raise ValueError("A picture has at most two axes; give the others one value.")
    run = typed.given(x0=x0, transient=transient, steps=steps, seed=seed, backend=backend)
    found = jp.invasion(
        asked.model,
        asked.over,
        absent=typed.names(absent),
        params=asked.params,
        progress=True,
        **run,
    )
    print(f"{absent} can invade in {float((found.invasion_rate > 0).mean()):.1%} of the cells.")
    save(jp.plot.atlas(found), output)


def _around_attractor(asked: typed.Request, x0: Any) -> dict[str, np.ndarray]:
    """The first and last states, out to twice the orbit's size."""
    import jaxpop as jp

    orbit = jp.simulate(asked.model, 500, params=asked.params, x0=x0)
    size = abs(orbit if abs(orbit).max(skipna=False) < 1e12 else orbit[:1]).max("time")
    low = 0.002 if asked.model.nonnegative else -2
    names = (asked.model.state[0], asked.model.state[-1])
    return {name: np.linspace(low, 2, 400) * (float(size.sel(state=name)) or 1) for name in names}


def simulate(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: typed.Picture = Path("simulation.png"),
    x0: typed.Start = None,
    transient: typed.Transient = None,
    steps: Annotated[int, typer.Option(help="Steps to keep.")] = 2000,
    seed: typed.Seed = None,
    backend: typed.BackendName = None,
) -> None:
    """Draw one orbit: its first 100 steps in time, and all of it as a phase portrait."""
    import matplotlib.pyplot as plt

    import jaxpop as jp

    check_picture(output)
    asked = typed.one_cell(model, assignments)
    path = jp.simulate(
        asked.model,
        steps,
        params=asked.params,
        **typed.given(x0=x0, transient=transient, seed=seed, backend=backend),
    )
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.4), width_ratios=(2, 1), layout="constrained"
    )
    jp.plot.time_series(path[:101], left)
    jp.plot.portrait(path, right)
    save(figure, output)
