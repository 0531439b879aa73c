"""Run an elementwise kernel over a shape: on each device, in chunks, and under vmap.

A kernel is called as kernel(stream, operands, shared). Operands broadcast against the stream's
shape, and may have further axes of their own; `shared` is the same for all elements. Nothing
here changes a value: it only decides which elements are computed together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import NamedSharding

from . import sharding as shardings
from .fusion import blank, has_vector_lookups
from .gradients import finite
from .retry import MOST_ON_CPU, RUN
from .stream import Stream, new_stream, row_major
from .types import Array, DType, PyTree, Shape

Kernel = Callable[[Stream, Sequence[Array], Any], PyTree]
Origin = tuple[Array | None, ...]

#: A kernel with loops computes a quarter of its values at a time on CPU, to keep its temporaries
#: small, but no fewer than keep the cores busy. An accelerator needs far more.
_LEAST_ON_CPU, _ON_ACCELERATOR = 1 << 18, 1 << 24


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything static about one call."""

    kernel: Kernel
    shape: Shape
    #: For each operand, the number of its own axes. Its other axes are absent or as in `shape`.
    ranks: Shape
    dtype: DType
    sharding: NamedSharding | None
    local: bool
    #: Values in one element, such as the length of a vector.
    width: int
    #: Axes of the result before those of `shape`, such as time.
    leading: int
    loops: bool
    #: Whether the kernel calls the user's code, which may close over traced values.
    closure: bool
    #: Whether neighbouring elements share a hash.
    paired: bool
    #: Whether the kernel reads a table at a `Stream.address`.
    lookup: bool
    #: How many of the first axes of `shape` come from vmap, and so do not number elements.
    folded: int = 0

    @property
    def strides(self) -> Shape:
        return (0,) * self.folded + row_major(self.shape[self.folded :])

    def elements(self, values: int) -> int:
        """The elements in a chunk. A short vector carries as much state as one of four values."""
        return max(values // max(self.width, 4), 1) if self.width > 1 else values


def run(job: Job, key: tuple[Array, Array], operands: Sequence[Array], shared: PyTree) -> PyTree:
    job = dataclasses.replace(job, ranks=(0, 0, *job.ranks))
    # Custom rules cannot see into a closure, so there JAX's own transformations apply.
    schedule = _differentiable if job.loops and not job.closure else _distribute
    return schedule(job, (*key, *operands), shared)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(job: Job, operands: Sequence[Array], shared: PyTree) -> PyTree:
    return _foldable(job, operands, shared)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiate(job: Job, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    """Take the elementwise partial derivatives in forward mode, inside the loops.

    What remains is a product with the tangents, which reverse mode can transpose.
    """
    moving = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
    assert not any(job.ranks[i] for i in moving), "a vector operand has no elementwise slope"

    def with_slopes(stream: Stream, operands: Sequence[Array], shared: PyTree) -> PyTree:
        def vary(*moved: Array) -> PyTree:
            replaced = dict(zip(moving, moved, strict=True))
            return job.kernel(
                stream, [replaced.get(i, x) for i, x in enumerate(operands, 2)], shared
            )

        point = [operands[i - 2] for i in moving]
        value, linear = jax.linearize(vary, *point)
        return value, [
            linear(*(jnp.full_like(x, j == k) for k, x in enumerate(point)))
            for j in range(len(point))
        ]

    def chain_rule(value: Array, *slopes: Array) -> Array:
        steps = (lax.broadcast_to_rank(tangents[0][i], len(job.shape)) for i in moving)
        total = jnp.zeros_like(value)
        for slope, step in zip(slopes, steps, strict=True):
            # A draw that overflowed or underflowed does not move.
            slope = jnp.where(
                jnp.isinf(value) | ((value == 0) & jnp.isnan(slope)), 0, finite(slope)
            )
            step = lax.expand_dims(step, range(step.ndim, slope.ndim))
            total += (slope.astype(step.dtype) * step).astype(value.dtype)
        return total

    value, slopes = _differentiable(dataclasses.replace(job, kernel=with_slopes), *primals)
    return value, jax.tree.map(chain_rule, value, *slopes)


def _foldable(job: Job, operands: Sequence[Array], shared: PyTree) -> PyTree:
    """Under vmap, treat the mapped axis as more elements, so that retries stay selective."""
    call = jax.custom_batching.custom_vmap(functools.partial(_distribute, job))

    @call.def_vmap
    def fold(size: int, mapped: Any, operands: Sequence[Array], shared: PyTree) -> Any:
        if any(jax.tree.leaves(mapped[1])):
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            result = jax.vmap(functools.partial(_distribute, job), axes)(operands, shared)
            return result, jax.tree.map(lambda _: True, result)

        def lift(x: Array, rank: int, is_mapped: bool) -> Array:
            if not is_mapped:
                return x[None] if x.ndim > rank else x
            return lax.expand_dims(x, range(1, 2 + len(job.shape) + rank - x.ndim))

        operands = tuple(map(lift, operands, job.ranks, mapped[0]))
        shape, sharding = (size, *job.shape), job.sharding
        if sharding is not None:
            given = shardings.inferred(operands, job.ranks, len(shape))
            sharding = shardings.with_spec(sharding, (given and given.spec[0], *sharding.spec))
        wider = dataclasses.replace(job, shape=shape, sharding=sharding, folded=job.folded + 1)
        result = _foldable(wider, operands, shared)
        return result, jax.tree.map(lambda _: True, result)

    return call(tuple(operands), shared)


def _distribute(job: Job, operands: Sequence[Array], shared: PyTree) -> PyTree:
    sharding = job.sharding or shardings.inferred(operands, job.ranks, len(job.shape))
    if sharding is None:
        return _on_block(job, (None,) * len(job.shape), job.shape, operands, shared)
    function = functools.partial(_on_block, dataclasses.replace(job, local=True))
    return shardings.on_each_device(
        function, sharding, job.shape, operands, job.ranks, shared, job.leading
    )


def _on_block(
    job: Job, origin: Origin, shape: Shape, operands: Sequence[Array], shared: PyTree
) -> PyTree:
    operands = [
        x.reshape(x.shape[x.ndim - rank :]) if math.prod(x.shape[: x.ndim - rank]) == 1 else x
        for x, rank in zip(operands, job.ranks, strict=True)
    ]
    operands[:2] = shardings.varying_like(operands[:2], operands, shared, origin)
    corner = [(x, s) for x, s in zip(origin, job.strides, strict=True) if x is not None and s]
    size, count = math.prod(job.shape[job.folded :]), math.prod(shape)
    consecutive = job.local and not job.folded and shape[1:] == job.shape[1:] and size < 1 << 32

    def compute(offsets: Sequence[tuple[Array, int]], shape: Shape, operands: Any) -> PyTree:
        k0, k1, *rest = operands
        traits = {"size": size, "dtype": job.dtype, "local": job.local}
        # Every block and every chunk starts at a sum of multiples of these two lengths.
        even = count % 2 == math.prod(shape) % 2 == 0 or not (corner or offsets)
        stream = new_stream(
            (k0, k1), [*corner, *offsets], shape, **traits, consecutive=consecutive, even=even
        )
        if job.paired and all(x.ndim == 0 for x in rest):
            return stream.in_pairs(lambda stream: job.kernel(stream, rest, shared))
        return job.kernel(stream, rest, shared)

    def whole() -> PyTree:
        axes = [(axis, stride) for axis, stride in enumerate(job.strides) if stride]
        offsets = [(lax.broadcasted_iota(np.uint32, shape, axis), s) for axis, s in axes]
        return compute([] if consecutive else offsets, shape, operands)

    def chunk(start: Array, length: int) -> PyTree:
        position = start + lax.iota(np.uint32, length)

        def cut(x: Array, rank: int) -> Array:
            if x.ndim == rank:
                return x
            own, flat = x.shape[: len(shape)], x.reshape(-1, *x.shape[len(shape) :])
            if own == shape:
                return lax.dynamic_slice_in_dim(flat, start, length)
            strides = [s if n > 1 else 0 for s, n in zip(row_major(own), own, strict=True)]
            return flat[sum(i * np.uint32(s) for i, s in _offsets(position, shape, strides))]

        offsets = [(start, 1)] if consecutive else _offsets(position, shape, job.strides)
        return compute(offsets, (length,), list(map(cut, operands, job.ranks)))

    def in_chunks(values: int) -> PyTree:
        length = job.elements(values)
        return whole() if count <= length else _in_chunks(chunk, shape, length)

    on_cpu = min(max(count * job.width // 4, _LEAST_ON_CPU), MOST_ON_CPU)
    two_passes = job.lookup and not has_vector_lookups() and count < 1 << 32
    if job.local and (job.loops or two_passes) and count > job.elements(on_cpu):
        elsewhere = functools.partial(in_chunks, _ON_ACCELERATOR) if job.loops else whole
        return lax.platform_dependent(cpu=lambda: in_chunks(on_cpu), default=elsewhere)
    return whole()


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


def _in_chunks(chunk: Callable[[Array, int], PyTree], shape: Shape, most: int) -> PyTree:
    """Fill `shape` with equal chunks of at most `most` elements; the last overlaps backwards."""
    count = math.prod(shape)
    if count >= 1 << 32:
        raise ValueError(
            f"A sampler with a loop draws fewer than 2^32 elements on a device in one call, got "
            f"{count}. Shard the output, or split the key and make several calls."
        )
    chunks = -(-count // most)
    length = min(-(-count // (chunks * RUN)) * RUN, most)
    compute = jax.jit(lambda start: chunk(start, length))

    def fill(i: Array, result: PyTree) -> PyTree:
        # The minimum, by a sort: JAX 0.12 runs a loop of plain arithmetic on one thread.
        start = lax.sort(jnp.array([i.astype(np.uint32) * length, np.uint32(count - length)]))[0]
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, result, compute(start))

    result = lax.fori_loop(0, chunks, fill, blank(compute, jnp.zeros((), np.uint32), length=count))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), result)
