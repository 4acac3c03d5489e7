"""`jaxpop compile`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

import typer

from jaxpop.cli import arguments as typed
from jaxpop.folders import cache_folder


def compile(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    target: Annotated[
        str | None, typer.Option(help="A GPU's compute capability, such as sm_90.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="The folder for --target's PTX.")
    ] = None,
    dtype: typed.Dtype = None,
) -> None:
    """Compile a default sweep's kernels into the cache, or write them as PTX for a GPU."""
    from jaxpop.atlas.compiling import fill_cache, ptx_of, sweep_pipeline
    from jaxpop.atlas.grid import Grid

    if target is None and output is not None:
        raise ValueError("-o is for a GPU's kernels; add --target, such as --target sm_90.")
    if target is None and cache_folder("kernels") is None:
        raise ValueError("There is no cache to fill; set JAXPOP_CACHE to a folder of your own.")
    asked = typed.request(model, assignments, needs_axes=False)
    grid, settings = Grid(asked.over), typed.suggested_settings(asked.model)
    pipeline = sweep_pipeline(asked.model, grid, asked.params, dtype or "float64", **settings)
    if target is None:
        compiler = fill_cache(pipeline, grid.size)
        print(f"Compiled {asked.model.name} with {compiler.upper()} into {cache_folder('kernels')}")
        return
    kernels, folder, names = ptx_of(pipeline, target), output or Path("kernels"), list[str]()
    folder.mkdir(parents=True, exist_ok=True)
    for ptx in kernels:
        names += re.findall(r"\.entry (\w+)", ptx)
        repeats = names.count(names[-1])
        file = folder / f"{names[-1].lower()}{f'_{repeats}' * (repeats > 1)}.ptx"
        file.write_text(ptx)
        print(f"Wrote {file}")
