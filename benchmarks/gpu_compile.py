"""Compile jobs with the real GPU compiler, for an A100, without a device.

Needs jax[cuda13] and JAX_PLATFORMS=cpu: see `make gpu-compile`. This is evidence about kernels
and memory, never about speed. It exits with 1 if a small draw has a loop or a conditional, if a
table draw stores anything, or if a job launches more kernels than jax.random, or a large draw needs
more memory, and that is no known loss.
"""

import argparse
import functools
import re
import sys
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsim import random

from . import programs
from .__main__ import matches
from .headline import JOBS
from .peers import in_jax
from .timing import Job, Program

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
KERNEL = r" (?:fusion|custom-call)\("
COMPARED = ("jaxsim", "jax.random")
#: A walk loops over the digits of p, in more but smaller kernels. A chain keeps the bits of eight
#: steps, which is the price of launching fewer kernels. A shuffle sorts once where JAX sorts twice,
#: but then follows pointers. One exact draw from many logits takes more kernels than a maximum
#: does. The other two programs have one kernel more, a step or in all.
KNOWN_LOSSES = {
    "simple walks",
    "chain, 4,096 paths",
    "patched: shuffle of 200,000",
    "patched: Gillespie's algorithm",
    "patched: forty splits in a row",
    "patched: Gibbs sampler for topics",
}
#: These must store nothing.
ONE_PASS = ["alias table*", "poisson table", "density by table"]


def compile_only_device():
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    info = f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }}"
    target = f'platform_name: "CUDA" device_description_str: "A100" {info}'
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return NamedSharding(Mesh(np.array(topology.devices), ("gpu",)), PartitionSpec())


def launches(text):
    """Kernels in one call: with every branch, and one round of a loop whose length is not known."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(line):
        if re.search(KERNEL, line):
            return 1
        called = re.findall(r"(?:condition|body|_computations?|to_apply)=(\{[^}]*|[^,\s]+)", line)
        trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
        inner = sum(total(name) for names in called for name in re.findall(r"[\w.-]+", names))
        return inner * (int(trips[1]) if trips else 1)

    def total(name):
        return sum(map(count, bodies[name].splitlines()))

    return total(re.search(r"^ENTRY %?(\S+)", text, re.M)[1])


def inspect(program, device):
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device), program.arguments
    )
    start = time.perf_counter()
    with program.context():
        compiled = jax.jit(program.function).lower(*arguments).compile()
    text, memory = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
    return {
        "loops": text.count(" while("),
        "conditionals": text.count(" conditional("),
        "launches": launches(text),
        "temporary MB": round(memory / 1e6, 2),
        "compile s": round(time.perf_counter() - start, 1),
    }


def small(name, parameters, log_size):
    own = [lambda rng, size, x=x: np.full(size, x) for x in parameters]
    modules = zip(COMPARED, (random, jax.random), strict=True)
    contenders = {label: in_jax(module, name, own) for label, module in modules}
    return Job(f"{name}, {1 << log_size:,}", contenders, log_size=log_size)


SMALL = [
    small(name, parameters, log_size)
    for name, parameters in {
        "gamma": [2.5],
        "beta": [2.5, 3.5],
        "t": [5.0],
        "poisson": [30.0],
        "binomial": [100, 0.3],
        "truncated_normal": [1.0, 3.0],
    }.items()
    for log_size in (0, 12)
]


def deriving(name, derive):
    def build(module, _size, _dtype):
        return Program(functools.partial(derive, module), jax.random.split(jax.random.key(0), 4096))

    modules = zip(COMPARED, (random, jax.random), strict=True)
    return Job(name, {label: functools.partial(build, module) for label, module in modules})


KEYS = [
    deriving("split, one key", lambda r, keys: r.split(keys[0])),
    deriving("split, 4,096 keys", lambda r, keys: jax.vmap(r.split)(keys)),
    deriving("fold_in, 4,096 keys", lambda r, keys: jax.vmap(r.fold_in, (0, None))(keys, 3)),
]
#: The hand-written programs, under `jaxsim.patch()`.
PATCHED = [
    Job(f"patched: {job.name}", {"jaxsim": own["jaxsim, patched"], "jax.random": own["jax.random"]})
    for job in programs.JOBS
    if "jaxsim, patched" in (own := job.contenders)
]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_compile", description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=["*"], help="names or patterns")
    patterns, device, worse = parser.parse_args().jobs, compile_only_device(), []
    print(f"jaxsim / `jax.random`, compiled by JAX {jax.__version__} for an A100, and not run:\n")
    print("| job | loops | conditionals | launches | temporary MB | compile s |")
    print("| --- |" + " --: |" * 5)
    for job in (job for job in [*KEYS, *PATCHED, *SMALL, *JOBS] if matches(job.name, patterns)):
        builds = (build for name, build in job.contenders.items() if name in COMPARED)
        figures = [inspect(build(1 << job.log_size, "float32"), device) for build in builds]
        ours, theirs = figures[0], figures[-1]
        cells = (" / ".join(f"{each[column]:,}" for each in figures) for column in ours)
        print(f"| {job.name} | " + " | ".join(cells) + " |", flush=True)
        if job in SMALL:
            worse += [job.name] * bool(ours["loops"] or ours["conditionals"])
        elif matches(job.name, ONE_PASS):
            worse += [job.name] * bool(ours["temporary MB"])
        elif job in KEYS or job in PATCHED:
            worse += [job.name] * (ours["launches"] > theirs["launches"])
        elif any(ours[column] > theirs[column] for column in ("launches", "temporary MB")):
            worse.append(job.name)
    if worse:
        print(f"\nA loop in a small draw, or more launches or memory: {', '.join(worse)}")
    sys.exit(bool(set(worse) - KNOWN_LOSSES))


if __name__ == "__main__":
    main()
