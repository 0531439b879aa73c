"""Compiling for an H100 with no device, and counting what the program would do.

This needs jax[cuda13] and JAX_PLATFORMS=cpu. It is evidence about kernels, waits and memory, and
never about speed.
"""

import functools
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

#: The published limits of an H100 with 80 GB, in the fields of XLA's device description.
LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3352 * 10**9,
    **{f"block_dim_limit_{x}": n for x, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"thread_dim_limit_{x}": n for x, n in zip("xyz", (1024, 1024, 64), strict=True)},
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}
#: A wait for the host is taken to cost as much as so many launches.
LAUNCHES_IN_A_WAIT = 4


class Counts(NamedTuple):
    """What one call does, if it takes every branch, and one turn of a loop of unknown length."""

    launches: int
    #: A branch waits for the host once. Such a loop does so before its turn, and after it.
    waits: int
    megabytes: float

    @property
    def cost(self):
        return self.launches + LAUNCHES_IN_A_WAIT * self.waits


@functools.cache
def _device():
    fields = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    kind = "cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }"
    name = 'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    target = f"{name} gpu_device_info {{ {fields} {kind} }}"
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return NamedSharding(Mesh(np.array(topology.devices), ("gpu",)), PartitionSpec())


def launches_and_waits(text):
    """Count them in the text of a compiled program."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def of_line(line):
        if re.search(r" (?:fusion|custom-call|sort)\(", line):
            return np.array([1, 0])
        called = re.findall(r"(?:condition|body|_computations?|to_apply)=(\{[^}]*|[^,\s]+)", line)
        inner = sum(of_body(name) for names in called for name in re.findall(r"[\w.-]+", names))
        if turns := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return inner * int(turns[1])
        return inner + np.array([0, 2 * (" while(" in line) + (" conditional(" in line)])

    @functools.cache
    def of_body(name):
        return sum(map(of_line, bodies[name].splitlines()))

    return of_body(re.search(r"^ENTRY %?(\S+)", text, re.M)[1]).tolist()


def counts(program):
    """Compile a `Program`, and count."""
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_device()), program.arguments
    )
    with program.context():
        lowered = jax.jit(program.function, keep_unused=True).lower(*arguments)
    # The assembler comes after all that is counted here, so it need not optimise.
    options = {"xla_gpu_autotune_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
    compiled = lowered.compile(options)
    megabytes = round(compiled.memory_analysis().temp_size_in_bytes / 1e6, 1)
    return Counts(*launches_and_waits(compiled.as_text()), megabytes)
