"""Inversion of a finite law: guide tables, and binary, linear and reordered search."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, as_option, is_traced, lenient, on_device
from .._core.checks import PROBABILITY, namespace
from .._core.law import law
from .._core.retry import iterate, retry
from .._core.sharding import take, varying_like
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, ShapeLike, Sharding
from .._core.variates import Bits
from . import _weights
from ._weights import less

_UNSETTLED = np.uint32(1 << 31)


class _Layout(NamedTuple):
    """A guide is 2^buckets words, one for each equal slice of probability, and one to end it.

    From the lowest bit, a word holds the first outcome in its bucket; a flag if more than one
    other begins there; and the leading bits of the place where the next begins.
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

    def split(self, high: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """The bucket of a position, and its place there, from its high word."""
        below = 31 - self.buckets
        return high >> below, (high >> (below - self.place)) & ((1 << self.place) - 1)


def cumulative(weights: ArrayLike) -> tuple[Bits, ArrayLike]:
    """The running masses along the last axis, which end at 2^63, and which rows are valid."""
    with jax.enable_x64(), lenient():
        mass, valid = _weights.masses_or_any(weights)
        return _weights.to_words(namespace(mass).cumsum(mass, axis=-1)), valid


def _position(stream: Stream, ends: Bits) -> Bits:
    """A uniform whole number below 2^63."""
    high, low = _weights.random_bits(stream, ends.high.shape[-1])
    return Bits(high >> 1, low)


def _binary_search(ends: Bits, position: Bits) -> Array:
    """The first outcome whose running mass exceeds `position`; rows broadcast against it."""
    count, rank = ends.high.shape[-1], position.high.ndim + 1

    def read(words: Array, index: Array) -> Array:
        if words.ndim == 1:
            return take(words, index)
        rows = lax.broadcast_to_rank(words, rank)
        return jnp.take_along_axis(rows, index[..., None], -1, mode="promise_in_bounds")[..., 0]

    def settle_bit(k: Array, found: Array) -> Array:
        further = found + (np.uint32(1 << (count - 1).bit_length() - 1) >> jnp.uint32(k))
        probe = jnp.minimum(further, count) - 1
        return jnp.where(less(position, Bits(*(read(w, probe) for w in ends))), found, further)

    start = varying_like(jnp.zeros_like(position.high), position, ends)
    return lax.fori_loop(0, (count - 1).bit_length(), settle_bit, start) if count > 1 else start


def draw_index(stream: Stream, weights: Array) -> tuple[Array, Array]:
    """An index for each element from its own weights, and whether those are valid."""
    ends, valid = cumulative(lax.stop_gradient(weights))
    return _binary_search(ends, _position(stream, ends)), valid


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class InversionTable:
    """A finite law that is sampled by inversion. Build one with `guide_table` or `search_table`.

    >>> methods.guide_table([1, 0, 3]).quantile([0.1, 0.25, 0.3]).tolist()
    [0, 0, 2]
    """

    _ends: Bits
    _valid: Array
    _values: Array | None
    _guide: Array | None
    #: The outcomes in the order of `_ends`, if that is not their own.
    _order: Array | None
    _search: str = dataclasses.field(metadata={"static": True})

    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        """Draw indices, or the values given for them."""
        event = () if self._values is None else self._values.shape[1:]
        # Traced values may need a gradient, which JAX's own rules find through the lookup.
        law = _draw_traced if is_traced(self._values) else _draw
        return law(key, shape, np.float32, out_sharding, shared=[self], event=event, cast=False)

    def quantile(self, u: ArrayLike) -> Array:
        """The first outcome whose cumulative probability reaches u, in the order of the weights."""
        return _quantile(self, PROBABILITY.read("quantile", "u", u, as_dtype(None)))

    @property
    def probabilities(self) -> Array:
        """The law that `sample` draws from, computed from the stored table."""
        return _probabilities(self, as_dtype(None))

    def _read(self, index: Array) -> Bits:
        return Bits(take(self._ends.high, index), take(self._ends.low, index))

    def _masses(self) -> Array:
        ends = _weights.from_words(self._ends)
        mass = jnp.diff(ends, prepend=np.uint64(0))
        return mass if self._order is None else jnp.zeros_like(mass).at[self._order].set(mass)


@jax.jit(static_argnums=1)
def _probabilities(table: InversionTable, dtype: Any) -> Array:
    with jax.enable_x64(), lenient():
        return _weights.to_probabilities(table._masses(), table._valid, dtype)


@jax.jit
def _quantile(table: InversionTable, u: Array) -> Array:
    with jax.enable_x64(), lenient():
        ends = _weights.to_words(jnp.cumsum(table._masses()))
        # Where u equals a cumulative probability, the rounding of the masses must not decide.
        slack = np.uint64(32 * ends.high.size)
        target = (lax.stop_gradient(u) * 2.0**63).astype(np.uint64)
        position = _weights.to_words(jnp.maximum(target, slack) - slack)
    valid = table._valid & PROBABILITY.holds(u)
    return _weights.label(_binary_search(ends, position), valid, table._values)


def _guided_search(stream: Stream, table: InversionTable, guide: Array) -> Array:
    """Read the answer from the guide, and search only for the few elements that it leaves open."""
    layout = _Layout.of(table._ends.high.size)
    flag = np.uint32(1 << layout.outcome)

    def by_guide(stream: Stream) -> Array:
        bucket, place = layout.split(_position(stream, table._ends).high)
        margin = take(guide, bucket) - (place << layout.outcome + 1)
        unsure = ((margin & flag) != 0) | (margin >> layout.outcome + 1 == 0)
        return jnp.where(unsure, _UNSETTLED, (margin & (flag - 1)) + (margin >> 31))

    def in_bucket(stream: Stream) -> Array:
        """A binary search whose whole state is one word: the least outcome left, and a flag."""
        position = _position(stream, table._ends)

        def bounds() -> list[Array]:
            bucket, _ = layout.split(position.high)
            return [take(guide, bucket + k) & (flag - 1) for k in (0, 1)]

        def settle_bit(t: Array, found: Array) -> Array:
            first, last = bounds()
            step = _UNSETTLED >> lax.clz(last - first) >> t
            further = jnp.minimum((found & (flag - 1)) + step, last)
            beyond = ~less(position, table._read(jnp.maximum(further, 1) - 1))
            found = jnp.where(beyond, further, found & (flag - 1))
            return jnp.where(step > 1, found | _UNSETTLED, found)

        return iterate(settle_bit, bounds()[0] | _UNSETTLED, lambda i: i >= _UNSETTLED, 32)

    def search(stream: Stream, squeeze: bool = False) -> Array:
        return stream.in_pairs(by_guide) if squeeze else in_bucket(stream)

    def selectively() -> Array:
        return retry(search, stream, squeezed=True, pending=lambda i: i == _UNSETTLED, limit=1)

    # On an accelerator, a pass over all elements costs less than the kernels that pick a few.
    return lax.platform_dependent(cpu=selectively, default=lambda: in_bucket(stream))


def _linear_search(stream: Stream, table: InversionTable) -> Array:
    position = _position(stream, table._ends)

    def short(index: Array) -> Array:
        return ~less(position, table._read(index))

    start = jnp.zeros(stream.shape, np.uint32)
    return iterate(lambda _, index: index + 1, start, short, table._ends.high.size, like=stream)


@law("table", loops=True)
def _draw(stream: Stream, table: InversionTable) -> Array:
    if table._guide is not None:
        index = _guided_search(stream, table, table._guide)
    elif table._search == "binary":
        index = _binary_search(table._ends, _position(stream, table._ends))
    else:
        index = _linear_search(stream, table)
    index = index if table._order is None else take(table._order, index)
    return _weights.label(index, table._valid, table._values)


_draw_traced = dataclasses.replace(_draw, closure=True)


@lenient()
def _guide(ends: Bits) -> ArrayLike:
    xp, count = namespace(ends.high), ends.high.size
    layout = _Layout.of(count)
    bucket, place = layout.split(ends.high)
    inside = (ends.high != bucket << 31 - layout.buckets) | (ends.low != 0)
    # The first outcome in a bucket is the number of those that end by the bucket's start.
    size, ceiling = (1 << layout.buckets) + 1, (bucket + inside).astype(np.int32)
    tally = np.bincount(ceiling, minlength=size) if xp is np else jnp.bincount(ceiling, length=size)
    first = xp.minimum(xp.cumsum(tally, dtype=np.uint32), count - 1)
    # For each outcome, the word of a bucket in which it is the first and ends.
    crowded = xp.append(inside[1:] & (bucket[1:] == bucket[:-1]), False).astype(np.uint32)
    ending = ((place << 1 | crowded) << layout.outcome)[first]
    whole = np.uint32((1 << layout.place) - 1 << layout.outcome + 1)
    return first | xp.where(bucket[first] == xp.arange(size, dtype=np.uint32), ending, whole)


def _build(weights: ArrayLike, search: str) -> tuple[Any, ...]:
    xp, order = namespace(weights), None
    if search == "reordered":
        order = xp.argsort(-weights, stable=True).astype(np.uint32)
        weights = weights[order]
    ends, valid = cumulative(weights)
    return ends, valid, _guide(ends) if search == "guide" else None, order


def _table(weights: ArrayLike, values: ArrayLike, search: str) -> InversionTable:
    weights = _weights.read_weights("weights", weights)
    values = _weights.read_values(values, weights.size)
    build = jax.jit(_build, static_argnums=1) if is_traced(weights) else _build
    ends, valid, guide, order = build(weights, search)
    return on_device(InversionTable(ends, valid, values, guide, order, search))


def guide_table(weights: ArrayLike, values: ArrayLike = None) -> InversionTable:
    """Tabulate P(i) = weights[i] / sum(weights) for inversion in constant expected time.

    Unlike an alias table, the draw is non-decreasing in the uniform behind it, so one key
    couples two laws (Chen and Asau, 1974). Arguments and resolution are those of `alias_table`.

    >>> methods.guide_table([0.5, 0.25, 0.25]).sample(key, (2, 3)).shape
    (2, 3)
    """
    return _table(weights, values, "guide")


def search_table(
    weights: ArrayLike, values: ArrayLike = None, *, search: str = "binary"
) -> InversionTable:
    """Tabulate P(i) = weights[i] / sum(weights) for inversion by searching the cumulative sum.

    The other arguments and the resolution are those of `alias_table`.

    Args:
        search: "binary" takes log2 len(weights) comparisons; "linear" takes i + 1 for outcome
            i; "reordered" is linear with the largest probability first. The first two give the
            same draws as `guide_table`.

    >>> methods.search_table([0, 1], values=[2.5, 7.5], search="linear").sample(key).item()
    7.5
    """
    return _table(weights, values, as_option("search", search, ("binary", "linear", "reordered")))
