"""The random stream: every bit is Threefry(key; element number, draw number).

The 64-bit counter holds 24 bits of draw number and 40 bits of element number, so an element's
bits depend on nothing but the key and its own position.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import variates
from .elementary import high_product
from .fusion import has_vector_lookups, unfused
from .threefry import threefry
from .types import Array, ArrayLike, DType, PyTree, Shape
from .variates import Bits

ELEMENT_BITS, DRAW_BITS = 40, 24
_HIGH_BITS = ELEMENT_BITS - 32
_ZERO = np.uint32(0)
_GOLDEN = np.uint32(0x9E3779B9)
#: Below this many values, laying them out in pairs costs more than the hashes it saves.
_PAIRS_FROM = 1 << 9


def key_words(key: Array) -> tuple[Array, Array]:
    """The two words that key the stream, from one typed key of any implementation."""
    jax.random.bits(key)  # Dead code, by which jax.debug_key_reuse sees the key consumed.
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


def multiply_add(start: Bits, x: ArrayLike, factor: int, wide: bool) -> Bits:
    """start + x * factor for a uint32 x: in 64 bits if `wide`, else in the low word alone."""
    high, low = (np.uint32(word) for word in divmod(factor, 1 << 32))
    total = start.low + x * low
    if not wide:
        return Bits(start.high, total)
    carry = (total < start.low).astype(np.uint32)
    return Bits(start.high + x * high + high_product(x, low) + carry, total)


def borrowing(own: Array, other: Array) -> Bits:
    """The bits for one of two variates that have only two words between them.

    Each leads with its own word and continues with the other's, scrambled. Either alone has 64
    uniform bits, and the two are independent in their leading 32.
    """
    return Bits(own, other * _GOLDEN)


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """The random numbers of an array of elements.

    A stream is used once: take one variate from it, or divide it with `split` or `branch`.
    Its arrays are scalars or have the rank of `shape`.
    """

    k0: Array
    k1: Array
    #: The number of each element; or, if they are `consecutive`, of the first.
    element: Bits
    draw: ArrayLike
    #: This stream owns the draw numbers draw, draw + stride, draw + 2 stride, ...
    stride: int = dataclasses.field(metadata=_STATIC)
    #: Element numbers are below this.
    size: int = dataclasses.field(metadata=_STATIC)
    shape: Shape = dataclasses.field(metadata=_STATIC)
    #: The float type of the arithmetic.
    dtype: DType = dataclasses.field(metadata=_STATIC)
    #: Whether the elements are known to lie on one device, and so may be regrouped.
    local: bool = dataclasses.field(metadata=_STATIC)
    #: Whether the element numbers count up by one in row-major order, within the low word.
    consecutive: bool = dataclasses.field(metadata=_STATIC)
    #: Whether they are known to count up from an even number.
    even: bool = dataclasses.field(metadata=_STATIC)

    def numbered(self, element: Bits, shape: Shape) -> "Stream":
        """The same draws of other elements."""
        return dataclasses.replace(self, element=element, shape=shape, consecutive=False)

    @property
    def _is_in_pairs(self) -> bool:
        """Whether each row is two elements that share a hash."""
        return self.consecutive and self.even and self.shape[1:] == (2,)

    @property
    def numbers(self) -> Bits:
        """The number of each element."""
        high, low = self.element
        if self._is_in_pairs:  # Written so that the compiler sees which numbers are even.
            row, side = (lax.broadcasted_iota(np.uint32, self.shape, axis) for axis in (0, 1))
            return Bits(high, ((low >> 1) + row) * 2 + side)
        for axis, stride in enumerate(row_major(self.shape) if self.consecutive else ()):
            low = low + lax.broadcasted_iota(np.uint32, self.shape, axis) * np.uint32(stride)
        return Bits(high, low)

    def branch(self, i: ArrayLike, of: int) -> "Stream":
        """The i-th of `of` independent streams; i may be traced, and differ between elements."""
        assert self.stride * of <= 1 << DRAW_BITS, "the sampler has run out of draw numbers"
        step = np.uint32(i) if isinstance(i, int) else i.astype(np.uint32)
        draw = self.draw + step * np.uint32(self.stride)
        return dataclasses.replace(self, draw=draw, stride=self.stride * of)

    def split(self, count: int = 2) -> Sequence["Stream"]:
        return [self.branch(i, count) for i in range(count)]

    def expand(self, length: int) -> "Stream":
        """A stream with a new last axis: element i becomes elements i length + j."""
        shape, size = (*self.shape, length), self.size * length
        new = self.numbered(self.numbers, shape)
        new = jax.tree.map(lambda x: x[..., None] if np.ndim(x) else x, new)
        if self.consecutive and size < 1 << 32:
            first = self.element._replace(low=self.element.low * np.uint32(length))
            return dataclasses.replace(new, element=first, size=size, consecutive=True)
        last = lax.broadcasted_iota(np.uint32, shape, len(self.shape))
        start = Bits(new.element.high * np.uint32(length), last)
        element = multiply_add(start, new.element.low, length, size > 1 << 32)
        return dataclasses.replace(new, element=element, size=size)

    def sequence(self) -> "Stream":
        """A new key, from which `at` makes 2^32 streams: more than draw numbers can count."""
        zero = jnp.zeros((), np.uint32)
        k0, k1 = threefry(self.k0, self.k1, self.draw << np.uint32(_HIGH_BITS), zero)
        return dataclasses.replace(self, k0=k0, k1=k1, draw=_ZERO, stride=1)

    def at(self, step: ArrayLike) -> "Stream":
        """One stream of a `sequence`. Axes of `step` beyond the stream's own come first."""
        step = jnp.asarray(step).astype(np.uint32)  # Threefry allows keys that count.
        shape = jnp.broadcast_shapes(step.shape, self.shape)
        new = self if shape == self.shape else self.numbered(self.numbers, shape)
        new = jax.tree.map(lambda x: lax.broadcast_to_rank(x, len(shape)) if np.ndim(x) else x, new)
        return dataclasses.replace(new, k1=new.k1 + step)

    def words(self) -> Bits:
        """One whole hash for each element."""
        high, low = self.numbers
        x0, x1 = threefry(self.k0, self.k1, high + (self.draw << np.uint32(_HIGH_BITS)), low)
        return Bits(jnp.broadcast_to(x0, self.shape), jnp.broadcast_to(x1, self.shape))

    def keys(self) -> Array:
        """A typed Threefry key for each element, for code that samples by itself."""
        return jax.random.wrap_key_data(jnp.stack(self.words(), -1), impl="threefry2x32")

    def paired(self) -> tuple["Stream", Array]:
        """The stream that elements 2i and 2i + 1 share, and which of the two each one is."""
        high, low = self.numbers
        return self.numbered(Bits(high >> 1, (low >> 1) | (high << 31)), self.shape), low & 1

    def in_pairs(self, function: Callable[["Stream"], Array], repeats: int = 1) -> Array:
        """function(self), laid out so that the CPU compiler sees that a pair shares its hash.

        The function is elementwise, and may put an axis of length `repeats` first.
        """
        count, arrays = math.prod(self.shape), any(map(np.ndim, jax.tree.leaves(self)))
        # Two threads that cannot have equal shares of the rows get a loop that is not vectorised.
        rows, odd = divmod(count + (-count % 4 if count >= _PAIRS_FROM else 0), 2)
        if arrays or not (self.consecutive and self.even) or odd or count * repeats < _PAIRS_FROM:
            return function(self)

        def from_pairs() -> Array:
            # Fused with the reshape, the loop would be one over elements.
            x = unfused(lambda: function(dataclasses.replace(self, shape=(rows, 2))))
            return x.reshape(*x.shape[:-2], -1)[..., :count].reshape(x.shape[:-2] + self.shape)

        return lax.platform_dependent(cpu=from_pairs, default=lambda: function(self))

    def half(self) -> Bits:
        """64 bits for half the price of a hash: two neighbouring elements share one."""
        pair, side = self.paired()
        x0, x1 = pair.words()
        return borrowing(jnp.where(side == 0, x0, x1), jnp.where(side == 0, x1, x0))

    @property
    def _stores_addresses(self) -> bool:
        return self.local and math.prod(self.shape) >= _PAIRS_FROM and not has_vector_lookups()

    def address(self, function: Callable[[], PyTree]) -> PyTree:
        """function(), a place in a table: in a pass of its own, where the lookup would slow it."""
        return unfused(function) if self._stores_addresses else function()

    def address_bits(self, whole: bool) -> Bits:
        """`words` if `whole`, else `half`, as an `address`."""
        if whole or not (self._stores_addresses and self._is_in_pairs):
            return self.address(self.words if whole else self.half)
        own = self.address(lambda: self.half().high)
        return borrowing(own, own[:, ::-1])

    def words_at(self, steps: Array) -> Array:
        """One word for each of a vector of steps of a `sequence`, and for each element."""

        def hashed(stream: Stream) -> Array:
            return stream.at(steps.reshape(-1, *[1] * len(stream.shape))).half().high

        return unfused(lambda: self.in_pairs(hashed, len(steps)))

    def bits(self) -> Bits:
        """The bits for one variate: half a hash in float32, a whole one in float64."""
        return self.words() if self.dtype == np.float64 else self.half()

    def two_bits(self) -> tuple[Bits, Bits]:
        """The bits for two variates: one hash in float32, shared; else two."""
        if self.dtype == np.float64:
            first, second = self.split()
            return first.words(), second.words()
        x0, x1 = self.words()
        return borrowing(x0, x1), borrowing(x1, x0)

    def uniform(self) -> Array:
        return variates.uniform(self.bits(), self.dtype)

    def uniforms(self) -> tuple[Array, Array]:
        first, second = self.two_bits()
        return variates.uniform(first, self.dtype), variates.uniform(second, self.dtype)

    def normal_and_uniform(self) -> tuple[Array, Array]:
        """A candidate and the level to test it at."""
        first, second = self.two_bits()
        return variates.normal(first, self.dtype), variates.uniform(second, self.dtype)

    def tail(self) -> tuple[Array, Array]:
        return variates.tail(self.bits(), self.dtype)

    def exponential(self) -> Array:
        return variates.exponential(self.bits(), self.dtype)

    def normal(self) -> Array:
        """Each pair of elements shares out the two normals of one hash."""
        pair, side = self.paired()
        return variates.box_muller(*pair.two_bits(), [side], self.dtype)[0]

    def normals_and_uniform(self) -> tuple[list[Array], Array, Array]:
        """Two normals, a uniform, and a bound on it from above that costs no further hash.

        The uniform leads with a byte that the normals' angle has no room for in a float.
        """
        first, second = self.split()
        (radius, (high, low)), rest = first.two_bits(), second.words()
        spare = high if self.dtype == np.float32 else low
        middle = (spare >> 8 << 8) | 0x80
        angle = Bits(middle, 0 * low) if self.dtype == np.float32 else Bits(high, middle)
        u = variates.uniform(Bits((spare << 24) | (rest.high >> 8), rest.low), self.dtype)
        bound = ((spare & 0xFF) + 1).astype(self.dtype) / 256
        return variates.box_muller(radius, angle, [0, 1], self.dtype), u, bound

    def bernoulli(self, p: Array) -> Array:
        return variates.below(self.half(), p)

    def signed(self, x: Array) -> Array:
        """x with a random sign."""
        return jnp.where(self.half().high >> 31 == 1, x, -x)


def new_stream(
    key: tuple[Array, Array],
    offsets: Sequence[tuple[ArrayLike, int]],
    shape: Shape,
    *,
    size: int,
    dtype: DType,
    local: bool,
    consecutive: bool = False,
    even: bool = False,
) -> Stream:
    """The stream whose `element` is the sum of coordinate * stride over `offsets`."""
    zero = jnp.zeros((), np.uint32)
    element = Bits(zero, zero)
    for coordinate, stride in offsets:
        element = multiply_add(element, coordinate, stride, size > 1 << 32)
    return Stream(*key, element, _ZERO, 1, size, shape, dtype, local, consecutive, even)


def row_major(shape: Shape) -> Shape:
    """The strides of an array of this shape."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
