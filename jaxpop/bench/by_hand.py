"""Runs `two_age.cu`, a CUDA kernel written for one model. NVRTC, from JAX's extras, compiles it."""

from __future__ import annotations

import ctypes
import functools
import re
import sys
from pathlib import Path

import numpy as np

from jaxpop.engine.backend import xla
from jaxpop.engine.backend.gpu import Launch


def _nvrtc() -> ctypes.CDLL:
    for folder in sys.path:
        for library in Path(folder).glob("nvidia/*/lib/libnvrtc.so.*"):
            for builtins in library.parent.glob("libnvrtc-builtins.so.*"):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(library))
    raise ImportError("The kernel in CUDA needs NVRTC; pip install nvidia-cuda-nvrtc.")


@functools.cache
def ptx(transient: int, steps: int) -> str:
    """For sm_75, which later GPUs load too. `steps` must be a multiple of 8."""
    nvrtc, program, size = _nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    source = Path(__file__).with_name("two_age.cu").read_bytes()
    options = f"-arch=compute_75 -DTRANSIENT={transient} -DSTEPS={steps}".encode().split()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"two_age.cu", 0, None, None)
    try:
        if code := nvrtc.nvrtcCompileProgram(program, 3, (ctypes.c_char_p * 3)(*options)):
            raise OSError(f"NVRTC could not compile the kernel in CUDA (error {code}).")
        nvrtc.nvrtcGetPTXSize(program, ctypes.byref(size))
        nvrtc.nvrtcGetPTX(program, text := ctypes.create_string_buffer(size.value))
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    # It uses nothing new, and a driver refuses a version that is later than its own.
    return re.sub(r"\.version \S+", ".version 7.8", text.value.decode())


def exponents(r: np.ndarray, v: np.ndarray, transient: int, steps: int) -> np.ndarray:
    """(cell, exponent), for a multiple of 128 cells."""
    cells, program = np.stack([r, v]), Launch(ptx(transient, steps), len(r), 0)
    kernel = xla.kernel_for(program, (cells,), cells.dtype, in_place=True)
    return np.asarray(kernel.queue(cells)[0]).T
