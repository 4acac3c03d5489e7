"""What the kernels would ask of an NVIDIA GPU. They are compiled and counted, and never timed.

With `jax[cuda13]` and JAX_PLATFORMS=cpu, XLA also compiles a tile's programs for an H100.
"""

import importlib.util
import re
from typing import Any

import jax
import numpy as np

import jaxpop as jp
from benchmarks import models
from benchmarks.timing import table
from jaxpop.engine.backend import xla
from jaxpop.engine.devices import precision
from tests.gpu import counting

# The description that XLA would otherwise read from the device.
H100 = """platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }
gpu_device_info { cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.98
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  memory_bandwidth: 3352320000000 device_memory_size: 84929347584 }"""
PACE = 3e-6  # assumed: seconds for one step of a full device, which sets the number of waits


def launches_on_h100(kernel: xla.Kernel) -> int:
    """JAX's public API refuses a platform that has no device, so this reaches behind it."""
    from jax._src import xla_bridge

    xla_bridge._discover_and_register_pjrt_plugins()
    topology = xla_bridge._topology_factories["cuda"]("", target_config=H100, topology="1x1x1")
    mesh = jax.sharding.Mesh(topology._make_compile_only_devices(), ("gpu",))
    there = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())

    def placed(like: Any) -> Any:
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=there)

    with precision("float64"):
        donated = 0 if kernel._in_place else ()
        jitted = jax.jit(
            lambda *a: kernel._program(*a), donate_argnums=donated, out_shardings=there
        )
        text = jitted.lower(*jax.tree.map(placed, kernel._arguments)).compile().as_text()
    text = text[text.index("\nENTRY") :]
    assert " while(" not in text and " copy(" not in text
    return len(re.findall(r" (?:fusion|custom-call)\(", text))


def registers(name: str, model: jp.Model) -> list[Any]:
    row: list[Any] = [len(model.state), name]
    for target in ("sm_75", "sm_90"):
        texts = counting.default_kernels(model, target)
        found = [
            counting.assembled(t, target) for t in texts if counting.name_of(t) in counting.STEPPING
        ]
        row += [max(r.registers for r in found), max(r.spilt for r in found)]
    return [*row, max(r.stack for r in found)]


def main() -> None:
    named = {
        name: getattr(jp.models, name)()
        for name in ("ricker", "two_age", "lpa", "folsomia", "semelparous")
    }
    rows = [registers(f"`{name}`", model) for name, model in named.items()]
    rows += [registers("dense", models.dense(5))]
    rows += [registers("Leslie", models.leslie(size)) for size in (8, 16)]
    each = [
        f"{what}, {target}"
        for target in ("sm_75", "sm_90")
        for what in ("registers", "bytes spilt")
    ]
    table(["states", "model", *each, "local bytes"], rows)
    ours, theirs = counting.float64_instructions()
    print(f"float64 instructions a step: {ours:.1f}, and {theirs:.1f} in CUDA by hand.")
    over = {"r": np.linspace(2, 60, 1000), "v": np.linspace(0.01, 0.6, 1000)}
    programs, copies, waits = counting.traffic(jp.models.two_age(), over, PACE)
    print(f"A million cells: {programs.total()} programs, {copies} copies and {waits} waits.")
    if importlib.util.find_spec("jax_plugins"):
        launches = sum(runs * launches_on_h100(kernel) for kernel, runs in programs.items())
        print(f"Compiled for an H100, those programs are {launches} launches.")
