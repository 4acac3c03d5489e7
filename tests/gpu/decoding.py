"""Executes a kernel's PTX text on the CPU: decodes it here, and runs it in `interpreter.c`.

An instruction or a modifier that is not known here is an error, and is never passed over.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_name("interpreter.c")
OPERATIONS, FAULTS = (
    names.lower().split(", ") for names in re.findall(r"enum { (.*) };", SOURCE.read_text())
)
SPACES = {"generic": 1, "global": 2, "local": 4}
LOCAL, TABLES = 1, 3  # regions; the second is the local memory again, at its generic address
RELATIONS = {"lt": 1, "eq": 2, "gt": 4, "le": 3, "ge": 6, "ne": 5, "num": 7, "nan": 8}
MODES = {
    "setp": RELATIONS | {f"{name}u": bits | 8 for name, bits in RELATIONS.items()},
    "cvt": {"rni": 1, "rzi": 2, "rmi": 3, "rpi": 4, "rn": 0},
    "shf": {"l": 1, "r": 0, "clamp": 2, "wrap": 0},
    **dict.fromkeys(("min", "max"), {"NaN": 1}),
    **dict.fromkeys(("ld", "st"), SPACES | {"nc": 0}),
    "atom": SPACES | dict.fromkeys(("add", "relaxed", "gpu"), 0),
    "bra": {"uni": 0},
    # Only the kernel in CUDA asks for a rough value, which it goes on to refine.
    **dict.fromkeys(("rcp", "rsqrt"), dict.fromkeys(("rn", "approx", "ftz"), 0)),
}
ARITHMETIC = dict.fromkeys(("rn", "lo", "wide"), 0)


@functools.cache
def interpreter():
    with tempfile.TemporaryDirectory() as folder:
        options = "-O2 -march=native -ffp-contract=off -shared -fPIC".split()
        subprocess.run(["gcc", *options, SOURCE, "-o", f"{folder}/run.so", "-lm"], check=True)
        run = ctypes.CDLL(f"{folder}/run.so").run
    run.argtypes, run.restype = [ctypes.c_int64] * 6, ctypes.c_int64
    return run


class Fault(Exception):
    pass


class Kernel:
    def __init__(self, ptx):
        ptx = re.sub(r"//.*", "", ptx)
        assert ".func" not in ptx, "a kernel must not call anything"
        head, parameters, body = re.fullmatch(
            r"(.*)\.entry \w+\((.*?)\)[^{]*(.*)", ptx, re.S
        ).groups()
        self.slots = {f"%{name}.x": i for i, name in enumerate(("tid", "ctaid", "ntid", "nctaid"))}
        self.known, self.tables, self.code, self.texts, self.local = {}, [], [], [], 0
        for name, size, content in re.findall(r"\.b8 (\S+)\[(\d+)\](?: = {(.*?)})?;", head):
            self.known[self.slot(name)] = TABLES + len(self.tables) << 32
            numbers = bytes(int(byte) for byte in content.split(",") if byte)
            self.tables.append(np.frombuffer(numbers.ljust(int(size), b"\0"), np.uint8))
        self.rounds_as_written = True  # without `.rn`, ptxas may fuse a product and a sum
        self.parameters = [self.slot(text.split()[-1]) for text in parameters.split(",")]
        labels = {}
        for label, text in re.findall(r"([$\w]+):|([@.\w][^;]*);", body):
            if label:
                labels[label] = len(self.code)
            elif depot := re.fullmatch(r"\.local .*\s(\w+)\[(\d+)\]", text):
                self.known[self.slot(depot[1])], self.local = LOCAL << 32, int(depot[2])
            elif not text.startswith((".reg", ".pragma")):
                self.text = " ".join(text.split())
                self.decode(*re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", self.text).groups())
        self.code = np.array([[labels.get(f, f) for f in row] for row in self.code], np.int32)
        self.tally = np.zeros(len(self.code), np.int64)

    def slot(self, name):
        """A number gets a register too."""
        if re.match(r"-?\d", name):
            number = int(re.sub(r"^0[dDfF]", "0x", name).rstrip("U"), 0)
            self.known[self.slots.setdefault(name, len(self.slots))] = number % 2**64
        return self.slots.setdefault(name, len(self.slots))

    def emit(self, operation, to, sources, kind="b64", out=None, mode=0):
        types = [(1, "b") if t == "pred" else (int(t[1:]), t[0]) for t in (kind, out or kind)]
        guard = (self.slot(self.guard.lstrip("!")), self.guard[0] == "!") if self.guard else (-1, 0)
        sources = [*map(self.slot, sources), 0, 0, 0, 0][:4]
        self.code.append(
            [OPERATIONS.index(operation), mode, *(f for b, k in types for f in (b, ord(k))), *guard]
            + [to if operation == "bra" else self.slot(to), *sources]
        )
        self.texts.append(self.text)

    def decode(self, guard, opcode, operands):
        self.guard, (operation, *flags) = guard, opcode.split(".")
        types = [flag for flag in flags if re.fullmatch(r"[bsuf]\d+|pred", flag)] or ["b64"]
        flags, kind = [flag for flag in flags if flag not in types], types[-1]
        operands = [o.strip() for o in re.findall(r"\s*(\{.*?\}|[^,]+)", operands)] or ["_"]
        to, *sources = operands
        if operation == "cvta":
            shift = 0 if "global" in flags else {"local": 1, "to local": -1}[" ".join(flags)] << 32
            return self.emit("add", to, [*sources, str(shift)])
        if flags == ["param"]:
            return self.emit("mov", to, [sources[0].strip("[]")])
        if operation == "mov" and "{" in self.text:
            return self.repack(to, sources[0], int(kind[1:]))
        if operation == "mul" and flags == ["hi"]:
            return self.emit("mulhi", to, sources, kind)
        if kind[0] == "f" and operation in ("add", "sub", "mul"):
            self.rounds_as_written &= "rn" in flags
        modes = MODES.get(operation, ARITHMETIC) | {"v2": 0, "v4": 0}
        mode = sum(modes[flag] for flag in flags)
        if operation in ("ld", "st", "atom"):
            return self.access(
                operation, operands, f"u{kind[1:]}" if kind[0] == "f" else kind, mode
            )
        out = "pred" if operation == "setp" else types[0]
        out = f"{kind[0]}{2 * int(kind[1:])}" if "wide" in flags else out
        self.emit(operation, to, sources, kind, out, mode)

    def repack(self, to, source, bits):
        parts = re.findall(r"[%\w-]+", to if "{" in to else source)
        width = bits // len(parts)
        self.emit("mov", "whole", [source if "{" in to else "0"])
        for i, part in enumerate(parts):
            place = [str(i * width), str(width)]
            if "{" in to:
                self.emit("bfe", part, ["whole", *place])
            else:
                self.emit("bfi", "whole", [part, "whole", *place])
        self.emit("mov", "_" if "{" in to else to, ["whole"])

    def access(self, operation, operands, kind, mode):
        address, values = operands[:2] if operation == "st" else operands[1::-1]
        base, _, offset = address.strip("[]").partition("+")
        values, size = re.findall(r"[%\w-]+", values), int(kind[1:]) // 8
        self.emit("add", "address", [base, offset or "0"])
        if len(values) > 1:  # a vector must be aligned as a whole
            self.emit("and", "excess", ["address", str(size * len(values) - 1)])
            self.emit("shl", "excess", ["excess", "48"])
            self.emit("add", "address", ["address", "excess"])
        for i, value in enumerate(values):
            sources = ["address", str(size * i), operands[2] if operation == "atom" else value]
            self.emit(operation, value, sources, kind, mode=mode or SPACES["generic"])

    def __call__(self, blocks, threads, arrays, patience=2**30):
        """With the address of each array, which it may change. One may be given twice."""
        assert len(arrays) == len(self.parameters)
        distinct = list({id(array): array for array in arrays}.values())
        local, seen = np.zeros(self.local, np.uint8), SPACES["generic"] | SPACES["global"]
        writers = [np.zeros(array.nbytes, np.int32) for array in distinct]
        regions = [(0, 0, 0, 0)]
        regions += [(local.ctypes.data, self.local, SPACES[s], 0) for s in ("local", "generic")]
        regions += [(table.ctypes.data, table.size, seen, 0) for table in self.tables]
        registers = np.full(len(self.slots), 0xA5A5A5A5A5A5A5A5, np.uint64)
        registers[[2, 3, *self.known]] = np.array(
            [threads, blocks, *self.known.values()], np.uint64
        )
        for slot, array in zip(self.parameters, arrays, strict=True):
            registers[slot] = len(regions) + list(map(id, distinct)).index(id(array)) << 32
        for array, marks in zip(distinct, writers, strict=True):
            regions.append((array.ctypes.data, array.nbytes, seen, marks.ctypes.data))
        table = np.array(regions, np.uint64)
        pointers = (array.ctypes.data for array in (self.code, registers, table))
        outcome = interpreter()(*pointers, len(table), patience, self.tally.ctypes.data)
        if outcome:
            raise Fault(f"{FAULTS[outcome % 8]} at `{self.texts[outcome // 8]}`")


decoded = functools.lru_cache(maxsize=64)(Kernel)
