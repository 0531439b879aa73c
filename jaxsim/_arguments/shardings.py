"""Reading where the output is to live."""

import math
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from .._types import Shape, Sharding


def axis_names(entry: Any) -> tuple[str, ...]:
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def block_shape(sharding: NamedSharding, shape: Shape) -> Shape:
    counts = (math.prod(sharding.mesh.shape[n] for n in axis_names(e)) for e in sharding.spec)
    pieces = (*counts, *[1] * (len(shape) - len(sharding.spec)))
    if len(pieces) > len(shape) or any(n % k != 0 for n, k in zip(shape, pieces, strict=True)):
        raise ValueError(
            f"out_sharding {sharding.spec} cuts the output into {pieces} pieces, which does not "
            f"divide its shape {shape}. Pass a shape that it divides."
        )
    return tuple(n // k for n, k in zip(shape, pieces, strict=True))


def as_named(out_sharding: Sharding) -> NamedSharding | None:
    """The user's `out_sharding` with its mesh, or None if it asks for nothing."""
    if out_sharding is None:
        return None
    if isinstance(out_sharding, P):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty and any(out_sharding):
            raise ValueError(
                f"out_sharding={out_sharding} needs a mesh. Call jax.set_mesh(mesh) first, or "
                "pass a NamedSharding."
            )
        out_sharding = NamedSharding(mesh, out_sharding)
    if not isinstance(out_sharding, NamedSharding):
        raise TypeError(
            f"out_sharding must be a NamedSharding or a PartitionSpec, got {out_sharding!r}."
        )
    own = out_sharding.mesh
    # A sharding on an abstract mesh with no explicit axis and an empty spec is what jax.typeof
    # reports for any array. It carries no information, so it counts as none.
    is_silent = not (isinstance(own, Mesh) or any(out_sharding.spec) or own.explicit_axes)
    return None if is_silent else out_sharding


def as_sharding(out_sharding: Sharding, shape: Shape) -> NamedSharding | None:
    """Check the user's `out_sharding` against the shape of the output."""
    sharding = as_named(out_sharding)
    if sharding:
        block_shape(sharding, shape)
    return sharding
