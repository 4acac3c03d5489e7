"""Which state each column of counts stands for."""

from __future__ import annotations

import re
from collections.abc import Sequence

from jaxpop.checks import warn
from jaxpop.readers.labels import singular

_FILLERS = {"no", "number", "numbers", "of", "count", "counts", "total", "mean", "live", "alive"}


def _gist(name: str) -> str:
    words = re.findall(r"[^\W_]+", re.sub(r"\([^)]*\)", "", name.casefold()))
    words = words[1:] if len(words) > 1 and words[0] == "n" and words[1].isalpha() else words
    return "".join(singular(word) for word in words if word not in _FILLERS or len(words) == 1)


def by_name(header: str, states: Sequence[str]) -> str | None:
    """The one state of that name, in any case, singular or plural."""
    for key in (str, str.casefold, _gist):
        if len(same := [state for state in states if key(state) == key(header)]) == 1:
            return same[0]
    return None


def by_initial(header: str, states: Sequence[str]) -> str | None:
    own = _gist(header)
    same = [s for s in states if 1 in (len(own), len(_gist(s))) and own[:1] == _gist(s)[:1]]
    return same[0] if len(same) == 1 else None


def matched(headers: Sequence[str], states: Sequence[str]) -> dict[int, str]:
    """For each column to be fitted, its state or `"total"`."""
    named = [by_name(header, states) for header in headers]
    left = [state for state in states if state not in named]
    found = [name or by_initial(header, left) for name, header in zip(named, headers, strict=True)]
    known = {i: name for i, name in enumerate(found) if name}
    is_distinct = len(set(known.values())) == len(known)
    if is_distinct and len(known) == len(states):  # a total beside all of its parts adds nothing
        return known
    # A lone N is more likely a total than the nymphs.
    totals = {i: "total" for i, header in enumerate(headers) if _gist(header) == "total"}
    is_sure = all(named[i] or _gist(headers[i]) != "n" for i in known)
    if is_distinct and is_sure and len(known | totals) == len(headers):
        return dict(sorted((known | totals).items()))
    if len(headers) == len(states) and not totals and all(states[i] == known[i] for i in known):
        if len(states) > 1:
            pairs = ", ".join(f"{h} as {s}" for h, s in zip(headers[:8], states, strict=False))
            warn(
                f"The columns were matched to the states by position ({pairs}); if that is wrong, "
                "name each one's state with observe."
            )
        return dict(enumerate(states))
    raise mismatch(list(headers), states)


def mismatch(series: list[str] | int, states: Sequence[str]) -> ValueError:
    count = series if isinstance(series, int) else len(series)
    example = ["total"] if count == 1 else list(states[:count])
    remedy = f"say what each counts with observe, such as {example}"
    if count > len(states):
        remedy = (
            "keep those that count the population with stages, or say what each counts with observe"
        )
    return ValueError(
        f"The series {series} do not match the states ({', '.join(states[:8])}); {remedy}."
    )
