"""A whole sweep, compiled for an H100. Nothing is run or timed.

Needs jax[cuda13] and JAX_PLATFORMS=cpu. It reaches into private JAX, which is the only way to
compile for a device that is absent; tried with JAX 0.12.1.
"""

import math
import re
from typing import Any

import jax
import numpy as np

import jaxpop as jp
from benchmarks import imitation
from benchmarks.spectra import leslie
from benchmarks.timing import table
from jaxpop.engine.devices import precision

CELLS = 10**6
LAUNCH, SYNCHRONISATION, BANDWIDTH = 4e-6, 10e-6, 3e12  # assumed: seconds, seconds, bytes a second

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  device_memory_size: 84929347584
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA"  dnn_version_info { major: 9 minor: 7 }  runtime_version { major: 13 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def compiled_text(function: Any, *arguments: Any) -> str:
    from jax._src import xla_bridge

    xla_bridge._discover_and_register_pjrt_plugins()
    topology = xla_bridge._topology_factories["cuda"]("", target_config=H100, topology="1x1x1")
    mesh = jax.sharding.Mesh(topology._make_compile_only_devices(), ("gpu",))
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*shapes).compile().as_text()


def size_of(shapes: str) -> int:
    found = re.findall(r"\b(?:[fsu](\d+)|pred)\[([\d,]*)]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in dims.split(",") if n)
        for bits, dims in found
    )


def busiest_loop(text: str) -> tuple[int, int]:
    """Launches, and bytes read and written, in one iteration of the heaviest innermost loop."""

    def computation(name: str) -> str:
        return re.search(rf"^%?{re.escape(name)} .*?^}}", text, re.S | re.M)[0]

    def arithmetic(body: str) -> int:
        return sum(
            computation(name).count("\n") for name in re.findall(r"calls=%?([\w.\-]+)", body)
        )

    loops = [
        computation(b) + computation(c)
        for c, b in re.findall(r"condition=%?([\w.\-]+), body=%?([\w.\-]+)", text)
    ]
    body = max((loop for loop in loops if " while(" not in loop), key=arithmetic)
    shapes = dict(re.findall(r"(%[\w.\-]+) = (\(.*?\)|\S+) [\w\-]+\(", body))
    launches = re.findall(r"(%[\w.\-]+) = .*? (?:fusion|custom-call|copy)\((.*?)\)", body)
    moved = sum(
        size_of(shapes.get(name, ""))
        for result, operands in launches
        for name in (result, *re.findall(r"%[\w.\-]+", operands))
    )
    return len(launches), moved


def texts(model: jp.Model, over: Any, stages: Any, **chosen: Any) -> dict[str, tuple[str, Any]]:
    with imitation.imitating(imitation.H100):
        kernels = imitation.pipeline_of(model, over, CELLS, **chosen)[1]
    with precision("float64"):
        return {
            name: (compiled_text(kernel._program, *kernel._arguments), kernel._program.tuning)
            for name, kernel in kernels.items()
            if stages is None or name in stages
        }


def main() -> None:
    model, over = (
        jp.models.two_age(),
        {"r": np.linspace(2, 60, 128), "v": np.linspace(0.01, 0.6, 128)},
    )
    compiled, visits = texts(model, over, None), imitation.visits_of(model, over)
    rows, seconds = [], 0.0
    for name, (text, tuning) in compiled.items():
        assert "callback" not in text and "lapack" not in text
        each, moved = busiest_loop(text)
        mine = [visit for visit in visits if visit.stage == name]
        groups = [math.ceil(visit.share * CELLS / tuning.width) for visit in mine]
        # Newton's method is charged for four turns of a 64-cycle. XLA reads the condition of a loop
        # on the host in every iteration.
        steps = [256 if name == "solve" else visit.steps for visit in mine]
        block = 1 if name in ("solve", "label") else tuning.block
        iterations = sum(g * math.ceil(n / block) for g, n in zip(groups, steps, strict=True))
        launches = iterations * each + sum(groups) * text.count(" fusion(")
        waits = iterations + sum(groups) + 2 * len(mine)
        seconds += launches * LAUNCH + waits * SYNCHRONISATION + iterations * moved / BANDWIDTH
        rows.append((name, each / block, launches, waits))
    table(
        ["two_age, a tile of a million cells", "launches a step", "launches", "synchronisations"],
        rows,
    )
    print(f"On paper that is {seconds / CELLS * 1e6:.2f} microseconds a cell.\n")
    larger_states()


def larger_states() -> None:
    cases = {
        "`striped_bass`, leading exponent": (jp.models.striped_bass(), "L", 1),
        "8 Leslie classes, full spectrum": (leslie(8), "r", 8),
    }
    rows = []
    for name, (model, axis, exponents) in cases.items():
        chosen = dict(measures=["lyapunov"], exponents=exponents)
        text, tuning = texts(model, {axis: [2.0, 3.0]}, ["run"], **chosen)["run"]
        rows.append((name, busiest_loop(text)[0], tuning.block))
    table(["", "launches in the busiest loop", "steps in it, for one exponent"], rows)
