"""Guide tables: most searches end at their first lookup (Chen and Asau, 1974)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import namespace, size_bound, standard_promotion
from .._backend.target import target
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.loops import iterate
from .._engine.pairs import in_pairs
from .._engine.retry import retry
from .._types import Array, Numbers
from .search import binary_search, draw_position, read_ends, stored_position
from .weights import less

_UNSETTLED = np.uint32(1 << 31)
#: Picking out the unsettled elements pays from this many draws on, and from an eighth of the
#: outcomes, since a large table has few buckets for each.
_RETRIED_FROM = 1 << 16


class _Layout(NamedTuple):
    """A guide is 2^buckets words, one for each equal slice of probability, and one to end it.

    From the lowest bit, a word holds the first outcome in its bucket; a flag if more than one
    other begins there; and the leading bits of the place where the next begins. The top bit is 0.

    A draw subtracts its own place, shifted to the same bits, which leaves the lower fields as they
    are. The result is negative if the draw is past the boundary, so its sign bit is the step to
    the next outcome; and its place field is 0 if the leading bits tie and cannot tell.
    """

    outcome: int
    buckets: int
    place: int

    @staticmethod
    def of(count: int) -> "_Layout":
        """16 buckets for each outcome while that fits a cache, and at least 2."""
        outcome = (count - 1).bit_length()
        buckets = min(max(min(outcome + 4, 21), outcome + 1), 30)
        return _Layout(outcome, buckets, min(30 - outcome, 31 - buckets))

    def split(self, high: Numbers) -> tuple[Numbers, Numbers]:
        """The bucket of a position, and its place there, from its high word."""
        below = 31 - self.buckets
        return high >> below, (high >> (below - self.place)) & ((1 << self.place) - 1)


@standard_promotion()
def build_guide(ends: U64) -> Numbers:
    xp, count = namespace(ends.high), ends.high.size
    layout = _Layout.of(count)
    bucket, place = layout.split(ends.high)
    inside = (ends.high != bucket << 31 - layout.buckets) | (ends.low != 0)
    # The first outcome in a bucket is the number of those that end by the bucket's start.
    size, ceiling = (1 << layout.buckets) + 1, (bucket + inside)[:-1]
    whole = np.uint32((1 << layout.place) - 1 << layout.outcome + 1)
    # For each outcome, the word of a bucket in which it is the first and ends.
    crowded = xp.append(inside[1:] & (bucket[1:] == bucket[:-1]), False)
    ending = (place << 1 | crowded) << layout.outcome | xp.arange(count, dtype=np.uint32)
    if xp is jnp:
        first = jnp.cumsum(jnp.zeros(size, np.uint32).at[ceiling].add(np.uint32(1)))
        ends_here = bucket[first] == jnp.arange(size, dtype=np.uint32)
        return jnp.where(ends_here, ending[first], first | whole)
    # The host pays for each pass over the buckets, so it writes the endings where they belong.
    # The others go to a spare word.
    guide = np.zeros(size + 1, np.uint32)
    guide[0] = whole
    np.add.at(guide, ceiling.astype(np.intp), np.uint32(1))
    np.cumsum(guide, out=guide)
    is_unused = np.append(False, ceiling > bucket[1:]) | np.append(~inside[:-1], False)
    guide[np.maximum(bucket, is_unused * np.uint32(size)).astype(np.intp)] = ending
    return guide[:size]


def guided_search(stream: Stream, ends: U64, guide: Array) -> Array:
    """Read the answer from the guide, and search only for the few elements that it leaves open."""
    layout = _Layout.of(ends.high.size)
    flag = np.uint32(1 << layout.outcome)

    def by_guide(stream: Stream) -> Array:
        bucket, place = layout.split(draw(stream).high)
        margin = take(guide, bucket) - (place << layout.outcome + 1)
        unsure = ((margin & flag) != 0) | (margin >> layout.outcome + 1 == 0)
        return jnp.where(unsure, _UNSETTLED, (margin & (flag - 1)) + (margin >> 31))

    def draw(stream: Stream) -> U64:
        return draw_position(stream, ends.high.size)

    def in_bucket(position: U64) -> Array:
        """A binary search whose whole state is one word: the least outcome left, and a flag."""

        def bounds() -> list[Array]:
            bucket, _ = layout.split(position.high)
            return [take(guide, bucket + k) & (flag - 1) for k in (0, 1)]

        def settle_bit(t: Array, found: Array) -> Array:
            first, last = bounds()
            step = _UNSETTLED >> lax.clz(last - first) >> t
            further = jnp.minimum((found & (flag - 1)) + step, last)
            beyond = ~less(position, read_ends(ends, jnp.maximum(further, 1) - 1))
            found = jnp.where(beyond, further, found & (flag - 1))
            return jnp.where(step > 1, found | _UNSETTLED, found)

        return iterate(settle_bit, bounds()[0] | _UNSETTLED, lambda i: i >= _UNSETTLED, 32)

    def search(stream: Stream, squeeze: bool = False) -> Array:
        return in_pairs(stream, by_guide, looks_up=True) if squeeze else in_bucket(draw(stream))

    if target().branch_free:
        return binary_search(ends, draw(stream))
    if not target().cpu:  # A pass over all elements costs less than the kernels that pick a few.
        return in_bucket(draw(stream))
    if size_bound(math.prod(stream.shape)) < max(_RETRIED_FROM, ends.high.size // 8):
        return in_bucket(stored_position(stream, ends.high.size))
    return retry(
        search, stream, has_squeeze=True, is_pending=lambda i: i == _UNSETTLED, max_attempts=1
    )
