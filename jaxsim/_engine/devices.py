"""Where output lives, and running a function on each device's own block of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from .._arguments.shardings import axis_names, block_shape
from .._backend import internals
from .._types import Array, PyTree, Shape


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


def inferred(arrays: Sequence[Array], ranks: Sequence[int], ndim: int) -> NamedSharding | None:
    """The sharding of `ndim` axes that the first `rank` axes of explicitly sharded arrays imply."""
    spec: list[Any] = [None] * ndim
    found = None
    for x, rank in zip(arrays, ranks, strict=True):
        sharding = jax.typeof(x).sharding
        for axis, entry in enumerate(tuple(sharding.spec)[:rank]):
            if entry is not None and not any(
                set(axis_names(entry)) & set(axis_names(e)) for e in spec
            ):
                spec[axis], found = spec[axis] or entry, sharding
    return found and with_spec(found, spec)


def place(x: Array, sharding: NamedSharding | None) -> Array:
    """Give x this sharding, on a mesh of either kind."""
    if sharding is None:
        return x
    if _is_explicit(sharding):
        # Outside jax.set_mesh, only device_put tells jit which devices the mesh has.
        is_unset = isinstance(sharding.mesh, Mesh) and jax.sharding.get_abstract_mesh().empty
        x = jax.sharding.reshard(x, sharding)
        return jax.device_put(x, sharding) if is_unset else x
    return lax.with_sharding_constraint(x, sharding)


def with_whole_rows(x: Array, rank: int) -> Array:
    """Gather the last `rank` axes of x, if they are explicitly sharded."""
    sharding, kept = jax.typeof(x).sharding, jnp.ndim(x) - rank
    spec = spec_of(sharding, jnp.ndim(x))
    return place(x, with_spec(sharding, spec[:kept])) if any(spec[kept:]) else x


def replicated(tree: PyTree) -> PyTree:
    """Gather explicitly sharded leaves, for the small inputs that every device reads whole."""
    return jax.tree.map(lambda x: with_whole_rows(x, jnp.ndim(x)), tree)


def in_present_mesh(tree: PyTree, like: Any = None) -> PyTree:
    """Carry arrays into or out of a region such as `auto_axes`, whose mesh has other kinds of axes.

    JAX refuses an operand whose type has the mesh of the other side. An array that crosses is
    sharded as the abstract value `like` if it has that shape, and is otherwise replicated.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def carried(x: Array) -> Array:
        own = jax.typeof(x).sharding.mesh
        if own.empty or own == mesh or mesh.manual_axes or own.manual_axes:
            return x
        is_like = like is not None and like.shape == x.shape
        return jax.sharding.reshard(x, NamedSharding(mesh, like.sharding.spec if is_like else P()))

    return tree if mesh.empty else jax.tree.map(carried, tree)


def sharded_like(x: Array, like: Any) -> Array:
    """Give x the explicit sharding of an abstract value."""
    own, spec = jax.typeof(x).sharding, spec_of(like.sharding, like.ndim)
    if spec_of(own, like.ndim) == spec:
        return x
    return place(x, with_spec(like.sharding if any(spec) else own, spec))


def as_type(x: Array, like: Any) -> Array:
    """Give x the dtype, the explicit sharding and the varying axes of an abstract value."""
    own = jax.typeof(x)
    x = sharded_like(
        x if own.dtype == like.dtype else lax.convert_element_type(x, like.dtype), like
    )
    axes = internals.varying_axes(like) - internals.varying_axes(own)
    return lax.pcast(x, tuple(axes), to="varying") if axes else x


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


def on_each_device(
    function: Callable[..., PyTree],
    sharding: NamedSharding,
    shape: Shape,
    operands: PyTree,
    ranks: PyTree,
    leading_axes: int = 0,
    typed: bool = True,
) -> PyTree:
    """Run function(origin, block shape, operands) on each device's block of `shape`.

    The first `rank` axes of an operand broadcast against the first axes of `shape`, and its
    others are not cut. The result has `leading_axes` uncut axes before those of `shape`. Unless
    the function is `typed`, JAX does not follow which of its values differ between devices.
    """
    spec, block = spec_of(sharding, len(shape)), block_shape(sharding, shape)

    def on_block(operands: PyTree) -> PyTree:
        origin = tuple(
            lax.axis_index(entry).astype(np.uint32) * jnp.asarray(length).astype(np.uint32)
            if entry
            else None
            for entry, length in zip(spec, block, strict=True)
        )
        return function(origin, block, operands)

    def spec_for(x: Array, rank: int) -> P:
        return P(*(None if x.shape[axis] == 1 else spec[axis] for axis in range(rank)))

    specs = jax.tree.map(spec_for, operands, ranks)
    if _is_explicit(sharding):
        operands = jax.tree.map(lambda x, s: place(x, with_spec(sharding, s)), operands, specs)
    mesh = sharding.mesh
    return jax.shard_map(
        on_block,
        mesh=mesh,
        in_specs=(specs,),
        out_specs=P(*[None] * leading_axes, *spec),
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
        check_vma=typed,
    )(operands)


def like_other_axes(items: Array, axis: int, new_axes: int) -> NamedSharding | None:
    """Return the explicit sharding of items once their unsharded axis is replaced by new ones."""
    own = jax.typeof(items).sharding
    spec = spec_of(own, items.ndim)
    if not any(spec) or spec[axis] or jax.sharding.get_abstract_mesh().empty:
        return None
    return with_spec(own, (*spec[:axis], *[None] * new_axes, *spec[axis + 1 :]))
