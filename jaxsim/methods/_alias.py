"""Walker's alias method, with integer thresholds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, is_traced, lenient, on_device
from .._core.checks import namespace
from .._core.law import law
from .._core.sharding import take
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, ShapeLike, Sharding
from .._core.variates import Bits
from . import _weights
from ._weights import TOTAL


def column_bits(count: int) -> int:
    """A table for `count` outcomes has 2^column_bits columns, so picking one has no bias."""
    return max((count - 1).bit_length(), 1)


def _merge(a: ArrayLike, b: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """For sorted rows: how many of b are below each of a, and how many of a are at most each b."""
    width = a.shape[-1]
    if isinstance(a, jax.Array):
        below = jnp.searchsorted(b, a)
        return below, jnp.cumsum(jnp.bincount(below, length=width))
    from_a = np.argsort(np.concatenate([a, b], axis=-1), kind="stable") < width
    places = (np.flatnonzero(side).reshape(a.shape) & (2 * width - 1) for side in (from_a, ~from_a))
    return next(places) - np.arange(width), next(places) - np.arange(width)


def _next(flags: ArrayLike) -> ArrayLike:
    """The first later position whose flag is set, or else the last position."""
    xp, last = namespace(flags), flags.shape[-1] - 1
    flagged = xp.roll(xp.where(flags, xp.arange(last + 1, dtype=np.int32), last), -1, axis=-1)
    flagged = xp.where(xp.arange(last + 1) == last, last, flagged)
    if xp is jnp:
        return lax.cummin(flagged, reverse=True)
    return np.minimum.accumulate(flagged[..., ::-1], axis=-1)[..., ::-1]


def columns(mass: ArrayLike) -> Bits:
    """The columns for masses along the last axis: one vector in JAX, or a batch in NumPy.

    A column is two words, which hold the mass that it keeps. The first is shifted up to make
    room for the alias in its low `column_bits`.

    Lay the deficits of the light columns end to end, and likewise the excesses of the heavy
    ones. A light column is filled by the heavy one whose excess covers the start of its deficit.
    That overdraws a heavy column, which is then filled by the next heavy one. So two running
    sums and a merge replace the usual loop (Hübschle-Schneider and Sanders, 2022).
    """
    xp, bits = namespace(mass), column_bits(mass.shape[-1])
    mass = xp.pad(mass, [(0, 0)] * (mass.ndim - 1) + [(0, (1 << bits) - mass.shape[-1])])
    capacity = TOTAL >> np.uint64(bits)
    level = xp.minimum(mass, capacity)
    heavy, deficit = mass > capacity, capacity - level
    deficits, excesses = xp.cumsum(deficit, axis=-1), xp.cumsum(mass - level, axis=-1)
    served, donor = _merge(excesses, deficits - deficit)
    given = xp.take_along_axis(deficits, xp.maximum(served, 1) - 1, -1)
    keep = xp.where(heavy, capacity - (given - excesses), mass)
    alias = xp.where(heavy, _next(heavy), donor)
    full = keep == capacity
    alias = xp.where(full, xp.arange(1 << bits, dtype=alias.dtype), alias).astype(np.uint32)
    high, low = _weights.to_words(xp.where(full, np.uint64(0), keep))
    return Bits((high << bits) | alias, low)


def pick(table: Bits, random: Bits, bits: ArrayLike, first: ArrayLike = None) -> Array:
    """An outcome, from the 2^bits columns of a flat table that start at `first`."""
    column = random.high >> (32 - bits)
    index = column if first is None else first + column
    # Subtract the rest of the random bits from the mass kept, and look at the sign. Using each
    # lookup once only lets XLA fuse the whole draw.
    rest = (random.high << bits >> 1 >> bits) + (random.low >= take(table.low, index))
    margin = take(table.high, index) - (rest << bits)
    return jnp.where(margin >> 31 == 0, column, margin & ((np.uint32(1) << bits) - 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class AliasTable:
    """A finite law that is sampled in constant time. Build one with `alias_table`.

    >>> methods.alias_table([1, 0, 3]).probabilities.tolist()
    [0.25, 0.0, 0.75]
    """

    _columns: Bits
    _valid: Array
    _values: Array | None
    _count: int = dataclasses.field(metadata={"static": True})

    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        """Draw indices, or the values given for them."""
        event = () if self._values is None else self._values.shape[1:]
        law = _scalars if self._values is None or self._values.ndim == 1 else _vectors
        return law(key, shape, np.float32, out_sharding, shared=[self], event=event, cast=False)

    @property
    def probabilities(self) -> Array:
        """The law that `sample` draws from, computed from the stored table."""
        return _probabilities(self, as_dtype(None))


def draw_column(stream: Stream, table: AliasTable) -> Array:
    random = _weights.random_bits(stream, table._count)
    return pick(table._columns, random, np.uint32(column_bits(table._count)))


def _draw(stream: Stream, table: AliasTable) -> Array:
    return _weights.label(draw_column(stream, table), table._valid, table._values)


_scalars = law("alias_table", paired=True, lookup=True)(_draw)
_vectors = law("alias_table")(_draw)


@jax.jit(static_argnums=1)
def _probabilities(table: AliasTable, dtype: Any) -> Array:
    bits, (head, low) = column_bits(table._count), table._columns
    with jax.enable_x64(), lenient():
        keep = _weights.from_words(Bits(head >> bits, low))
        mass = keep.at[head & ((1 << bits) - 1)].add((TOTAL >> np.uint64(bits)) - keep)
        return _weights.to_probabilities(mass[: table._count], table._valid, dtype)


def build(weights: ArrayLike) -> tuple[Bits, ArrayLike]:
    """The columns for these weights, and whether the weights are valid."""
    with jax.enable_x64(), lenient():
        mass, valid = _weights.masses_or_any(weights)
        return columns(mass), valid


def alias_table(weights: ArrayLike, values: ArrayLike = None) -> AliasTable:
    """Tabulate P(i) = weights[i] / sum(weights) for draws in constant time.

    Each probability is stored as a multiple of 2^-63, and is right to within 2^-59; that of the
    largest weight to within len(weights) 2^-62. A zero weight is never drawn.

    Args:
        weights: up to 2^30 non-negative numbers, not all zero; concrete or traced. Bad traced
            weights give a table whose draws are all -1, or NaN.
        values: what to return in place of the indices, along its first axis.

    >>> table = methods.alias_table([0.2, 0.0, 0.8], values=[10, 20, 30])
    >>> sorted(set(table.sample(key, (100,)).tolist()))
    [10, 30]
    """
    weights = _weights.read_weights("weights", weights)
    values = _weights.read_values(values, weights.size)
    table, valid = (jax.jit(build) if is_traced(weights) else build)(weights)
    return on_device(AliasTable(table, valid, values, weights.size))
