"""Where output lives, and running a function on each device's own block of it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from .types import Array, PyTree, Shape, Sharding


def _names(entry: Any) -> tuple[str, ...]:
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def _is_explicit(sharding: NamedSharding) -> bool:
    return AxisType.Explicit in sharding.mesh.axis_types


def usable(mesh: Any) -> Any:
    """The mesh, made automatic outside jax.set_mesh, where explicit axes cannot be computed on."""
    if isinstance(mesh, Mesh) and jax.sharding.get_abstract_mesh().empty:
        return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return mesh


def spec_of(sharding: NamedSharding, ndim: int) -> tuple[Any, ...]:
    return (*sharding.spec, *[None] * (ndim - len(sharding.spec)))


def with_spec(sharding: NamedSharding, spec: Any) -> NamedSharding:
    return NamedSharding(sharding.mesh, P(*spec))


def part(sharding: NamedSharding, start: int, ndim: int) -> NamedSharding:
    """The sharding of `ndim` axes from `start` on."""
    return with_spec(sharding, spec_of(sharding, start + ndim)[start : start + ndim])


def block_shape(sharding: NamedSharding, shape: Shape) -> Shape:
    counts = (math.prod(sharding.mesh.shape[n] for n in _names(e)) for e in sharding.spec)
    pieces = (*counts, *[1] * (len(shape) - len(sharding.spec)))
    if len(pieces) > len(shape) or any(n % k for n, k in zip(shape, pieces, strict=True)):
        raise ValueError(
            f"out_sharding {sharding.spec} cuts the output into {pieces} pieces, which does not "
            f"divide its shape {shape}. Pass a shape that it divides."
        )
    return tuple(n // k for n, k in zip(shape, pieces, strict=True))


def as_sharding(out_sharding: Sharding, shape: Shape) -> NamedSharding | None:
    """Check the user's `out_sharding` against the shape of the output."""
    if out_sharding is None:
        return None
    if isinstance(out_sharding, P):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            raise ValueError(
                f"out_sharding={out_sharding} needs a mesh. Call jax.set_mesh(mesh) first, or "
                "pass a NamedSharding."
            )
        out_sharding = NamedSharding(mesh, out_sharding)
    if not isinstance(out_sharding, NamedSharding):
        raise TypeError(
            f"out_sharding must be a NamedSharding or a PartitionSpec, got {out_sharding!r}."
        )
    block_shape(out_sharding, shape)
    return out_sharding


def inferred(operands: Sequence[Array], ranks: Sequence[int], ndim: int) -> NamedSharding | None:
    """The sharding of `ndim` leading axes that explicitly sharded operands imply, if any."""
    spec: list[Any] = [None] * ndim
    found = None
    for operand, rank in zip(operands, ranks, strict=True):
        sharding = jax.typeof(operand).sharding
        for axis, entry in enumerate(tuple(sharding.spec)[: operand.ndim - rank]):
            if entry is not None and not any(set(_names(entry)) & set(_names(e)) for e in spec):
                spec[axis], found = spec[axis] or entry, sharding
    return found and with_spec(found, spec)


def place(x: Array, sharding: NamedSharding | None) -> Array:
    """Give x this sharding, on a mesh of either kind."""
    if sharding is None:
        return x
    if _is_explicit(sharding):
        return jax.sharding.reshard(x, sharding)
    return lax.with_sharding_constraint(x, sharding)


def replicated(tree: PyTree) -> PyTree:
    """Gather explicitly sharded leaves, for the small inputs that every device reads whole."""

    def gather(x: Array) -> Array:
        sharding = jax.typeof(x).sharding
        return place(x, with_spec(sharding, ())) if any(sharding.spec) else x

    return jax.tree.map(gather, tree)


def take(table: Array, index: Array, mode: str = "promise_in_bounds") -> Array:
    """table[index] for a replicated table and non-negative indices, sharded as they are."""
    sharding = jax.typeof(index).sharding
    return table.at[index].get(
        mode=mode,
        wrap_negative_indices=False,
        out_sharding=sharding if any(sharding.spec) else None,
    )


def automatically(function: Callable[..., PyTree], sharding: NamedSharding | None) -> Callable:
    """Let the compiler partition a function that calls the user's code, to give this output."""
    if sharding is None:
        return function
    sharding = NamedSharding(usable(sharding.mesh), sharding.spec)
    if _is_explicit(sharding):
        return jax.sharding.auto_axes(function, out_sharding=sharding)
    return lambda *args: jax.tree.map(lambda x: place(x, sharding), function(*args))


def is_local(arguments: PyTree) -> bool:
    """Whether work on these arguments is sure to stay on one device.

    Under jit the compiler may partition a computation for reasons that tracing cannot see, such
    as `out_shardings`, whenever there is more than one device.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return mesh.are_all_axes_manual or mesh.size == 1
    return jax.device_count() == 1 or not any(
        isinstance(x, jax.core.Tracer) or (isinstance(x, jax.Array) and len(x.devices()) > 1)
        for x in jax.tree.leaves(arguments)
    )


def varying_like(tree: PyTree, *others: PyTree) -> PyTree:
    """Mark every leaf as varying over each shard_map axis that any leaf given varies over.

    A loop's carry, and the branches of a conditional, must agree in this.
    """

    def axes(x: Array) -> frozenset[str]:
        return jax.typeof(x).manual_axis_type.varying

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    union = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(union - axes(x)), to="varying"), tree)


def on_each_device(
    function: Callable[..., PyTree],
    sharding: NamedSharding,
    shape: Shape,
    operands: Sequence[Array],
    ranks: Sequence[int],
    shared: PyTree,
    leading_axes: int = 0,
) -> PyTree:
    """Run function(origin, block shape, operands, shared) on each device's block of `shape`.

    All but the last `rank` axes of an operand broadcast against `shape`; `shared` is
    replicated. The result has `leading_axes` unsharded axes before those of `shape`.
    """
    spec, block = spec_of(sharding, len(shape)), block_shape(sharding, shape)

    def on_block(operands: Sequence[Array], shared: PyTree) -> PyTree:
        origin = tuple(
            lax.axis_index(entry).astype(np.uint32) * np.uint32(length) if entry else None
            for entry, length in zip(spec, block, strict=True)
        )
        return function(origin, block, operands, shared)

    specs = [
        P(*(spec[axis] if x.shape[axis] > 1 else None for axis in range(x.ndim - rank)))
        for x, rank in zip(operands, ranks, strict=True)
    ]
    operands = list(operands)
    if _is_explicit(sharding):
        operands = [place(x, with_spec(sharding, s)) for x, s in zip(operands, specs, strict=True)]
    mesh = sharding.mesh
    return jax.shard_map(
        on_block,
        mesh=mesh,
        in_specs=(specs, P()),
        out_specs=P(*[None] * leading_axes, *spec),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
    )(operands, replicated(shared))
