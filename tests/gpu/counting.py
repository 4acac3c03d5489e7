"""What the kernels would cost a GPU, as far as that can be counted without one."""

import collections
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxpop as jp
from benchmarks.imitation import H100, imitating
from jaxpop.atlas.compiling import ptx_of, sweep_pipeline
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.bench import by_hand
from jaxpop.engine.backend import gpu, xla
from tests.gpu import decoding
from tests.gpu.device import simulated

STEPPING = ("Settle", "Run")


class Resources(NamedTuple):
    name: str
    registers: int
    stack: int  # bytes of local memory
    spilt: int  # bytes


def assembled(ptx, target, *options):
    """By NVIDIA's `ptxas`, from PyPI."""
    ptxas = next(file for folder in sys.path for file in Path(folder).glob("nvidia/*/bin/ptxas"))
    command = [ptxas, "--verbose", "-Werror", f"-arch={target}", *options, "-o", "/dev/null", "-"]
    ended = subprocess.run(command, input=ptx, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"
    return Resources(name_of(ptx), *(int(re.search(p, ended.stderr)[1]) for p in patterns))


def name_of(ptx):
    return re.search(r"\.entry (\w+)", ptx)[1]


def default_kernels(model, target, dtype="float64"):
    settings = model._about.settings if model._about else {}
    return ptx_of(sweep_pipeline(model, Grid(None), dtype=dtype, **settings), target)


def float64_instructions():
    """Executed in a measured step of `two_age`'s exponents: by jaxpop, and by the kernel in CUDA.

    A sign or a modulus costs a GPU nothing, and nor does a move. The difference between two runs
    leaves out all that is done once.
    """
    r, v = np.linspace(10, 30, 128), np.full(128, 0.1)

    def ours(steps):
        options = dict(measures="lyapunov", early_exit=False, transient=0, steps=steps)
        jp.sweep(jp.models.two_age(), {"r": r}, **options)

    def executed(run, steps):
        kernels = {}

        def noting(ptx):
            return kernels.setdefault(ptx, decoding.Kernel(ptx))

        with simulated(), mock.patch.object(decoding, "decoded", noting):
            run(steps)
        costly = re.compile(r"(?!mov|selp|neg|abs|ld|st)\S*\.f64")
        tallies = (zip(kernel.texts, kernel.tally, strict=True) for kernel in kernels.values())
        return sum(runs for tally in tallies for text, runs in tally if costly.match(text))

    runs = ours, lambda steps: by_hand.exponents(r, v, 0, steps)
    return [(executed(run, 2048) - executed(run, 1024)) / 1024 / len(r) for run in runs]


class Traffic(NamedTuple):
    programs: collections.Counter  # how often each of XLA's is run
    copies: int  # between the host and the device
    waits: int


def traffic(model, over, pace, **lengths):
    """Of a whole grid as one tile on an H100, through the real runner. No program is run."""
    grid, programs, others = Grid(over), collections.Counter(), collections.Counter()
    pipeline = sweep_pipeline(model, grid, **lengths)

    class OnDevice(np.ndarray):
        pass

    def queue(kernel, *arguments):
        if kernel not in programs:
            shapes[kernel] = kernel.trace().out_info
        programs[kernel] += 1
        others["copies"] += sum(not isinstance(a, OnDevice) for a in jax.tree.leaves(arguments))
        return jax.tree.map(blank, shapes[kernel])

    def blank(like):
        return np.broadcast_to(np.zeros((), like.dtype), like.shape).view(OnDevice)

    def wait(arrays):
        others.update(waits=1, copies=len(arrays) * isinstance(arrays, list))
        return arrays

    def put(array):
        others["copies"] += 1
        return blank(array)

    shapes = {}
    with imitating(H100):
        pipeline.prepare(gpu.Gpu, grid.size)
    pipeline.runner.machine.pace = pace
    cells = Tile(grid, tuple(map(slice, [0] * len(grid.shape), grid.shape))).cells(pipeline.problem)
    with (
        mock.patch.object(xla.Kernel, "queue", queue),
        mock.patch.multiple(jax, block_until_ready=wait, device_get=wait, device_put=put),
    ):
        pipeline.runner(cells)
    return Traffic(programs, others["copies"], others["waits"])
