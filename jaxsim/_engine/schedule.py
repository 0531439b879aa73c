"""Which elements are computed together: on each device, under vmap, and in chunks.

Nothing here changes a value.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.shapes import check_looped_size
from .._arguments.shardings import block_shape
from .._bits.stream import Stream, new_stream, row_major
from .._math.modes import is_symbolic, lenient, most, varying_like
from .._math.target import Target, target, targeting
from .._types import Array, PyTree, Shape
from . import devices
from .fusion import blank, unfused
from .job import Job, Operands, Trait
from .pairs import PAIRS_FROM, in_pairs, stores_addresses
from .retry import MOST_ON_CPU, RUN

#: The first coordinate of a device's block along each axis, or None for 0.
Origin: TypeAlias = tuple[Array | None, ...]

#: A kernel with loops computes a quarter of its values at a time on CPU, to keep its temporaries
#: small, but no fewer than keep the cores busy. An accelerator needs far more.
_LEAST_ON_CPU, _ON_ACCELERATOR = 1 << 18, 1 << 24
#: XLA runs a CPU program on the caller's thread, which saves a third of a small call, only if it
#: counts under 1,000 operations. It counts a loop's body once, so this many are drawn in a loop.
_DISPATCHED_INLINE = range(4, 25)
#: An accelerator draws up to this many numbers, or short vectors, without a loop or a branch.
MOST_STRAIGHT = 1 << 12
#: XLA vectorises a CPU loop only along a long last axis, and only if its threads get equal
#: shares. From this many elements on, that is worth a copy.
_PADDED_FROM, _EVEN_SHARES, _LONG_AXIS = 1 << 12, 64, 16


def run(job: Job, where: Target, operands: Operands) -> PyTree:
    if job.sharding:
        where = where._replace(local=True)
    if any(map(is_symbolic, (*job.shape, job.width))):
        where = where._replace(local=False)  # Only the plainest schedule serves any size.
    if where.accelerator and _is_small(job):
        where = where._replace(straight=True)
    with jax.enable_x64(job.x64), jax.disable_jit(False), lenient(), targeting(where):
        if not job.sharding:
            return _on_block(job, (None,) * len(job.shape), job.shape, operands)
        work, ranks = functools.partial(_on_block, job), job.batch_ranks(operands)
        return devices.on_each_device(work, job.sharding, job.shape, operands, ranks, job.leading)


def _is_small(job: Job) -> bool:
    """Whether a device has few draws to make. A vector counts as one for each 16 components."""
    shape, width = block_shape(job.sharding, job.shape) if job.sharding else job.shape, job.width
    if Trait.COMPONENTS in job.traits:
        shape, width = shape[:-1], shape[-1]
    return most(math.prod(shape)) * -(-most(width) // 16) <= MOST_STRAIGHT


def _maps_itself(job: Job, operands: Operands) -> bool:
    """Whether the axes from vmap are better left to `jax.vmap` than taken as more elements."""
    has_many_tables = any(
        math.prod(x.shape[: job.folded]) != 1 for x in jax.tree.leaves(operands.shared)
    )
    has_long_rows = most(math.prod(job.shape[job.folded :])) >= PAIRS_FROM
    is_asked = has_many_tables or Trait.ALONE in job.traits
    return is_asked or (Trait.LOOPS not in job.traits and (has_long_rows or job.leading > 0))


def _mapped(job: Job, origin: Origin, shape: Shape, operands: Operands) -> PyTree:
    inner = dataclasses.replace(job, shape=job.shape[1:], folded=job.folded - 1)
    axes = jax.tree.map(lambda x: None if x.shape[0] == 1 else 0, operands)
    operands = jax.tree.map(lambda x: x[0] if x.shape[0] == 1 else x, operands)
    work = functools.partial(_on_block, inner, origin[1:], shape[1:])
    return jax.vmap(work, (axes,), job.leading, axis_size=shape[0])(operands)


def _on_block(job: Job, origin: Origin, shape: Shape, operands: Operands) -> PyTree:
    if job.folded and _maps_itself(job, operands):
        return _mapped(job, origin, shape, operands)

    def squeezed(x: Array, rank: int) -> Array:
        """Without batch axes if all elements have the same, and else with those of `shape`."""
        if not rank:
            return x
        if math.prod(x.shape[:rank]) == 1:
            return x.reshape(x.shape[rank:])
        return lax.expand_dims(x, range(rank, len(shape)))

    key, parameters, shared = jax.tree.map(squeezed, operands, job.batch_ranks(operands))
    block = _Block(job, origin, shape, (*varying_like(key, origin), *parameters), shared)
    if not target().local:
        return block.whole()
    if (
        target().cpu
        and block.count in _DISPATCHED_INLINE
        and job.width == 1
        and not (job.leading or any(job.ranks) or Trait.LOOPS in job.traits)
    ):
        return _in_chunks(block.chunk, shape, 2 - block.count % 2, 0)
    length = _chunk_length(job, block.count, block.row_length)
    if length is not None:
        return _in_chunks(block.chunk, shape, length, job.leading)
    return block.flattened() if target().cpu and block.is_awkward else block.whole()


def _chunk_length(job: Job, count: int, row_length: int) -> int | None:
    """The most elements to compute at a time; None for all."""
    two_passes = Trait.LOOKUP in job.traits and stores_addresses(count) and count < 1 << 32
    if not (Trait.LOOPS in job.traits or two_passes):
        return None
    width = max(job.width, row_length)
    on_cpu = min(max(count * width // 4, _LEAST_ON_CPU), MOST_ON_CPU)
    values = on_cpu if target().cpu else _ON_ACCELERATOR
    # A short vector carries as much state as one of four values.
    length = max(values // max(width, 4), 1) if width > 1 else values
    if row_length > job.width:  # Several copies of a long row must still be less than the input.
        length = min(length, max(count // 16, _LEAST_ON_CPU // 16 // row_length, 1))
    return length if count > length else None


@dataclasses.dataclass(frozen=True)
class _Block:
    """The elements on one device."""

    job: Job
    origin: Origin
    shape: Shape
    #: The two words of the key, and the parameters.
    arrays: Sequence[Array]
    shared: PyTree

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def row_length(self) -> int:
        """The most values that one element has in a parameter of its own."""
        pairs = zip(self.arrays[2:], self.job.ranks, strict=True)
        return max(
            (most(math.prod(x.shape[x.ndim - rank :])) for x, rank in pairs if x.ndim > rank),
            default=1,
        )

    @property
    def size(self) -> int:
        return most(math.prod(self.job.shape[self.job.folded :]))

    @property
    def consecutive(self) -> bool:
        is_one_run = not self.job.folded and self.shape[1:] == self.job.shape[1:]
        return target().local and is_one_run and self.size < 1 << 32

    @property
    def is_awkward(self) -> bool:
        """Whether these are plain numbers, in a shape that a CPU would not compute in vectors."""
        job, varying = self.job, sum(x.ndim > 0 for x in self.arrays)
        is_plain = job.width == 1 and not (job.leading or any(job.ranks)) and varying <= 3
        if not is_plain or Trait.CLOSURE in job.traits or not _PADDED_FROM <= self.count < 1 << 31:
            return False
        if Trait.PAIRED in job.traits and self.consecutive:
            return varying > 0  # In pairs, they are flat already.
        *outer, last = (n for n in self.shape if n > 1)
        return last < _LONG_AXIS if outer else last % _EVEN_SHARES != 0

    def flattened(self) -> PyTree:
        """All elements in one row, with some to spare."""
        spare, count = -self.count % _EVEN_SHARES, self.count

        def flat(x: Array) -> Array:
            if x.shape == self.shape and not spare:
                return x.ravel()
            return unfused(lambda: jnp.pad(jnp.broadcast_to(x, self.shape).ravel(), (0, spare)))

        def compute() -> PyTree:
            offsets = self._offsets(jnp.zeros((), np.uint32), count + spare)
            return self._compute(offsets, (count + spare,), arrays)

        arrays = [flat(x) if x.ndim else x for x in self.arrays]
        return jax.tree.map(lambda x: x[:count].reshape(self.shape), unfused(compute))

    def _offsets(self, start: Array, length: int) -> list[tuple[Array, int]]:
        if self.consecutive:
            return [(start, 1)]
        return _offsets(start + lax.iota(np.uint32, length), self.shape, self.job.strides)

    def whole(self) -> PyTree:
        strides = [] if self.consecutive else self.job.strides
        offsets = [
            (lax.broadcasted_iota(np.uint32, self.shape, axis), stride)
            for axis, stride in enumerate(strides)
            if most(stride)
        ]
        return self._compute(offsets, self.shape, self.arrays)

    def chunk(self, start: Array, length: int) -> PyTree:
        """`length` elements in a row, counted in row-major order."""
        position, shape = start + lax.iota(np.uint32, length), self.shape

        def cut(x: Array, rank: int) -> Array:
            if x.ndim == rank:
                return x
            own, flat = x.shape[: len(shape)], x.reshape(-1, *x.shape[len(shape) :])
            if own == shape:  # A CPU would widen all of a bfloat16 array to cut a part from it.
                raw = flat.view(np.uint16) if x.dtype.itemsize == 2 else flat
                return lax.dynamic_slice_in_dim(raw, start, length).view(x.dtype)
            strides = [s if n > 1 else 0 for s, n in zip(row_major(own), own, strict=True)]
            return flat[sum(i * np.uint32(s) for i, s in _offsets(position, shape, strides))]

        arrays = [*map(cut, self.arrays, (0, 0, *self.job.ranks))]
        return self._compute(self._offsets(start, length), (length,), arrays)

    def _compute(self, offsets: Sequence[Any], shape: Shape, arrays: Sequence[Array]) -> PyTree:
        job, (k0, k1, *parameters) = self.job, arrays
        corner = [
            (x, s)
            for x, s in zip(self.origin, job.strides, strict=True)
            if x is not None and most(s)
        ]
        # Every block and every chunk starts at a sum of multiples of these two lengths.
        is_first = not corner and most(math.prod(shape)) >= most(self.count)
        even = is_first or self.count % 2 == math.prod(shape) % 2 == 0
        facts: dict[str, Any] = {"size": self.size, "consecutive": self.consecutive, "even": even}
        stream = new_stream((k0, k1), [*corner, *offsets], shape, dtype=job.dtype, **facts)

        def kernel(stream: Stream, *parameters: Array) -> PyTree:
            return job.kernel(stream, parameters, self.shared)

        if Trait.PAIRED in job.traits and all(x.shape in ((), shape) for x in parameters):
            return in_pairs(stream, kernel, *parameters)
        return kernel(stream, *parameters)


def _offsets(position: Array, shape: Shape, strides: Sequence[int]) -> list[tuple[Array, int]]:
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


def _in_chunks(
    chunk: Callable[[Array, int], PyTree], shape: Shape, longest: int, axis: int
) -> PyTree:
    """Fill `shape` with equal chunks of at most `longest` elements; the last overlaps backwards."""
    check_looped_size(shape)
    count = math.prod(shape)
    chunks = -(-count // longest)
    length = min(-(-count // (chunks * RUN)) * RUN, longest)
    compute = jax.jit(lambda start: chunk(start, length))

    def fill(i: Array, result: PyTree) -> PyTree:
        start = i.astype(np.uint32) * length
        if length >= RUN:  # The minimum, by a sort: JAX 0.12 gives plain arithmetic one thread.
            start = lax.sort(jnp.array([start, np.uint32(count - length)]))[0]
        elif count % length:
            start = jnp.minimum(start, np.uint32(count - length))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
        return jax.tree.map(put, result, compute(start))

    result = lax.fori_loop(
        0, chunks, fill, blank(compute, jnp.zeros((), np.uint32), axis=axis, length=count)
    )
    return jax.tree.map(lambda x: x.reshape(x.shape[:axis] + shape + x.shape[axis + 1 :]), result)
