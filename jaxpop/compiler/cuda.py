"""PTX for an NVIDIA GPU, made by LLVM with no CUDA toolkit; and its launch, by JAX.

A program that is written for a width of 1 is the work of one thread.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import jax
import llvmlite.binding as binding
from jax import Array

from jaxpop.compiler import llvm

BLOCK = 128  # threads
# The name is XLA's (xla/service/gpu/kernel_call.h), and no part of JAX's public API.
CUSTOM_CALL = "__gpu$xla.gpu.ptx"
_TRIPLE = "nvptx64-nvidia-cuda"
_PTX_VERSION = "+ptx78"  # the first that knows sm_90; any driver for CUDA 12 reads it
_ARCHITECTURES = (60, 70, 75, 80, 86, 89, 90)


def architecture(target: str) -> str:
    """The one to write for. A driver loads the PTX of any architecture up to its device's."""
    named = re.fullmatch(r"sm_(\d\d\d?)[af]?", target)
    if not named or int(named[1]) < _ARCHITECTURES[0]:
        raise ValueError(
            f"Cannot compile for {target!r}; name a compute capability from sm_60 up, "
            "such as sm_75 for a T4, sm_80 for an A100 or sm_90 for an H100."
        )
    return f"sm_{max(number for number in _ARCHITECTURES if number <= int(named[1]))}"


def assembled(kernel: str, functions: Mapping[str, llvm.Text], target: str) -> str:
    """`kernel` is LLVM's text for an entry point, which calls the `functions` by their names.

    They are all inlined, so that what they pass through memory ends up in registers.
    """
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(_TRIPLE).create_target_machine(
        architecture(target), _PTX_VERSION
    )
    context = binding.create_context()

    def parsed(text: str) -> binding.ModuleRef:
        head = f'target datalayout = "{machine.target_data}"\ntarget triple = "{_TRIPLE}"'
        tail = "attributes #0 = { alwaysinline nounwind }"
        return binding.parse_assembly("\n".join([head, text, tail]), context)

    module = parsed(kernel + "".join(f"\ndeclare {llvm.signature(name)}" for name in functions))
    for name, text in functions.items():
        module.link_in(parsed(text.module.replace(llvm.signature(), llvm.signature(name))))
        module.get_function(name).linkage = "internal"
    module.verify()  # LLVM would otherwise end the process
    passes = binding.create_new_module_pass_manager()
    for _ in range(2):  # the first round shows which function a link points to
        passes.add_always_inliner_pass()
        passes.add_instruction_combine_pass()
        passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    # `volatile` was only to keep LLVM from undoing a store. On a GPU it would bypass the cache.
    return str(machine.emit_assembly(module)).replace(".volatile.", ".")


def launch(
    ptx: str, blocks: int, operands: Sequence[Array], fresh: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[Array]:
    """The first operand, which the kernel may change; and the arrays that it fills.

    The kernel is given the address of each operand, and then of each of these results.
    """
    (name,) = re.findall(r"\.entry (\w+)", ptx)
    text = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", ptx)  # as MLIR reads it
    sizes = dict(grid_x=blocks, grid_y=1, grid_z=1, block_x=BLOCK, block_y=1, block_z=1)
    fields = dict(name=f'"{name}"', kernel_type='"ptx"', kernel_data=f'"{text}"', **sizes)
    settings = ", ".join(f"{field} = {value}" for field, value in fields.items())
    call = jax.ffi.ffi_call(
        CUSTOM_CALL,
        [jax.ShapeDtypeStruct(operands[0].shape, operands[0].dtype), *fresh],
        input_output_aliases={0: 0},
        custom_call_api_version=2,
        legacy_backend_config=f"{{{settings}, shared_mem_bytes = 0}}",
    )
    return call(*operands)
