"""Whether a store holds the run that is being asked for."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.regimes import Regime

PROVENANCE = ("jaxpop_version", "jax_version", "device", "backend", "compiler")
_OPTIONAL = ("angles", "logarithmic", "refine")  # recorded only where they are in use
_DIGEST = re.compile(r"\b(?:[0-9a-f]{16}){1,2}\b")  # format 1 adds one for a derivative rule
_WITH_DIGESTS = ("fingerprint", "measures", "observer")

_ROUNDING = 64 * np.finfo(float).eps  # `geomspace` magnifies the rounding of a log
_SAME_CYCLE = 1e-6  # relative; a cycle's values come from Newton's method, so repeat closely
_SAME_AVERAGE = 0.1  # of a variable's size; in chaos, other rounding gives another sample
_MAY_DIFFER = 0.1  # of the cells: on the edge of a label, or on a basin boundary


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """In the settings. Digests that two versions cannot share are passed over."""
    found, unshared = [], unshared_digests(stored, wanted)
    for name in [name for name in {**wanted, **dict.fromkeys(_OPTIONAL)} if name not in PROVENANCE]:
        old, new = stored.get(name), wanted.get(name)
        if name in unshared:
            old, new = (_DIGEST.sub("", str(text)) for text in (old, new))
        if old == new or (
            name == "x0" and old and same_numbers(json.loads(old), json.loads(str(new)))
        ):
            continue
        if name == "fingerprint":
            if stored.get("dtype") == wanted["dtype"]:
                found.append("the model's step function changed")
        elif name in ("params", "axes") and old is not None:
            kind = "parameter" if name == "params" else "axis"
            old, new = json.loads(old), json.loads(str(new))
            changes = [
                f"{kind} {key} was {_brief(old.get(key))}, now {_brief(new.get(key))}"
                for key in {**old, **new}
                if not same_numbers(old.get(key), new.get(key))
            ]
            if name == "axes" and not changes:
                changes = [f"the axes' order was {list(old)}, now {list(new)}"]
            found += changes
        else:
            found.append(f"{name} was {_brief(old)}, now {_brief(new)}")
    return found


def unshared_digests(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Those that differ, and may for the versions' sake. A measure's covers some of the engine."""
    names: tuple[str, ...] = ()
    if stored["jax_version"] != wanted["jax_version"]:
        names = _WITH_DIGESTS
    elif stored["jaxpop_version"] != wanted["jaxpop_version"] and stored["jaxpop_format"] > 1:
        names = ("measures",)
    return [name for name in names if stored.get(name) != wanted.get(name)]


def same_numbers(old: Any, new: Any) -> bool:
    """Up to rounding, in which one machine's `exp` or `geomspace` differs from another's."""
    a, b = np.asarray(old), np.asarray(new)
    if a.shape != b.shape or not a.dtype.kind == b.dtype.kind == "f":
        return bool(a.tolist() == b.tolist())
    spacing = np.diff(np.unique(a)).min(initial=np.inf)  # a deep zoom is told from its neighbour
    return bool((np.abs(a - b) <= np.minimum(_ROUNDING * np.abs(a), spacing / 1000)).all())


def _brief(value: Any) -> str:
    text = "not set" if value is None else str(value)
    return text if len(text) <= 120 else f"{text[:117]}..."


def disagreement(stored: Mapping[str, np.ndarray], again: Mapping[str, np.ndarray]) -> str | None:
    """Why cells that were computed again are not the stored ones. Arrays have a row for each."""
    names = (stored.keys() & again.keys()) - {"lyapunov_error", "reason", "steps_run", "last"}
    cells = len(next(iter(stored.values())))
    cyclic = np.zeros(cells, bool)
    if "period" in names:
        cyclic = ((stored["period"] > 0) & (stored["period"] == again["period"])).ravel()
    # An older method may have left a cell unresolved.
    judged = (
        (stored["regime"] != Regime.UNRESOLVED).reshape(cells, -1).all(1)
        if "regime" in names
        else np.ones(cells, bool)
    )
    loosely, closely = np.ones((2, cells), bool)
    for name in names:
        old, new = (np.asarray(values[name]).reshape(cells, -1) for values in (stored, again))
        if old.dtype.kind not in "fc":
            loosely &= (old == new).all(1)
            continue
        size = np.abs(np.where(np.isfinite(old), old, 0)).max(initial=0)
        tight = max(_SAME_CYCLE, 1e3 * np.finfo(old.dtype).eps)
        loosely &= np.isclose(old, new, 0, _SAME_AVERAGE * size + 1e-3, equal_nan=True).all(1)
        if name in ("mean", "minimum", "maximum"):
            closely &= np.isclose(old, new, tight, tight * size, equal_nan=True).all(1)
    if (far := (judged & ~loosely).sum()) > _MAY_DIFFER * cells:
        return f"{far} of {cells} cells that were computed again came out differently"
    if (off := (cyclic & ~closely).sum()) > _MAY_DIFFER * cyclic.sum():
        return f"{off} of {cyclic.sum()} cycles that were computed again lie elsewhere"
    return None
