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
from .._math.exact import high_product
from .._math.modes import is_symbolic, most
from .._types import Array, Numbers, Shape
from .threefry import threefry
from .transforms import Bits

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


def row_major(shape: Shape) -> Shape:
    """The strides of an array of this shape."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def multiply_add(start: Bits, x: Numbers, factor: int, wide: bool) -> Bits:
    """start + x * factor for a uint32 x: in 64 bits if `wide`, else in the low word alone."""
    low: Numbers
    if is_symbolic(factor):
        high, low = _ZERO, jnp.asarray(factor).astype(np.uint32)
    else:
        high, low = (np.uint32(word) for word in divmod(factor, 1 << 32))
    total = start.low + x * low
    if not wide:
        return Bits(start.high, total)
    carry = (total < start.low).astype(np.uint32)
    return Bits(start.high + x * high + high_product(x, low) + carry, total)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """The counters of an array of elements. Its arrays are scalars or have the rank of `shape`.

    A stream is used once: hash it, or divide it. A second use fails while it is traced.
    """

    k0: Array
    k1: Array
    #: The number of each element; or, if they are `consecutive`, of the first.
    element: Bits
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
        """The same counters, unused: for code that means to compute the same draw again."""
        return dataclasses.replace(self, **changes)

    def use(self, **changes: Any) -> "Stream":
        """Hand the counters over to a new stream."""
        assert "used" not in vars(self), "this stream was used before: split it"
        vars(self)["used"] = True
        return self.replay(**changes)

    def numbered(self, element: Bits, shape: Shape) -> "Stream":
        """The same draws of other elements."""
        return self.use(element=element, shape=shape, consecutive=False)

    @property
    def numbers(self) -> Bits:
        """The number of each element."""
        high, low = self.element
        for axis, stride in enumerate(row_major(self.shape) if self.consecutive else ()):
            low = low + lax.broadcasted_iota(np.uint32, self.shape, axis) * np.uint32(stride)
        return Bits(high, low)

    def branches(self, count: int) -> Callable[[Numbers], "Stream"]:
        """i -> the i-th of `count` independent streams; i may differ between elements."""
        assert self.stride * count <= 1 << DRAW_BITS, "the sampler has run out of draw numbers"
        trunk = self.use(stride=self.stride * count)

        def branch(i: Numbers) -> Stream:
            step = np.uint32(i) if isinstance(i, int) else i.astype(np.uint32)
            return trunk.replay(draw=self.draw + step * np.uint32(self.stride))

        return branch

    def split(self, count: int = 2) -> Sequence["Stream"]:
        return [*map(self.branches(count), range(count))]

    def expand(self, length: int) -> "Stream":
        """A stream with a new last axis: element i becomes elements i length + j."""
        shape, size = (*self.shape, length), self.size * most(length)
        new = self.numbered(self.numbers, shape)
        new = jax.tree.map(lambda x: x[..., None] if np.ndim(x) else x, new)
        if self.consecutive and size < 1 << 32:
            first = self.element._replace(low=self.element.low * np.uint32(length))
            return new.use(element=first, size=size, consecutive=True)
        last = lax.broadcasted_iota(np.uint32, shape, len(self.shape))
        start = Bits(new.element.high * jnp.asarray(length).astype(np.uint32), last)
        return new.use(
            element=multiply_add(start, new.element.low, length, size > 1 << 32), size=size
        )

    def sequence(self) -> "Steps":
        """2^32 streams, which are more than draw numbers can count, from a new key."""
        zero = jnp.zeros((), np.uint32)
        k0, k1 = threefry(self.k0, self.k1, self.draw << np.uint32(_HIGH_BITS), zero)
        return Steps(self.use(k0=k0, k1=k1, draw=_ZERO, stride=1))

    def paired(self) -> tuple["Stream", Array]:
        """The stream that elements 2i and 2i + 1 share, and which of the two each one is."""
        high, low = self.numbers
        return self.numbered(Bits(high >> 1, (low >> 1) | (high << 31)), self.shape), low & 1

    def words(self) -> Bits:
        """One whole hash for each element."""
        high, low = self.use().numbers
        x0, x1 = threefry(self.k0, self.k1, high + (self.draw << np.uint32(_HIGH_BITS)), low)
        return Bits(jnp.broadcast_to(x0, self.shape), jnp.broadcast_to(x1, self.shape))

    def keys(self) -> Array:
        """A typed Threefry key for each element, for code that samples by itself."""
        return jax.random.wrap_key_data(jnp.stack(self.words(), -1), impl="threefry2x32")


class Steps(NamedTuple):
    """A stream for each step of a long loop."""

    first: Stream

    def at(self, step: Numbers) -> Stream:
        """Axes of `step` beyond the stream's own come first."""
        step, new = jnp.asarray(step).astype(np.uint32), self.first.replay()
        shape = jnp.broadcast_shapes(step.shape, new.shape)
        new = new if shape == new.shape else new.numbered(new.numbers, shape)
        new = jax.tree.map(lambda x: lax.broadcast_to_rank(x, len(shape)) if np.ndim(x) else x, new)
        return new.use(k1=new.k1 + step)  # Threefry allows keys that count.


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
    element = Bits(zero, zero)
    for coordinate, stride in offsets:
        element = multiply_add(element, coordinate, stride, size > 1 << 32)
    return Stream(*key, element, _ZERO, 1, size, shape, dtype, consecutive, even)
