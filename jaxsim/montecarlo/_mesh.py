"""Sharing numbered pieces of work out over a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from .._backend import internals
from .._engine import devices
from .._engine.retype import run_here
from .._types import Array, PyTree


def as_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. Use jax.make_mesh.")
    return devices.usable(mesh)


def brought_to(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """Copy to all devices of the mesh each array that was put on others."""

    def brought(x: Any) -> Any:
        is_fixed = not isinstance(x, jax.core.Tracer) and getattr(x, "committed", False)
        if not (mesh and is_fixed) or x.devices() == {*mesh.devices.flat}:
            return x
        return jax.device_put(x, NamedSharding(mesh, P()))

    return jax.tree.map(brought, tree) if mesh else tree


def share_out(
    work: Callable[[Array], PyTree], count: int, mesh: Mesh | None, gather: bool
) -> PyTree:
    """Return work(numbers) for the numbers below `count`, a run of them on each device.

    Each device gets the whole of every array that `work` closes over. The result stays sharded
    along its first axis if the devices divide `count` and it is not to be gathered.
    """
    if mesh is None:
        return work(lax.iota(np.uint32, count))
    each = -(-count // mesh.size)
    closed, like = jax.make_jaxpr(work, return_shape=True)(lax.iota(np.uint32, each))
    program, arrays = internals.with_tracers_as_arguments(closed)

    def on_device(origin: Any, _: Any, arrays: list[Array]) -> list[Array]:
        return run_here(program, *arrays, origin[0] + lax.iota(np.uint32, each))

    sharding, padded = NamedSharding(mesh, P(mesh.axis_names)), each * mesh.size
    results = devices.on_each_device(
        on_device, sharding, (padded,), devices.replicated(arrays), [0] * len(arrays), typed=False
    )
    if gather or padded > count:
        results = [devices.place(x, NamedSharding(mesh, P()))[:count] for x in results]
    return jax.tree.unflatten(jax.tree.structure(like), results)
