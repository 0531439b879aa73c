"""The elements on one device: numbering them, and calling the kernel on all or some of them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import size_bound, varying_like
from .._backend.target import target
from .._backend.workarounds import loop_variant_zero, materialize, slice_rows
from .._bits.stream import Stream, new_stream, row_major
from .._types import Array, PyTree, Shape
from . import plan
from .job import Job, Operands, Trait
from .pairs import in_pairs

#: The first coordinate of a device's block along each axis, or None for 0.
Origin: TypeAlias = tuple[Array | None, ...]
#: A coordinate, and how much an element's number grows with it.
Offset: TypeAlias = tuple[Array, int]


@dataclasses.dataclass(frozen=True)
class Block:
    """The part of a job that one device computes."""

    job: Job
    origin: Origin
    shape: Shape
    #: The two words of the key, and the parameters. One that all elements share has no batch axes.
    arrays: Sequence[Array]
    shared: PyTree

    @staticmethod
    def of(job: Job, origin: Origin, shape: Shape, operands: Operands) -> "Block":
        def aligned(x: Array, rank: int) -> Array:
            """Drop the batch axes if x is constant across them, and else give it all of them."""
            if not rank:
                return x
            if math.prod(x.shape[:rank]) == 1:
                return x.reshape(x.shape[rank:])
            return lax.expand_dims(x, range(rank, len(shape)))

        key, parameters, shared = jax.tree.map(aligned, operands, job.batch_ranks(operands))
        return Block(job, origin, shape, (*varying_like(key, origin), *parameters), shared)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def is_consecutive(self) -> bool:
        return plan.is_consecutive(self.job, target(), self.shape)

    def whole(self) -> PyTree:
        """Compute all the elements, in the block's shape."""
        strides = [] if self.is_consecutive else self.job.strides
        offsets = [
            (lax.broadcasted_iota(np.uint32, self.shape, axis), stride)
            for axis, stride in enumerate(strides)
            if size_bound(stride)
        ]
        return self._compute(offsets, self.shape, self.arrays)

    def across_keys(self) -> PyTree:
        """Compute the elements in the shape (rows, keys, sides), and put them back in order.

        The sides of a row are the two elements that share a hash, or else just one element.
        """
        job, mapped = self.job, self.job.vmap_axes
        keys = math.prod(self.shape[:mapped])
        sides = 2 if Trait.PAIRED in job.traits else 1
        rows = -(-job.size // sides)
        shape = rows, keys, sides

        def laid_out(x: Array) -> Array:
            if not x.ndim:
                return x
            if math.prod(x.shape[mapped:]) == 1:
                return jnp.broadcast_to(x, self.shape[:mapped] + x.shape[mapped:]).reshape(1, -1, 1)
            x = jnp.broadcast_to(x, self.shape).reshape(keys, job.size)
            x = jnp.pad(x, [(0, 0), (0, rows * sides - job.size)], "edge")
            return materialize(lambda: x.reshape(keys, rows, sides).swapaxes(0, 1))

        def compute() -> PyTree:
            row, side = (lax.broadcasted_iota(np.uint32, shape, axis) for axis in (0, 2))
            arrays = [*map(laid_out, self.arrays)]
            row += loop_variant_zero(arrays[0])
            return self._compute([(row, sides), (side, 1)], shape, arrays)

        def restored(x: Array) -> Array:
            return x.swapaxes(0, 1).reshape(keys, -1)[:, : job.size].reshape(self.shape)

        in_order = functools.partial(jax.tree.map, restored, materialize(compute))
        return materialize(in_order) if plan.stores_in_order(job) else in_order()

    def row(self, start: Array, length: int, arrays: Sequence[Array]) -> PyTree:
        """Compute `length` elements from `start` on, in row-major order, given their arrays."""
        if self.is_consecutive:
            return self._compute([(start, 1)], (length,), arrays)
        position = start + lax.iota(np.uint32, length)
        return self._compute(_offsets(position, self.shape, self.job.strides), (length,), arrays)

    def chunk(self, start: Array, length: int) -> PyTree:
        """Compute a `row`, cutting its arrays out of the block's."""
        position, shape = start + lax.iota(np.uint32, length), self.shape

        def cut(x: Array, rank: int) -> Array:
            if x.ndim == rank:
                return x
            own, flat = x.shape[: len(shape)], x.reshape(-1, *x.shape[len(shape) :])
            if own == shape:
                return slice_rows(flat, start, length)
            strides = [s if n > 1 else 0 for s, n in zip(row_major(own), own, strict=True)]
            return flat[sum(i * np.uint32(s) for i, s in _offsets(position, shape, strides))]

        return self.row(start, length, [*map(cut, self.arrays, (0, 0, *self.job.ranks))])

    def _compute(self, offsets: Sequence[Offset], shape: Shape, arrays: Sequence[Array]) -> PyTree:
        job = self.job
        k0, k1, *parameters = arrays
        corner = [
            (x, stride)
            for x, stride in zip(self.origin, job.strides, strict=True)
            if x is not None and size_bound(stride)
        ]
        # The first element's number is 0 if these are all the elements. Otherwise it is a sum of
        # multiples of the block's length and the chunk's, and so is even if both of those are.
        is_first = not corner and size_bound(math.prod(shape)) >= size_bound(self.count)
        stream = new_stream(
            (k0, k1),
            [*corner, *offsets],
            shape,
            size=job.size,
            dtype=job.dtype,
            consecutive=self.is_consecutive,
            even=is_first or self.count % 2 == math.prod(shape) % 2 == 0,
        )

        def kernel(stream: Stream, *parameters: Array) -> PyTree:
            return job.kernel(stream, parameters, self.shared)

        if Trait.PAIRED in job.traits and all(x.shape in ((), shape) for x in parameters):
            return in_pairs(stream, kernel, *parameters, looks_up=bool(self.shared))
        return kernel(stream, *parameters)


def _offsets(position: Array, shape: Shape, strides: Sequence[int]) -> list[Offset]:
    """Split row-major positions in `shape` into (coordinate, stride), merging what it can."""
    runs: list[tuple[int, int]] = []
    for length, stride in zip(shape, strides, strict=True):
        if runs and runs[-1][1] == length * stride:
            runs[-1] = (runs[-1][0] * length, stride)
        elif length > 1:
            runs.append((length, stride))
    offsets = []
    for i, (length, stride) in enumerate(runs):
        coordinate = position // np.uint32(math.prod(n for n, _ in runs[i + 1 :]))
        if stride:
            offsets.append((coordinate % np.uint32(length) if i else coordinate, stride))
    return offsets
