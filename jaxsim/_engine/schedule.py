"""Running a job: on each device, by the plan that `plan.py` chooses."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.shapes import check_looped_size
from .._backend.modes import size_bound, standard_promotion, zeros_like_output
from .._backend.target import Target, target, targeting
from .._backend.workarounds import (
    keep_threads,
    materialize,
    minimum_by_sorting,
    on_one_thread,
    stored_keys,
)
from .._types import Array, PyTree, Shape
from . import devices, plan
from .block import Block, Origin
from .job import Job, Operands
from .plan import EVEN_SHARES, LONGEST_LANE, Layout, Plan, Workload


def run(job: Job, where: Target, operands: Operands) -> PyTree:
    """Trace the job's kernel for this target, and return its results for all elements."""
    where = plan.refine_target(job, where)
    with jax.enable_x64(job.x64), jax.disable_jit(False), standard_promotion(), targeting(where):
        if not job.sharding:
            return _on_device(job, (None,) * len(job.shape), job.shape, operands)
        work, ranks = functools.partial(_on_device, job), job.batch_ranks(operands)
        return devices.on_each_device(work, job.sharding, job.shape, operands, ranks, job.leading)


def _on_device(job: Job, origin: Origin, shape: Shape, operands: Operands) -> PyTree:
    """Compute the block of this shape that starts at `origin`."""
    work = _workload(job, shape, operands)
    chosen = plan.choose_plan(job, target(), work)
    if chosen.layout is Layout.VMAP:
        return _under_vmap(job, origin, shape, operands)
    compute = functools.partial(_by_plan, chosen, job, origin, shape, operands)
    return on_one_thread(compute) if plan.takes_one_thread(job, target(), work) else compute()


def _by_plan(chosen: Plan, job: Job, origin: Origin, shape: Shape, operands: Operands) -> PyTree:
    layout, chunk_length = chosen
    if plan.stores_keys(job, target()):
        first, second = map(stored_keys, operands.key)
        operands = operands._replace(key=(first, second))
    if plan.needs_threads(job, target(), shape):
        operands = operands._replace(key=keep_threads(operands.key))
    block = Block.of(job, origin, shape, operands)
    if layout is Layout.FLATTENED:
        return _flattened(block)
    if layout is Layout.ACROSS_KEYS:
        return block.across_keys()
    if layout in (Layout.CHUNKS, Layout.INLINE_LOOP):
        return _in_chunks(block, chunk_length)
    return materialize(block.whole) if layout is Layout.STORED else block.whole()


def _workload(job: Job, shape: Shape, operands: Operands) -> Workload:
    def varies(x: Array, batch_axes: int) -> bool:
        return math.prod(x.shape[:batch_axes]) != 1

    def longest_row(arrays: Sequence[Array]) -> int:
        return max((size_bound(math.prod(x.shape[len(shape) :])) for x in arrays), default=1)

    common = [x for x in operands.parameters if not varies(x, len(shape))]
    own = [x for x in operands.parameters if varies(x, len(shape))]
    return Workload(
        shape=shape,
        varying_arrays=len(own) + sum(varies(x, job.vmap_axes) for x in operands.key),
        row_length=longest_row(own),
        shared_row_length=longest_row(common),
        has_mapped_tables=any(varies(x, job.vmap_axes) for x in jax.tree.leaves(operands.shared)),
    )


def _under_vmap(job: Job, origin: Origin, shape: Shape, operands: Operands) -> PyTree:
    inner = dataclasses.replace(job, shape=job.shape[1:], vmap_axes=job.vmap_axes - 1)
    axes = jax.tree.map(lambda x: None if x.shape[0] == 1 else 0, operands)
    operands = jax.tree.map(lambda x: x[0] if x.shape[0] == 1 else x, operands)
    work = functools.partial(_on_device, inner, origin[1:], shape[1:])
    return jax.vmap(work, (axes,), job.leading, axis_size=shape[0])(operands)


def _flattened(block: Block) -> PyTree:
    """Compute all elements as one row, padded so that the threads get equal shares."""
    spare = -block.count % EVEN_SHARES

    def flat(x: Array) -> Array:
        if x.shape == block.shape and not spare:
            return x.ravel()
        return materialize(lambda: jnp.pad(jnp.broadcast_to(x, block.shape).ravel(), (0, spare)))

    arrays = [flat(x) if x.ndim else x for x in block.arrays]
    row = materialize(lambda: block.row(jnp.zeros((), np.uint32), block.count + spare, arrays))
    return jax.tree.map(lambda x: x[: block.count].reshape(block.shape), row)


def _in_chunks(block: Block, longest: int) -> PyTree:
    """Fill the block with equal chunks of at most `longest` elements.

    The last chunk ends at the block's end, and so may overlap the one before it.
    """
    check_looped_size(block.shape)
    count, axis = block.count, block.job.leading
    chunks = -(-count // longest)
    length = min(-(-count // (chunks * LONGEST_LANE)) * LONGEST_LANE, longest)
    compute = jax.jit(lambda start: block.chunk(start, length))

    def fill(i: Array, result: PyTree) -> PyTree:
        start, last = i.astype(np.uint32) * length, np.uint32(count - length)
        if length >= LONGEST_LANE:
            start = minimum_by_sorting(start, last)
        elif count % length:
            start = jnp.minimum(start, last)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
        return jax.tree.map(put, result, compute(start))

    empty = zeros_like_output(compute, jnp.zeros((), np.uint32), axis=axis, length=count)
    return jax.tree.map(
        lambda x: x.reshape(x.shape[:axis] + block.shape + x.shape[axis + 1 :]),
        lax.fori_loop(0, chunks, fill, empty),
    )
