"""Storing the results of a long formula in the form in which a CPU computes them fastest.

XLA gives a fusion one result. So two *columns* of results that share most of their work, as the
even and the odd elements share their hashes, must be packed into one array if that work is to be
done once. `plan.choose_packing` says when each of the two functions here is used. No bit changes.

`python tools/check_workarounds.py` says whether they still pay.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import materialize, on_one_thread
from .._types import Array, PyTree
from .plan import is_too_short_for_threads

#: Gives both columns from the numbers of their rows, which count up from `first`.
Columns: TypeAlias = Callable[[Array], Sequence[PyTree]]


def doubled(columns: Columns, first: Array, rows: int) -> PyTree:
    """Return the two columns side by side, by way of numbers of twice their width.

    The plain way, a last axis of length 2, relies on LLVM to unroll that axis. But XLA may compile
    a whole loop as one kernel, and it switches unrolling off there if the loop holds a scatter.
    The formula would then run for one element at a time.

    Seen on JAX 0.12.1.
    """

    def pack(left: Array, right: Array) -> Array:
        size = left.dtype.itemsize
        if not _can_double(left.dtype):
            return jnp.stack([left, right], axis=1)
        if size >= 4:  # A 64-bit integer would halve the length of the vectors.
            return lax.complex(left.view(f"f{size}"), right.view(f"f{size}"))
        low, high = (x.view(f"u{size}").astype(f"u{2 * size}") for x in (left, right))
        return low | high << 8 * size

    def unpack(x: Array, dtype: np.dtype) -> Array:
        if not _can_double(dtype):
            return x
        size, x = dtype.itemsize, x[:, None]
        if size >= 4:
            parts = [x.real, x.imag]
        else:
            parts = [y.astype(f"u{size}") for y in (x, x >> 8 * size)]
        is_left = _iota(rows, 2, axis=1) == 0
        return materialize(lambda: jnp.where(is_left, parts[0], parts[1]).view(dtype))

    def compute() -> PyTree:
        return _stored(lambda: columns(first + lax.iota(np.uint32, rows)), pack, unpack)

    return on_one_thread(compute) if is_too_short_for_threads(2 * rows) else compute()


def in_halves(columns: Columns, first: Array, rows: int) -> PyTree:
    """Return the two columns side by side, by way of their 16-bit halves.

    XLA asks LLVM for vectors of 256 bits, and LLVM divides that by the widest type that a loop
    loads or stores. So a loop that reads no array and writes halves computes 16 elements at a time,
    and not 8. With the 512-bit registers of AVX-512, it takes half as long.

    The formula runs in the shape (rows, halves). Only its last step depends on the second axis, so
    LLVM computes the rest once for each row, and then unrolls that axis.

    Seen on JAX 0.10.2 to 0.12.1.
    """

    def formula() -> Sequence[PyTree]:
        # Only LLVM sees that this shift gives 0. XLA would compute in the shape of one column.
        return columns(first + _iota(rows, 4, axis=0) | _iota(rows, 4, axis=1) >> 2)

    def pack(left: Array, right: Array) -> Array:
        place = _iota(rows, 4, axis=1)
        x = jnp.where(place < 2, left, right)
        if x.dtype.itemsize != 4:
            return x[:, ::2]
        return (x.view(np.uint32) >> 16 * (place & 1)).astype(np.uint16)

    def unpack(x: Array, dtype: np.dtype) -> Array:
        if dtype.itemsize != 4:
            return x
        # Fused into a use of the draws, these strides could keep that from being vectorised.
        joined = materialize(lambda: lax.bitcast_convert_type(x.reshape(-1, 2), dtype))
        return joined.reshape(rows, 2)

    return _stored(formula, pack, unpack)


def _can_double(dtype: np.dtype) -> bool:
    """A complex number has no wider type, and one of under 8 bits has no bytes of its own."""
    return dtype == np.bool_ or (dtype.kind != "c" and jax.dtypes.itemsize_bits(dtype) >= 8)


def _iota(*shape: int, axis: int) -> Array:
    return lax.broadcasted_iota(np.uint32, shape, axis)


def _stored(
    columns: Callable[[], Sequence[PyTree]],
    pack: Callable[..., Array],
    unpack: Callable[[Array, np.dtype], Array],
) -> PyTree:
    """Store pack(*columns), leaf by leaf, and return unpack(that, the leaf's own type)."""
    dtypes: list[PyTree] = []

    def compute() -> PyTree:
        results = columns()
        dtypes[:] = [jax.tree.map(lambda x: x.dtype, results[0])]
        return jax.tree.map(pack, *results)

    return jax.tree.map(unpack, materialize(compute), *dtypes)
