"""Laying elements out so that two neighbours compute the hash that they share only once."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.target import target
from .._backend.workarounds import loop_variant_zero, materialize, on_one_thread
from .._bits import transforms, variate
from .._bits.stream import Steps, Stream
from .._bits.transforms import U64
from .._types import Array, PyTree, Shape
from .packing import doubled, in_halves
from .plan import PAIRS_FROM, Packing, choose_packing, is_too_short_for_threads

#: Two threads get equal shares of the rows, and so a vectorised loop, at a multiple of this count.
_EVEN_ROWS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pairs(Stream):
    """A stream in which each row is two elements that share a hash."""

    @property
    def numbers(self) -> U64:
        """The element numbers, in a form in which the compiler sees which of them are even."""
        if not (self.consecutive and len(self.shape) == 2):
            return super().numbers
        row, side = (lax.broadcasted_iota(np.uint32, self.shape, axis) for axis in (0, 1))
        return U64(self.element.high, ((self.element.low >> 1) + row) * 2 + side)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Column(Stream):
    """The even or the odd elements of some pairs. Its `element` holds the numbers of the pairs."""

    side: int = dataclasses.field(default=0, metadata={"static": True})

    @property
    def numbers(self) -> U64:
        return U64(self.element.high, self.element.low * 2 + self.side)

    def numbered(self, element: U64, shape: Shape) -> Stream:
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(Stream)}
        self.consume()
        return Stream(**fields).numbered(element, shape)

    def paired(self) -> tuple[Stream, Array]:
        """Both columns get equal streams here, so XLA computes their hashes once."""
        return self.numbered(self.element, self.shape), jnp.asarray(self.side, np.uint32)


class Pairing(enum.Enum):
    """How elements that share hashes are laid out."""

    #: As they are. Each element then computes the hash that it shares.
    NONE = enum.auto()
    #: As one long row, which is vectorised, though each element still computes its hash.
    ONE_ROW = enum.auto()
    #: As rows of two, in which LLVM sees that both elements need the same hash.
    ROWS_OF_TWO = enum.auto()


def choose_pairing(stream: Stream, arrays: Sequence[Array], repeats: int = 1) -> Pairing:
    """Choose the layout for `in_pairs`, from static facts alone."""
    is_plain = stream.consecutive and not any(map(np.ndim, jax.tree.leaves(stream)))
    if not (target().cpu and is_plain) or isinstance(stream, Pairs):
        return Pairing.NONE
    count = math.prod(stream.shape)
    if not stream.even:
        has_short_rows = len(stream.shape) > 1 and count >= PAIRS_FROM
        return Pairing.ONE_ROW if has_short_rows and not arrays else Pairing.NONE
    needs_copies = _padded(count) > count and any(x.ndim for x in arrays)
    is_worth_it = count * repeats >= PAIRS_FROM and not needs_copies
    return Pairing.ROWS_OF_TWO if is_worth_it and _padded(count) % 2 == 0 else Pairing.NONE


def _padded(count: int) -> int:
    return count + -count % _EVEN_ROWS if count >= PAIRS_FROM else count


def in_pairs(
    stream: Stream,
    function: Callable[..., PyTree],
    *arrays: Array,
    repeats: int = 1,
    looks_up: bool = False,
) -> PyTree:
    """Compute function(stream, *arrays), laid out so that a pair of elements hashes once.

    The function is elementwise, and may put an axis of length `repeats` first. Each array is a
    scalar, or has the stream's shape. Pass `looks_up` if the function reads a table.
    """
    pairing = choose_pairing(stream, arrays, repeats)
    count = math.prod(stream.shape)
    if pairing is Pairing.NONE:
        return function(stream, *arrays)
    if pairing is Pairing.ONE_ROW:
        flat = materialize(lambda: function(stream.consume(shape=(count,))))
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + stream.shape), flat)

    stream, rows = stream.consume(), _padded(count) // 2
    first = stream.element._replace(low=stream.element.low + loop_variant_zero(stream.k0))

    def on_rows() -> PyTree:
        pairs = Pairs(**vars(stream.replay(shape=(rows, 2), element=first)))
        return function(pairs, *(x.reshape(pairs.shape) if x.ndim else x for x in arrays))

    def column(row: Array, side: int) -> PyTree:
        pairs = stream.replay().numbered(first._replace(low=row), row.shape)
        own = (x.reshape(rows, 2)[:, side] if x.ndim else x for x in arrays)
        return function(Column(**vars(pairs), side=side), *own)

    def columns(row: Array) -> list[PyTree]:
        return [column(row, 0), column(row, 1)]

    def restored(x: Array) -> Array:
        return x.reshape(*x.shape[:-2], -1)[..., :count].reshape(x.shape[:-2] + stream.shape)

    packing = choose_packing(target(), count, stream.dtype, looks_up or any(x.ndim for x in arrays))
    if packing is Packing.PLAIN or repeats > 1:
        # Fused with the reshape, the loop would run over elements again, and not over pairs.
        return jax.tree.map(restored, materialize(on_rows))
    pack = doubled if packing is Packing.DOUBLED else in_halves
    return jax.tree.map(restored, pack(columns, first.low >> 1, rows))


def stored_bits(stream: Stream, whole: bool) -> U64:
    """Return a whole hash or half of one for each element, from a pass that computes it once.

    That pass stores words of 32 bits, since a wider type would halve the length of its vectors.
    """
    count = math.prod(stream.shape)
    if choose_pairing(stream, ()) is Pairing.ROWS_OF_TWO and not whole and count % 2 == 0:

        def own_words() -> Array:
            return in_pairs(stream, lambda stream: variate.half_hash(stream).high)

        # Half of a bare hash is about a quarter of the work of a draw.
        own = on_one_thread(own_words) if is_too_short_for_threads(count // 4) else own_words()
        return transforms.shared_hash_bits(own, own.reshape(-1, 2)[:, ::-1].reshape(own.shape))
    draw = Stream.words if whole else variate.half_hash
    words = materialize(lambda: lax.complex(*(x.view(np.float32) for x in draw(stream))))
    return U64(words.real.view(np.uint32), words.imag.view(np.uint32))


def words_at(steps: Steps, numbers: Array) -> Array:
    """One word for each of a vector of step numbers, and for each element."""

    def hashed(stream: Stream) -> Array:
        return variate.half_hash(
            Steps(stream).at(numbers.reshape(-1, *[1] * len(stream.shape)))
        ).high

    return materialize(lambda: in_pairs(steps.first.replay(), hashed, repeats=len(numbers)))


def by_component(stream: Stream, function: Callable[[Stream], Array]) -> Sequence[Array]:
    """Compute function(stream) for short vectors, and return an array for each component.

    Where they cannot be laid out in pairs, a CPU computes them with the components first, so that
    the vectorised axis is a long one.
    """
    is_paired = choose_pairing(stream, ()) is not Pairing.NONE
    if is_paired or not (target().cpu and target().local):
        return jnp.unstack(in_pairs(stream, function), axis=-1)

    def turned() -> Array:
        *batch, size = stream.shape
        numbered = stream.numbered(stream.numbers, stream.shape)
        first = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0) if np.ndim(x) else x, numbered)
        return function(first.consume(shape=(size, *batch)))

    return jnp.unstack(materialize(turned))
