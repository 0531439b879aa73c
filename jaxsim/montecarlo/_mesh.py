"""Sharing numbered pieces of work out over a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from .._engine import devices
from .._types import Array, PyTree


def as_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}. Use jax.make_mesh.")
    return devices.usable(mesh)


def share_out(
    work: Callable[[Array, Any], PyTree],
    count: int,
    shared: PyTree,
    mesh: Mesh | None,
    gather: bool,
) -> PyTree:
    """work(numbers, shared) for the numbers below `count`, a run of them on each device.

    The result stays sharded along its first axis if the devices divide `count` and it is not to
    be gathered.
    """
    if mesh is None:
        return work(lax.iota(np.uint32, count), shared)
    padded = -(-count // mesh.size) * mesh.size

    def on_device(origin: Any, block: tuple[int, ...], shared: PyTree) -> PyTree:
        return work(origin[0] + lax.iota(np.uint32, block[0]), shared)

    sharding = NamedSharding(mesh, P(mesh.axis_names))
    result = devices.on_each_device(
        on_device, sharding, (padded,), shared, jax.tree.map(lambda _: 0, shared)
    )
    if padded == count and not gather:
        return result
    return jax.tree.map(lambda x: devices.place(x, NamedSharding(mesh, P()))[:count], result)
