"""Models, axes and values as they are typed."""

from __future__ import annotations

import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

from jaxpop.checks import unknown, whole_number
from jaxpop.cli.data_files import WORDS, is_data, model_of

if TYPE_CHECKING:
    from jaxpop.definition import Model

ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A name from `jaxpop models`, FILE.py:NAME, or a matrix file."
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[NAME=VALUE]...",
        help="Axes (r=2:60:1000, or r=1:100:500:log) and fixed values (b=0.2, p=0.5,0.8).",
        show_default=False,
    ),
]
Start = Annotated[str | None, typer.Option("--x0", help="The start, such as 1,0.5.")]
Transient = Annotated[int | None, typer.Option(help="Steps to discard.")]
Steps = Annotated[int | None, typer.Option(help="Steps to measure.")]
Dtype = Annotated[str | None, typer.Option(help="float64 (default) or float32.")]
Seed = Annotated[int | None, typer.Option(help="Seed of a stochastic model's noise.")]
BackendName = Annotated[
    str | None, typer.Option("--backend", help="auto (default), tuned or vmap.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what the store holds.")]

Inherit = Annotated[str | None, typer.Option(help="up, down or both, along the first axis.")]
Picture = Annotated[Path, typer.Option("-o", "--output", help="A .png, .pdf or .svg file.")]
State = Annotated[str | None, typer.Option(help="The state to draw; by default the first.")]

LONGEST_AXIS = 10**8


class Request(NamedTuple):
    model: Model
    over: dict[str, np.ndarray]
    params: dict[str, Any]


def request(
    name: str,
    assignments: Sequence[str] | None,
    *,
    default_axes: bool = True,
    needs_axes: bool = True,
    count: int | None = None,
) -> Request:
    """The model with its axes and fixed values. With no axes given, the catalogue's are used.

    With `count`, an axis may be written LOW:HIGH.
    """
    texts = split_assignments(assignments)
    words = WORDS if is_data(name) else ()
    over = {k: _axis(k, text, count) for k, text in texts.items() if ":" in text and k not in words}
    params = {
        key: text if key in words else value(text) for key, text in texts.items() if key not in over
    }
    model = load_model(name, params)
    if not over and default_axes:
        suggested = split_assignments(model._about.axes if model._about else ())
        over = {key: _axis(key, text) for key, text in suggested.items() if key not in params}
        if not over and needs_axes:
            example = next(iter(model.params), model.state[0])
            raise ValueError(f"No axis was given; add one, such as {example}=0.1:1:500.")
    return Request(model, over, params)


def one_axis(name: str, assignments: Sequence[str] | None, count: int) -> Request:
    """A request along a single parameter; by default the first of the catalogue's axes."""
    asked = request(name, assignments, count=count)
    if len(asked.over) > 1 and any(":" in assignment for assignment in assignments or ()):
        raise ValueError(f"This takes one axis, not {len(asked.over)}; give the others one value.")
    return asked._replace(over=dict([next(iter(asked.over.items()))]))


def one_cell(name: str, assignments: Sequence[str] | None) -> Request:
    asked = request(name, assignments, default_axes=False)
    if asked.over:
        raise ValueError("This takes no axes; give each parameter one value.")
    return asked


def suggested_settings(model: Model) -> dict[str, Any]:
    return dict(model._about.settings) if model._about else {}


def names(text: str) -> list[str]:
    """A list such as r,A[0,1]."""
    return [name.strip() for name in re.split(r",(?![^[]*])", text)]


def given(**options: Any) -> dict[str, Any]:
    """The options that were typed, so that the library's defaults hold for the rest."""
    if options.get("x0") is not None:
        options["x0"] = value(options["x0"])
    return {name: option for name, option in options.items() if option is not None}


def split_assignments(assignments: Sequence[str] | None) -> dict[str, str]:
    texts: dict[str, str] = {}
    for assignment in assignments or ():
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise ValueError(
                f"Cannot read {assignment!r}; write NAME=VALUE or NAME=LOW:HIGH:COUNT."
            )
        if name in texts:
            raise ValueError(f"{name} is given twice; keep one.")
        texts[name] = text
    return texts


def value(text: str) -> Any:
    """A number, a list (commas), a matrix (rows between semicolons), a truth value or a word."""
    for separator in ";,":
        if separator in text:
            return [value(part) for part in text.strip("[]() ").split(separator) if part.strip()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(text.lower(), text.strip())


def _axis(name: str, text: str, count: int | None = None) -> np.ndarray:
    parts = text.split(":")
    parts += [str(count)] if count and len(parts) == 2 else []
    logarithmic = parts[-1].lower() == "log"
    try:
        low, high, _ = map(float, parts[:-1] if logarithmic else parts)
    except ValueError:
        raise ValueError(
            f"Cannot read {name}={text}; write {name}=LOW:HIGH:COUNT, with :log for log spacing."
        ) from None
    size = whole_number(f"The count of axis {name}", value(parts[2]), 1, LONGEST_AXIS)
    if not np.isfinite([low, high]).all() or (logarithmic and min(low, high) <= 0):
        kind = "positive" if logarithmic else "finite"
        raise ValueError(f"The ends of {name}={text} must be {kind} numbers.")
    return (np.geomspace if logarithmic else np.linspace)(low, high, size)


def load_model(name: str, values: dict[str, Any]) -> Model:
    """Values that name a factory's structure, such as k=3, are taken out of `values`."""
    from jaxpop.definition import Model
    from jaxpop.models.entry import CATALOGUE

    if ".py:" in name or name.endswith(".py"):
        found = _from_file(name)
    elif is_data(name):
        found = model_of(name, values)
    elif name in CATALOGUE:
        found = CATALOGUE[name]
    else:
        raise unknown("model", name, sorted(CATALOGUE))
    if not isinstance(found, Model) and callable(found):
        arguments = inspect.signature(found).parameters
        structure = {key: values.pop(key) for key in list(values) if key in arguments}
        if all(a.default is not a.empty or key in structure for key, a in arguments.items()):
            found = found(**structure)
    if not isinstance(found, Model):
        raise TypeError(f"{name} is not a model; decorate the step with @jp.model(x0=...).")
    return found


def _from_file(name: str) -> Any:
    from jaxpop.definition import Model

    file, _, attribute = (name + ":" if name.endswith(".py") else name).rpartition(":")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {file}; check the path.")
    spec: Any = importlib.util.spec_from_file_location(f"jaxpop_user_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # as when the file is run, its neighbours import
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f", line {lines[-1]}" if lines else ""
        raise ValueError(f"{file}{place} failed: {type(error).__name__}: {error}") from error
    if importlib.util.find_spec("cloudpickle"):
        # A cluster's workers cannot import the file, so its helpers must travel with the step.
        importlib.import_module("cloudpickle").register_pickle_by_value(module)
    models = [key for key, item in vars(module).items() if isinstance(item, Model)]
    if not attribute and len(models) == 1:
        attribute = models[0]
    if not models and not (attribute and hasattr(module, attribute)):
        raise ValueError(f"{file} has no model; decorate its step with @jp.model(x0=...).")
    if not hasattr(module, attribute):
        raise unknown("model", attribute, models, file)
    return getattr(module, attribute)
