"""One experiment over several processes, with the result that one process gives.

Run as is, it starts two local processes that talk over loopback, and compares their result with
its own. On a cluster, run `experiment_on` in every process after `jax.distributed.initialize()`,
which finds its own arguments under Slurm, Open MPI or Kubernetes.
"""

import argparse
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from jaxsim import montecarlo, random, walks


def farthest(key):
    return abs(walks.simple(key, 200)).max()


def experiment_on(mesh):
    """The same key in every process; each computes the share of its own devices."""
    first, second, third = random.split(random.key(2026), 3)
    sharding = mesh and NamedSharding(mesh, PartitionSpec("devices"))
    results = {
        "counts": random.poisson(first, 40.0, (1024,), out_sharding=sharding),
        "farthest": montecarlo.replicate(second, farthest, 101, mesh=mesh),
        "integral": montecarlo.integrate(third, jnp.sin, 0.0, jnp.pi, 10**6, mesh=mesh).value,
    }
    if mesh:
        results = multihost_utils.process_allgather(results, tiled=True)
    return {name: x.tolist() for name, x in results.items()}


def worker(address, rank):
    # The defaults would listen on every interface and ask cloud services who we are.
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    results = experiment_on(jax.make_mesh((jax.device_count(),), ("devices",)))
    if rank == 0:
        print(json.dumps(results))
    jax.distributed.shutdown()


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, __file__, "--coordinator", address, "--rank"]
    workers = [
        subprocess.Popen([*command, rank], env=environment, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in workers]
    finally:
        for process in workers:
            process.kill()
    if any(process.returncode for process in workers):
        sys.exit("A worker failed.")
    together = json.loads(next(line for line in outputs[0].splitlines() if line.startswith("{")))
    with jax.default_device(jax.devices("cpu")[0]):
        alone = experiment_on(None)
    if together != alone:
        sys.exit("Two processes and one disagree.")
    print(f"Two processes agree with one: the integral is {alone['integral']:.6f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--rank", type=int)
    args = parser.parse_args()
    worker(args.coordinator, args.rank) if args.coordinator else launch()
