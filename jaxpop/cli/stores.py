"""`jaxpop info`, `jaxpop verify` and `jaxpop audit`."""

from __future__ import annotations

import json
import math
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpop.cli import arguments as typed
from jaxpop.cli.output import print_table
from jaxpop.regimes import REMEDIES, Reason, Regime

if TYPE_CHECKING:
    import xarray as xr

Store = Annotated[str, typer.Argument(metavar="STORE", help="A folder or URL written by a sweep.")]
OwnModel = Annotated[
    str | None, typer.Option(help="FILE.py:NAME, if the store's model is not in the catalogue.")
]


def info(store: Store) -> None:
    """Say what a store holds and how far it has got."""
    from jaxpop.atlas.store.format import open_store, require_store
    from jaxpop.atlas.store.locations import Location
    from jaxpop.atlas.store.tiles import Tiles

    data, manifest = open_store(store), require_store(path := Location(store))
    attributes: dict[str, Any] = dict(data.attrs)
    axes = json.loads(attributes.pop("axes"))
    rows = [(f"axis {name}", text.rpartition(" (")[0]) for name, text in axes.items()]
    rows += [
        (name, text if len(str(text)) < 200 else f"{str(text)[:197]}...")
        for name, text in attributes.items()
    ]
    rows.append(("variables", ", ".join(map(str, data.data_vars))))
    damaged = 0
    if manifest.variables:
        found, total = (
            Tiles(path, manifest).inventory(),
            math.prod(data.sizes[name] for name in axes),
        )
        rows.append(("computed", f"{found.cells:,} of {total:,} cells ({found.cells / total:.1%})"))
        damaged = len(found.damaged)
    print_table(rows)
    print()
    if damaged:
        print(f"Damaged tiles: {damaged:,}. Run the same sweep to compute them again.")
    else:
        print_shares(data)


def audit(
    store: Store,
    model: OwnModel = None,
    cells: Annotated[int, typer.Option(min=1, max=10**6, help="The size of the sample.")] = 256,
    seed: Annotated[int, typer.Option(help="Fixes the sample.")] = 0,
) -> None:
    """Estimate the share of an atlas's labels that a far longer run would change."""
    from jaxpop.atlas import auditing
    from jaxpop.atlas.recorded import catalogue_problem
    from jaxpop.atlas.store.format import open_store

    data = open_store(store)
    if model:
        found = typed.load_model(model, {})
    elif problem := catalogue_problem(data.attrs, list(json.loads(data.attrs["axes"]))):
        found = problem.model
    else:
        raise ValueError(
            f"Name the store's model, {data.attrs['model']}, with --model NAME or FILE.py:NAME."
        )
    print(auditing.audit(found, data, cells, seed=seed).summary)


def verify(
    store: Store,
    model: OwnModel = None,
    cells: Annotated[int, typer.Option(min=0, max=10**6, help="To compute again.")] = 256,
) -> None:
    """Read every chunk of a store, and compute a sample of its cells again."""
    from jaxpop.atlas.verification import verify_store

    report = verify_store(store, typed.load_model(model, {}) if model else None, cells)
    print("\n".join(report.lines))
    if not report.sound:
        raise typer.Exit(1)


def _shares(labels: xr.DataArray, kinds: type[IntEnum]) -> list[tuple[Any, float]]:
    from jaxpop.atlas.store.strips import label_counts

    shares = label_counts(labels, len(kinds)) / labels.size
    return [pair for pair in zip(kinds, shares, strict=True) if pair[1]]


def print_shares(data: xr.Dataset) -> None:
    if "regime" not in data:
        return
    print_table(
        (label.name.lower(), f"{share:7.2%}") for label, share in _shares(data.regime, Regime)
    )
    if "reason" in data and "flag_meanings" in data.reason.attrs:
        for reason, share in _shares(data.reason, Reason):
            if reason in REMEDIES:
                print(f"{share:.2%} unresolved as {reason.name.lower()}: {REMEDIES[reason]}.")
    if "wrong_share" in data:
        wrong = float(data.wrong_share)
        print(f"Refined: a spot check puts the share of wrong labels at about {wrong:.2%}.")
