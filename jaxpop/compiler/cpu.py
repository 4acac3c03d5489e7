"""Machine code for a processor, made by LLVM with no system compiler."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import llvmlite.binding as binding
import numpy as np

from jaxpop.compiler import llvm

# Spilt vectors must not straddle cache lines.
_ATTRIBUTES = 'nounwind alignstack=64 "stackrealign" "prefer-vector-width"="512"'


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        return 64 if "+avx512f" in self.features else 32 if "+avx" in self.features else 16


@functools.cache
def host() -> Processor:
    features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


class Code(NamedTuple):
    """An object file, with what `llvm.Text` says of its function."""

    content: bytes
    memory: int
    symbols: list[Hashable]
    used: list[bool]


def _machine(processor: Processor, effort: int) -> binding.TargetMachine:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, effort, jit=True)


def assembled(text: llvm.Text, processor: Processor, effort: int = 2) -> Code:
    """LLVM's optimiser is skipped: it doubles the time, and finds the program already tidy."""
    attributes = f"\nattributes #0 = {{ {_ATTRIBUTES} }}"
    module, machine = binding.parse_assembly(text.module + attributes), _machine(processor, effort)
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    module.verify()  # LLVM would otherwise end the process
    return Code(machine.emit_object(module), *text[1:])


class Function:
    """Code that is loaded, for as long as this is kept."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self._engine = binding.create_mcjit_compiler(
            binding.parse_assembly(""), _machine(host(), 0)
        )
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code.content))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(llvm.ENTRY)


class Linked:
    """A function with its shared arguments, and with the functions that it calls."""

    def __init__(
        self, function: Function, shared: Sequence[np.ndarray], callees: Mapping[Hashable, Linked]
    ) -> None:
        self.function, self._shared = function, [np.array(a, order="C") for a in shared]
        self._callees = [callees[symbol] for symbol in function.code.symbols]
        links = [array.ctypes.data for array in self._shared]
        self._links = np.array(links + [a for c in self._callees for a in c.addresses], np.uint64)
        self.addresses: tuple[int, int] = function.address, self._links.ctypes.data
        self.memory: int = function.code.memory + max((c.memory for c in self._callees), default=0)

    def __call__(self, operands: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
        """For one group of cells, which is the last axis of each array."""
        memory, stop = np.empty(self.memory, np.uint8), np.zeros(1, np.uint8)
        places = np.array([a.ctypes.data - memory.ctypes.data for a in (*operands, *results)])
        call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(self.addresses[0])
        call(memory.ctypes.data, places.ctypes.data, self.addresses[1], stop.ctypes.data)
