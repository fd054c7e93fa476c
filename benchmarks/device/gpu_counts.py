"""What vbdr's programs compile to on an A100. It needs no GPU, and so it times no run.

JAX's CUDA plugin compiles for a described card. Run it with `make gpu-counts`, which installs that
plugin into an environment of its own.
"""

import os

os.environ.setdefault("JAX_PLATFORMS", "cpu")  # the plugin only compiles

import jax
import numpy as np
from jax.experimental import topologies

import vbdr
from benchmarks.common import table, timed
from benchmarks.device.kernels import kernels_and_waits
from vbdr._base import platform
from vbdr.engine import beginning, loop, planning
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.sweep import block_sizes

# From NVIDIA's data sheet for the 80 GB card, as XLA's `GpuTargetConfigProto`.
A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 85899345920 memory_bandwidth: 2039000000000
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 0 patch: 0 }
device_description_str: "A100"
"""
A100_MEMORY = 0.75 * 85899345920  # JAX takes that share


def compiled_for_a100(function, *shapes):
    topology = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=A100)
    card = jax.sharding.NamedSharding(
        jax.sharding.Mesh(np.array(topology.devices), ("card",)), jax.sharding.PartitionSpec()
    )
    placed = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=card), shapes)
    return jax.jit(function).lower(*placed).compile({"xla_gpu_autotune_level": 0})


def rows_of(num_rows, width):
    small = vbdr.Data(np.ones((1, width)), np.ones(1))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((num_rows, *a.shape[1:]), a.dtype), small)


def steps(model, data, restarts, traced=False):
    """The loop of steps between two reviews of merges, with the test of whether one is due."""
    plan, key = planning.plan_of(model, planning.choose_rule(model)), jax.random.key(0)
    task = planning.task_of(plan, model, np.dtype("f4"), key, 1e-6, 500)
    room = platform.working_numbers(None, 4, 4 * (data.x.size + data.y.size), traced)
    block_size = block_sizes(model, data, restarts, room)[1]
    rows = lambda data: Rows(data, block_size)
    start = beginning.Start(np.arange(restarts, dtype=np.int32) if restarts > 1 else np.int32(0))
    begin = lambda data: beginning.begin(task.replace(sample=rows(data).sample(1024)), start)
    run = jax.eval_shape(begin, data)
    return lambda data, run: loop.steps(task, rows(data), run, np.int32(500)), data, run


def prediction(model, data):
    posterior = jax.eval_shape(lambda d: vbdr.init(model, d, jax.random.key(0)).posterior, data)
    return lambda posterior, x: vbdr.predict(model, posterior, x), posterior, data.x


def gradient(model, data):
    fit = lambda data: vbdr.fit(model, data, jax.random.key(0), restarts=1)
    return jax.grad(lambda data: fit(data).posterior.experts.mean.sum()), data


def main():
    platform.CPU_PLATFORMS.clear()
    platform.memory_limit = lambda device: A100_MEMORY  # by which blocks are sized
    large, usual = vbdr.MixtureOfExperts(16), vbdr.MixtureOfExperts(8)
    programs = {
        "A step: 2²⁰ rows, D = 8, K = 16": steps(large, rows_of(2**20, 8), 1),
        "The same, with four restarts": steps(large, rows_of(2**20, 8), 4),
        "A step: 2²⁰ rows, D = 96, K = 16": steps(large, rows_of(2**20, 96), 1),
        "The same, under the caller's `jit`": steps(large, rows_of(2**20, 96), 1, traced=True),
        "A step of the estimator's size: 16,384 rows, D = 12, K = 8": steps(
            usual, rows_of(16_384, 12), 1
        ),
        "The same, with three restarts": steps(usual, rows_of(16_384, 12), 3),
        "`predict`: 100,000 rows, D = 5, K = 8": prediction(usual, rows_of(100_000, 5)),
    }
    print(f"vbdr {vbdr.__version__}, JAX {jax.__version__}, compiled for an A100 and not run\n")
    lines = []
    for name, (function, *shapes) in programs.items():
        compiled = compiled_for_a100(function, *shapes)
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        lines.append([name, *kernels_and_waits(compiled), f"{memory:,.0f}"])
    table(["Program", "Kernels", "Waits for the host", "Temporary memory, MB"], lines)
    compiled_for_a100(*gradient(usual, rows_of(10_000, 5)))
    whole = lambda data: vbdr.fit(large, data, jax.random.key(0))
    seconds = timed(lambda: compiled_for_a100(whole, rows_of(10**8, 8)))[1]
    print(
        f"The gradient through a fit compiles too, and a fit of 10⁸ rows does in {seconds:.0f} s."
    )


if __name__ == "__main__":
    main()
