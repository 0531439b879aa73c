"""The counter: every bit is Threefry(key; element number, draw number).

The 64-bit counter holds 24 bits of draw number and 40 bits of element number, so an element's
bits depend on nothing but the key and its own position.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.shapes import ELEMENT_BITS
from .._backend.modes import is_symbolic, size_bound
from .._backend.workarounds import high_product
from .._types import Array, Numbers, Shape
from .threefry import threefry
from .transforms import U64

DRAW_BITS = 64 - ELEMENT_BITS
#: The counter's high word is the draw number, followed by this many bits of the element number.
_HIGH_BITS = ELEMENT_BITS - 32
_ZERO = np.uint32(0)
_STATIC = {"static": True}
#: Bound now, because a user may replace `jax.random.bits` with ours.
_jax_bits = jax.random.bits


def key_words(key: Array) -> tuple[Array, Array]:
    """The two words that key the stream, from one typed key of any implementation."""
    _jax_bits(key)  # Dead code, by which jax.debug_key_reuse sees the key consumed.
    # Other implementations are absorbed from their data and not asked for bits, because under
    # vmap the rbg generators make all bits from the first key.
    words = list(jax.random.key_data(key).ravel())
    words += [jnp.zeros_like(words[0])] * (len(words) % 2)
    k0, k1 = words[:2]
    for x0, x1 in zip(words[2::2], words[3::2], strict=True):
        k0, k1 = threefry(k0, k1, x0, x1)
    return k0, k1


def threefry_key(key: Array) -> Array:
    """The stream's key as a typed key, to derive keys from for the user's samplers."""
    return jax.random.wrap_key_data(jnp.stack(key_words(key)), impl="threefry2x32")


def threefry_type(key: Array) -> Any:
    """The abstract value of `threefry_key(key)`, which consumes no key."""
    return jax.typeof(key).update(dtype=jax.random.key_dtype("threefry2x32"))


def row_major(shape: Shape) -> Shape:
    """The strides of an array of this shape."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def multiply_add(start: U64, x: Numbers, factor: int, wide: bool) -> U64:
    """start + x * factor for a uint32 x: in 64 bits if `wide`, else in the low word alone."""
    low: Numbers
    if is_symbolic(factor):
        high, low = _ZERO, jnp.asarray(factor).astype(np.uint32)
    else:
        high, low = (np.uint32(word) for word in divmod(factor, 1 << 32))
    total = start.low + x * low
    if not wide:
        return U64(start.high, total)
    carry = (total < start.low).astype(np.uint32)
    return U64(start.high + x * high + high_product(x, low) + carry, total)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """The counters of an array of elements. Its arrays are scalars or have the rank of `shape`.

    A stream is consumed once: hash it, or divide it. A second use fails while it is traced.
    """

    k0: Array
    k1: Array
    #: The number of each element; or, if they are `consecutive`, of the first.
    element: U64
    #: Which of an element's hashes comes next.
    draw: Numbers
    #: This stream owns the draw numbers draw, draw + stride, draw + 2 stride, ...
    stride: int = dataclasses.field(metadata=_STATIC)
    #: Element numbers are below this.
    size: int = dataclasses.field(metadata=_STATIC)
    shape: Shape = dataclasses.field(metadata=_STATIC)
    #: The float type of its variates, which decides how many bits each one takes.
    dtype: np.dtype = dataclasses.field(metadata=_STATIC)
    #: Whether the element numbers count up by one in row-major order, within the low word.
    consecutive: bool = dataclasses.field(metadata=_STATIC)
    #: Whether they are known to count up from an even number.
    even: bool = dataclasses.field(metadata=_STATIC)

    def replay(self, **changes: Any) -> "Stream":
        """Return the same counters, unconsumed, for code that means to repeat a draw."""
        return dataclasses.replace(self, **changes)

    def consume(self, **changes: Any) -> "Stream":
        """Use this stream up, and return a new one with the same counters and these changes."""
        # The flag is no field, so that it is not part of the pytree. A copy starts unused.
        if vars(self).get("_is_consumed"):
            raise RuntimeError("This stream was consumed before. Split it, or replay it.")
        vars(self)["_is_consumed"] = True
        return self.replay(**changes)

    def numbered(self, element: U64, shape: Shape) -> "Stream":
        """Return a stream of the same draw numbers for other elements."""
        return self.consume(element=element, shape=shape, consecutive=False)

    @property
    def numbers(self) -> U64:
        """The number of each element."""
        high, low = self.element
        for axis, stride in enumerate(row_major(self.shape) if self.consecutive else ()):
            low = low + lax.broadcasted_iota(np.uint32, self.shape, axis) * np.uint32(stride)
        return U64(high, low)

    def branches(self, count: int) -> Callable[[Numbers], "Stream"]:
        """Return a function from i to the i-th of `count` independent streams.

        Unlike the index into `split`, i may be traced, and may differ between elements.
        """
        if self.stride * count > 1 << DRAW_BITS:
            raise RuntimeError("The sampler has run out of draw numbers. Use Stream.sequence.")
        trunk = self.consume(stride=self.stride * count)

        def branch(i: Numbers) -> Stream:
            step = np.uint32(i) if isinstance(i, int) else i.astype(np.uint32)
            return trunk.replay(draw=self.draw + step * np.uint32(self.stride))

        return branch

    def split(self, count: int = 2) -> Sequence["Stream"]:
        """Divide the draw numbers among `count` independent streams."""
        return [*map(self.branches(count), range(count))]

    def expand(self, length: int) -> "Stream":
        """A stream with a new last axis: element i becomes elements i length + j."""
        shape, size = (*self.shape, length), self.size * size_bound(length)
        new = self.numbered(self.numbers, shape)
        new = jax.tree.map(lambda x: x[..., None] if np.ndim(x) else x, new)
        if self.consecutive and size < 1 << 32:
            first = self.element._replace(low=self.element.low * np.uint32(length))
            return new.consume(element=first, size=size, consecutive=True)
        last = lax.broadcasted_iota(np.uint32, shape, len(self.shape))
        start = U64(new.element.high * jnp.asarray(length).astype(np.uint32), last)
        return new.consume(
            element=multiply_add(start, new.element.low, length, size > 1 << 32), size=size
        )

    def sequence(self) -> "Steps":
        """Return 2^32 independent streams, which is more than draw numbers can count."""
        zero = jnp.zeros((), np.uint32)
        k0, k1 = threefry(self.k0, self.k1, self.draw << np.uint32(_HIGH_BITS), zero)
        return Steps(self.consume(k0=k0, k1=k1, draw=_ZERO, stride=1))

    def paired(self) -> tuple["Stream", Array]:
        """The stream that elements 2i and 2i + 1 share, and which of the two each one is."""
        high, low = self.numbers
        return self.numbered(U64(high >> 1, (low >> 1) | (high << 31)), self.shape), low & 1

    def words(self) -> U64:
        """One whole hash for each element."""
        high, low = self.consume().numbers
        x0, x1 = threefry(self.k0, self.k1, high + (self.draw << np.uint32(_HIGH_BITS)), low)
        return U64(jnp.broadcast_to(x0, self.shape), jnp.broadcast_to(x1, self.shape))

    def keys(self) -> Array:
        """A typed Threefry key for each element, for code that samples by itself."""
        return jax.random.wrap_key_data(jnp.stack(self.words(), -1), impl="threefry2x32")


class Steps(NamedTuple):
    """A stream for each step of a long loop."""

    first: Stream

    def at(self, step: Numbers) -> Stream:
        """Return the stream of a step. Axes of `step` beyond the stream's own come first."""
        step, new = jnp.asarray(step).astype(np.uint32), self.first.replay()
        shape = jnp.broadcast_shapes(step.shape, new.shape)
        new = new if shape == new.shape else new.numbered(new.numbers, shape)
        new = jax.tree.map(lambda x: lax.broadcast_to_rank(x, len(shape)) if np.ndim(x) else x, new)
        # Consecutive keys give independent streams: Salmon and others (2011) tested keys that
        # count, as well as counters.
        return new.consume(k1=new.k1 + step)


def new_stream(
    key: tuple[Array, Array],
    offsets: Sequence[tuple[Numbers, int]],
    shape: Shape,
    *,
    size: int,
    dtype: np.dtype,
    consecutive: bool = False,
    even: bool = False,
) -> Stream:
    """The stream whose `element` is the sum of coordinate * stride over `offsets`."""
    zero = jnp.zeros((), np.uint32)
    element = U64(zero, zero)
    for coordinate, stride in offsets:
        element = multiply_add(element, coordinate, stride, size > 1 << 32)
    return Stream(*key, element, _ZERO, 1, size, shape, dtype, consecutive, even)
