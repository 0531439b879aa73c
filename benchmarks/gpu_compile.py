"""Compile the headline jobs with the real GPU compiler, for an A100, without a device.

Needs jax[cuda13] and JAX_PLATFORMS=cpu: see `make gpu-compile`. This is evidence about kernels
and memory, never about speed. It exits with 1 if a job needs more of either than jax.random.
"""

import re
import sys

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .headline import JOBS

#: The published limits of an A100 with 80 GB, in the fields of XLA's device description.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "l2_cache_size": 40 << 20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    **{
        f"block_dim_limit_{axis}": n
        for axis, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)
    },
    **{f"thread_dim_limit_{axis}": n for axis, n in zip("xyz", (1024, 1024, 64), strict=True)},
}


def compile_only_device():
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    info = f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }}"
    target = f'platform_name: "CUDA" device_description_str: "A100" {info}'
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return NamedSharding(Mesh(np.array(topology.devices), ("gpu",)), PartitionSpec())


def inspect(program, device):
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device), program.arguments
    )
    compiled = jax.jit(program.function).lower(*arguments).compile()
    text = compiled.as_text()
    kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
    return kernels, text.count(" while("), compiled.memory_analysis().temp_size_in_bytes


def main():
    device, worse = compile_only_device(), []
    print("jaxsim / jax.random, compiled for an A100 and not run:\n")
    print("| job | fusions | loops | temporary MB |\n| --- | --: | --: | --: |")
    for job in JOBS:
        builds = (
            job.contenders[name] for name in ("jaxsim", "jax.random") if name in job.contenders
        )
        kernels, loops, memory = zip(
            *(inspect(build(1 << job.log_size, "float32"), device) for build in builds), strict=True
        )
        columns = kernels, loops, [f"{size / 1e6:.1f}" for size in memory]
        print(
            f"| {job.name} | " + " | ".join(" / ".join(map(str, c)) for c in columns) + " |",
            flush=True,
        )
        if kernels[0] > kernels[-1] or memory[0] > memory[-1]:
            worse.append(job.name)
    if worse:
        sys.exit(f"\nMore kernels or memory than jax.random: {', '.join(worse)}")


if __name__ == "__main__":
    main()
