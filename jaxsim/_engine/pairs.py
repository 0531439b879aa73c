"""Laying elements out so that each hash is computed once, in vectors, and is not stored."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from .._bits import transforms, variate
from .._bits.stream import Steps, Stream
from .._bits.transforms import Bits
from .._math.target import target
from .._types import Array, PyTree
from .fusion import has_vector_lookups, unfused

#: Below this many values, laying them out in pairs costs more than the hashes it saves.
PAIRS_FROM = 1 << 9
_MOST_USES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Pairs(Stream):
    """A stream in which each row is two elements that share a hash."""

    @property
    def numbers(self) -> Bits:
        """Computed where they are used, and so that the compiler sees which of them are even."""
        if not (self.consecutive and len(self.shape) == 2):
            return super().numbers
        row, side = (lax.broadcasted_iota(np.uint32, self.shape, axis) for axis in (0, 1))
        return Bits(self.element.high, ((self.element.low >> 1) + row) * 2 + side)


def in_pairs(
    stream: Stream, function: Callable[..., PyTree], *arrays: Array, repeats: int = 1
) -> PyTree:
    """function(stream, *arrays), laid out so that the CPU compiler sees a pair share its hash.

    The function is elementwise, and may put an axis of length `repeats` first. Each array is a
    scalar, or has the stream's shape.
    """
    is_plain = stream.consecutive and not any(map(np.ndim, jax.tree.leaves(stream)))
    if not (target().cpu and is_plain) or isinstance(stream, _Pairs):
        return function(stream, *arrays)
    count = math.prod(stream.shape)
    if not stream.even:
        if arrays or len(stream.shape) < 2 or count < PAIRS_FROM:
            return function(stream, *arrays)
        # No pairs, but at least one long row, for a hash that would be fused into short ones.
        flat = unfused(lambda: function(stream.use(shape=(count,))))
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + stream.shape), flat)
    # Two threads that cannot have equal shares of the rows get a loop that is not vectorised.
    rows, odd = divmod(count + (-count % 4 if count >= PAIRS_FROM else 0), 2)
    if odd or count * repeats < PAIRS_FROM or (2 * rows > count and any(x.ndim for x in arrays)):
        return function(stream, *arrays)

    def on_rows() -> PyTree:
        pairs = stream.use(shape=(rows, 2))
        return function(
            _Pairs(**vars(pairs)), *(x.reshape(rows, 2) if x.ndim else x for x in arrays)
        )

    def restored(x: Array) -> Array:
        return x.reshape(*x.shape[:-2], -1)[..., :count].reshape(x.shape[:-2] + stream.shape)

    # Fused with the reshape, the loop would be one over elements.
    return jax.tree.map(restored, unfused(on_rows))


def words_at(steps: Steps, numbers: Array) -> Array:
    """One word for each of a vector of step numbers, and for each element."""

    def hashed(stream: Stream) -> Array:
        return variate.half(Steps(stream).at(numbers.reshape(-1, *[1] * len(stream.shape)))).high

    return unfused(lambda: in_pairs(steps.first.replay(), hashed, repeats=len(numbers)))


def stores_addresses(count: int) -> bool:
    """Whether places in a table take a pass of their own, because a lookup would slow the hash."""
    is_large = target().cpu and target().local and count >= PAIRS_FROM
    return is_large and not has_vector_lookups()


def address(stream: Stream, function: Callable[[Stream], PyTree]) -> PyTree:
    """function(stream), a place in a table."""
    if stores_addresses(math.prod(stream.shape)):
        return unfused(lambda: function(stream))
    return function(stream)


def address_bits(stream: Stream, whole: bool) -> Bits:
    """A whole hash or half of one, as an `address`."""
    if whole or not (isinstance(stream, _Pairs) and stores_addresses(math.prod(stream.shape))):
        return address(stream, Stream.words if whole else variate.half)
    own = address(stream, lambda stream: variate.half(stream).high)
    return transforms.borrowing(own, own[:, ::-1])


def for_each_use(stream: Stream, function: Callable[[Stream], PyTree]) -> Callable[[], PyTree]:
    """A getter of function(stream), to be called for each lookup or other use of it.

    XLA's GPU backend stores a value that feeds a lookup and anything else. Copies that it cannot
    tell are equal fuse into one kernel instead, in which LLVM merges them again.
    """
    if not target().accelerator:
        value = function(stream)
        return lambda: value
    high, low = stream.use().element
    zeros = iter(lax.optimization_barrier((np.uint32(0),) * _MOST_USES))
    return lambda: function(stream.replay(element=Bits(high, low + next(zeros))))
