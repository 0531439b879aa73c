"""Drawing from a row of logits on an accelerator, in one pass over its weights and with no loop.

The masses of `masses.py` take seven dependent reductions of the row, and a running sum takes
several kernels more. But the weights of logits have a known scale, since the largest is 1. So here
each is a whole number of units of 2^-62, and their sums are held exactly, in two words. A long row
is cut into about as many blocks as each has weights. The search finds the block and then the
outcome, and either step takes few running sums.

This resolves probabilities at least as finely as the masses do. The two pick different outcomes
with a probability below count^2 2^-58, which is far less often than the last digit of an
accelerator's exponential changes the outcome.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import size_bound, varying_like
from .._backend.workarounds import high_product
from .._types import Array
from .masses import LOW_WORD, in_units

_ZERO = np.uint64(0)
#: A short row is searched in one fusion. In units of 2^-59, and just below 1, its sums fit a word.
_MOST_UNROLLED, _LARGEST_SHORT = 32, np.uint64(2**59 - 1)
#: Up to so many additions, running sums are quicker by one reduction than by a scan's kernels.
_MOST_ADDITIONS = 1 << 23


class _Sum(NamedTuple):
    """The number high 2^32 + low. Both are uint64, so adding them up needs no carries."""

    high: Array
    low: Array

    @staticmethod
    def of(units: Array) -> "_Sum":
        return _Sum(units >> 32, units & LOW_WORD)

    def plus(self, other: "_Sum") -> "_Sum":
        return _Sum(self.high + other.high, self.low + other.low)

    def carried(self) -> "_Sum":
        return _Sum(self.high + (self.low >> 32), self.low & LOW_WORD)

    def is_at_most(self, other: "_Sum") -> Array:
        """Compare two sums that are both `carried`."""
        return self.high < other.high + (self.low <= other.low)

    def share(self, position: Array) -> "_Sum":
        """Return this carried sum times position / 2^63, rounded down."""
        (high, low), fraction = self, position << 1
        middle = (fraction * high >> 32) + high_product(fraction, low)
        return _Sum(high_product(fraction, high), middle)


def search_by_blocks(logits: Array, weights: Array, position: Array) -> tuple[Array, Array]:
    """Return the outcome at `position`, out of 2^63, and whether its row of logits is valid.

    The weights are the exponentials of the logits, over the largest of them. The rows broadcast
    against the positions, and this needs x64.
    """
    count = weights.shape[-1]
    if count <= _MOST_UNROLLED:
        # Cut into columns any sooner, the weights would be computed in a pass of their own.
        terms = jnp.unstack(lax.min(in_units(weights) >> 3, _LARGEST_SHORT), axis=-1)
        # A test of the weights would have XLA store them. Not every maximum passes a NaN on.
        is_valid = (logits.max(-1) > -np.inf) & ~jnp.isnan(logits).any(-1)
        ends = [*itertools.accumulate(terms)]
        level = high_product(position << 1, ends[-1])
        outcome = functools.reduce(lax.add, ((x <= level).astype(np.uint32) for x in ends))
        return outcome, is_valid

    weights, length = lax.broadcast_to_rank(weights, position.ndim + 1), math.isqrt(count)

    def in_blocks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0)] * position.ndim + [(0, -count % length)])
        return padded.reshape(*x.shape[:-1], -1, length)

    def at(x: Array, index: Array) -> Array:
        return jnp.take_along_axis(x, index, -1, mode="fill", fill_value=0)

    # The sums of floats serve only to show a NaN, at the cost of no further kernel.
    sums, floats = _row_sums((_Sum.of(in_blocks(in_units(weights))), in_blocks(weights)))
    running, floats = _running_sums(sums, floats)
    running = running.carried()
    level = jax.tree.map(lambda x: x[..., -1:], running).share(position[..., None]).carried()
    block = running.is_at_most(level).sum(-1, np.uint32, keepdims=True)

    earlier = jnp.maximum(block, 1) - 1
    before = jax.tree.map(lambda x: jnp.where(block > 0, at(x, earlier), _ZERO), running)
    places = block * np.uint32(length) + lax.iota(np.uint32, length)
    within = _running_sums(_Sum.of(in_units(at(weights, places))))[0].plus(before).carried()
    outcome = places[..., 0] + within.is_at_most(level).sum(-1, np.uint32)
    return outcome, ~jnp.isnan(floats[..., 0])


def _running_sums(terms: _Sum, floats: Array | None = None) -> tuple[_Sum, Any]:
    """Return the running sums of each row, and a column or more with the sums of the floats."""
    length = terms.high.shape[-1]
    if size_bound(terms.high.size) * length > _MOST_ADDITIONS:
        total = None if floats is None else floats.sum(-1, keepdims=True)
        return _Sum(*jnp.cumsum(jnp.stack(terms), -1)), total
    is_included = jnp.tri(length, dtype=bool)
    squares = jax.tree.map(lambda x: jnp.where(is_included, x[..., None, :], _ZERO), terms)
    return _row_sums((squares, None if floats is None else floats[..., None, :]))


def _row_sums(tree: Any) -> Any:
    """Sum the last axes of several arrays, broadcast together, in one reduction."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = varying_like([*jnp.broadcast_arrays(*leaves)])
    zeros = [x.dtype.type(0) for x in arrays]
    sums = lax.reduce(arrays, zeros, lambda a, b: [*map(lax.add, a, b)], [arrays[0].ndim - 1])
    return jax.tree.unflatten(structure, sums)
