"""The data in an .RData or .rds file, as plain values. Nothing in the file is ever run.

Data in R's usual format are read here, since `rdata` takes over a minute on a COMPADRE release.
Files with anything else in them, or in another format, are left to it.
"""

from __future__ import annotations

import bz2
import gc
import gzip
import io
import lzma
import re
import struct
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LARGEST_R_FILE = 50 * 2**20
LARGEST_UNPACKED = 500 * 2**20
_LONGEST_SEQUENCE = 10**7  # that a few bytes may stand for
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_HEADER = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0|B\n[\0\2\3]|A\r?\n[23]\r?\n\d{6})")
# R's own type codes, from "R Internals".
_SYMBOL, _PAIRS, _LOGICAL, _INTEGER, _REAL, _STRINGS, _LIST, _S4 = 1, 2, 10, 13, 14, 16, 19, 25
_CHARACTERS, _ALTERNATIVE, _NULL, _REFERENCE = 9, 238, 254, 255
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 14
_word, _two_words = struct.Struct(">i").unpack_from, struct.Struct(">ii").unpack_from


class RValue(NamedTuple):
    """`value` is an array of floats, a list of strings or RValues, or None. NA is NaN or None."""

    value: Any
    attributes: dict[str, RValue]

    def attribute(self, name: str) -> Any:
        return self.attributes.get(name, NOTHING).value

    def is_a(self, kind: str) -> bool:
        return kind in (self.attribute("class") or ())

    @property
    def members(self) -> dict[str, RValue]:
        """The slots of an S4 object, or the items of a list by name or else by number."""
        if self.value is None:
            return self.attributes
        if not (isinstance(self.value, list) and self.value and isinstance(self.value[0], RValue)):
            return {}
        names = self.attribute("names") or [""] * len(self.value)
        return {
            name if name and names.count(name) == 1 else f"{name or ''}{number}": item
            for number, (name, item) in enumerate(zip(names, self.value, strict=True), 1)
        }

    @property
    def entries(self) -> list[Any]:
        """A vector's numbers or strings, with a factor's levels for its codes."""
        if isinstance(self.value, np.ndarray):
            numbers, levels = self.value.tolist(), self.attribute("levels")
            return [None if n != n else levels[int(n) - 1] if levels else n for n in numbers]
        return self.value or []


NOTHING = RValue(None, {})


def is_r_data(content: bytes) -> bool:
    return content.startswith(tuple(_COMPRESSIONS)) or bool(_HEADER.match(content))


def r_objects(
    content: bytes, name: str, report: Callable[[float], None] = lambda share: None
) -> dict[str, RValue]:
    """By name. `report` hears what share of the file has been read."""
    collecting = gc.isenabled()
    gc.disable()  # it would walk millions of new objects again and again
    try:
        for mark, module in _COMPRESSIONS.items():
            if content.startswith(mark):
                content = module.open(io.BytesIO(content)).read(LARGEST_UNPACKED + 1)
        if len(content) > LARGEST_UNPACKED:
            raise ValueError(f"it unpacks to over {LARGEST_UNPACKED >> 20} MB, the limit")
        if not (header := _HEADER.match(content)):
            raise ValueError("it does not start as one does")
        try:
            found = _Stream(content, header.start(2), report).item()
        except NotImplementedError:
            found = _by_library(content)
        return (found if isinstance(found, dict) else {}) if header[1] else {name: found}
    except Exception as error:
        raise ValueError(
            f"{name} cannot be read as an .RData or .rds file ({error}); "
            "unpack it if it is a packed table, or else download or save it again."
        ) from None
    finally:
        if collecting:
            gc.enable()


def _text(raw: bytes, is_latin_1: bool) -> str:
    try:
        return raw.decode("latin-1" if is_latin_1 else "utf-8")
    except UnicodeDecodeError:  # saved on Windows, with no mark
        return raw.decode("cp1252", "replace")


class _Stream:
    def __init__(self, content: bytes, start: int, report: Callable[[float], None]) -> None:
        if content[start : start + 1] != b"X":
            raise NotImplementedError
        self.content, self.at, self.report = content, start + 14, report
        self.symbols: list[str] = []
        if _word(content, start + 2)[0] == 3:  # the name of an encoding follows the versions
            self.at += 4 + _word(content, self.at)[0]

    def word(self) -> int:
        self.at += 4
        return _word(self.content, self.at - 4)[0]

    def count(self) -> int:
        if not 0 <= (count := self.word()) <= len(self.content) - self.at:
            raise ValueError("it is cut short")
        return count

    def strings(self, count: int) -> list[str | None]:
        content, at, found = self.content, self.at, []
        for _ in range(count):
            flags, length = _two_words(content, at)
            at += 8 + max(length, 0)
            found.append(None if length < 0 else _text(content[at - length : at], flags & _LATIN_1))
        self.at = at
        return found

    def item(self) -> Any:
        """An RValue; but a symbol is its name, and a list of pairs a dict."""
        flags = self.word()
        kind = flags & 255
        value: Any = None
        if kind == _REFERENCE:
            return self.symbols[(flags >> 8 or self.word()) - 1]
        if kind == _PAIRS:
            return self.pairs(flags)
        if kind == _STRINGS:
            value = self.strings(self.count())
        elif kind in (_REAL, _INTEGER, _LOGICAL):
            raw = np.frombuffer(
                self.content, ">f8" if kind == _REAL else ">i4", self.count(), self.at
            )
            self.at += raw.nbytes
            value = _floats(raw, raw != raw if kind == _REAL else raw == -(2**31))
        elif kind == _LIST:
            value = [self.item() for _ in range(self.count())]
            self.report(self.at / len(self.content))
        elif kind == _SYMBOL:
            self.symbols.append(self.strings(1)[0] or "")
            return self.symbols[-1]
        elif kind == _NULL:
            return NOTHING
        elif kind == _ALTERNATIVE:
            return self.expanded()
        elif kind != _S4:
            raise NotImplementedError
        attributes = self.item() if flags & _HAS_ATTRIBUTES else None
        return RValue(value, attributes if isinstance(attributes, dict) else {})

    def pairs(self, flags: int) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        while flags & 255 == _PAIRS and not flags & _HAS_ATTRIBUTES:
            key = self.item() if flags & _HAS_TAG else len(found)
            found[key] = item if not isinstance(item := self.item(), str) or key == 0 else NOTHING
            flags = self.word()
        if flags & 255 == _PAIRS:
            raise NotImplementedError
        if flags & 255 != _NULL:  # a pair that ends no list
            self.at -= 4
            found[len(found)] = self.item()
        return found

    def expanded(self) -> RValue:
        """Of the short forms in which R keeps a range, or a vector with notes on it."""
        form, state, attributes = self.item()[0], self.item(), self.item()
        if form.startswith("compact_") and state.value[0] <= _LONGEST_SEQUENCE:
            value = state.value[1] + state.value[2] * np.arange(state.value[0])
        elif form.startswith("wrap_"):
            value = (state if isinstance(state, dict) else state.value)[0].value
        elif form == "deferred_string":
            value = [None if n is None else f"{n:.15g}" for n in state[0].entries]
        elif form.startswith("compact_"):
            raise ValueError(f"it holds a range of over {_LONGEST_SEQUENCE:,} numbers, the limit")
        else:
            raise NotImplementedError
        return RValue(value, attributes if isinstance(attributes, dict) else {})


def _floats(numbers: np.ndarray, missing: Any) -> np.ndarray:
    """R's NA is a signalling NaN, on which arithmetic would warn."""
    return np.where(missing, np.nan, numbers).astype(float, copy=False)


def _by_library(content: bytes) -> Any:
    import rdata

    def plain(item: Any) -> Any:
        item = item.referenced_object or item
        kind = item.info.type.value
        value: Any = None
        if kind == _CHARACTERS:
            return None if item.value is None else _text(item.value, item.info.gp << 12 & _LATIN_1)
        if kind == _SYMBOL:
            return plain(item.value)
        if kind == _PAIRS:
            pairs = {}
            while item.info.type.value == _PAIRS:
                member = plain(item.value[0])
                pairs[item.tag and plain(item.tag)] = NOTHING if isinstance(member, str) else member
                item = item.value[1]
            return pairs
        if kind in (_REAL, _INTEGER, _LOGICAL):
            numbers = np.ma.getdata(item.value)
            value = _floats(numbers, np.ma.getmaskarray(item.value) | (numbers != numbers))
        elif kind in (_STRINGS, _LIST):
            value = [plain(member) for member in item.value]
        elif kind != _S4:
            return NOTHING
        attributes = item.attributes and plain(item.attributes)
        return RValue(value, attributes if isinstance(attributes, dict) else {})

    with warnings.catch_warnings(action="ignore"):  # of what it passes over
        return plain(rdata.parser.parse_data(content).object)
