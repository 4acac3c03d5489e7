"""Kernel launches and memory traffic per step, compiled for an H100. Nothing is run or timed.

Needs jax[cuda13] and JAX_PLATFORMS=cpu. It reaches into private JAX, which is the only way to
compile for a device that is absent; tried with JAX 0.12.1.
"""

import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxpop.engine.kernel import batch_function
from jaxpop.engine.packing import blueprint
from jaxpop.measures.programs import Programs

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.engine.devices import precision
from jaxpop.engine.problem import Problem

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


def plain(model: jp.Model, name: str, count: int) -> Any:
    """vmap(scan), with Gram-Schmidt written out, since QR would add library calls."""

    def cell(value: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> Any:
            x, frame, total = carry
            x, push = jax.linearize(lambda x: model(x, **{name: value}), x)
            rows, logs = [], []
            for row in jax.vmap(push)(frame):
                for done in rows:
                    row = row - (row @ done) * done
                rows.append(row / jnp.linalg.norm(row))
                logs.append(jnp.log(jnp.linalg.norm(row)))
            return (x, jnp.stack(rows), total + jnp.stack(logs)), None

        start = (jnp.asarray(model.x0), jnp.eye(count, len(model.x0)), jnp.zeros(count))
        return jax.lax.scan(step, start, length=2048)[0][2]

    return jax.vmap(cell)


def main() -> None:
    rows = []
    for model, name, count in [
        (jp.models.two_age(), "r", 2),
        (jp.models.lpa(), "c_pa", 3),
        (jp.models.striped_bass(), "L", 1),
    ]:
        recipe = Programs(
            Survey(Problem(model, [name]), None, count, 64), platform="gpu"
        ).measuring()
        tuning = recipe.tuning
        with precision("float64"):
            arguments = (
                recipe.shared,
                blueprint(recipe.cells, tuning.groups, tuning.width),
                np.int32(1),
            )
            launches, moved = busiest_loop(
                compiled_text(batch_function(recipe.program, tuning), *arguments)
            )
            theirs = busiest_loop(compiled_text(plain(model, name, count), np.zeros(tuning.width)))
        ours = (launches / tuning.block, moved / tuning.block / tuning.width)
        rows.append(
            (
                f"{model.name}, {count} exponents",
                tuning.block,
                *ours,
                theirs[0],
                theirs[1] / tuning.width,
            )
        )
    header = ["launches/step", "bytes/cell/step"]
    table(["model, default measures", "block", *header, *(f"plain: {h}" for h in header)], rows)
