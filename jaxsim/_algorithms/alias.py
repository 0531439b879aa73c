"""Walker's alias method, with integer thresholds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_off_host, on_device
from .._backend.modes import namespace, standard_promotion
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.lookups import for_each_use, value_of
from .._types import Array, Numbers
from .masses import TOTAL
from .weights import masses_or_any, random_bits, to_words


def column_bits(count: int) -> int:
    """A table for `count` outcomes has 2^column_bits columns, so picking one has no bias."""
    return max((count - 1).bit_length(), 1)


def _fill_traced(mass: Array, capacity: np.uint64) -> tuple[Array, Array]:
    """What each column keeps and which one fills it, for one vector."""
    level = jnp.minimum(mass, capacity)
    heavy, deficit = mass > capacity, capacity - level
    deficits, excesses = jnp.cumsum(deficit), jnp.cumsum(mass - level)
    served = jnp.searchsorted(deficits - deficit, excesses)
    donor = jnp.cumsum(jnp.bincount(served, length=mass.size))
    overdrawn = take(deficits, jnp.maximum(served, 1) - 1) - excesses
    later = jnp.append(jnp.where(heavy, jnp.arange(mass.size), mass.size)[1:], mass.size)
    alias = jnp.where(heavy, lax.cummin(later, reverse=True), donor)
    return jnp.where(heavy, capacity - overdrawn, mass), alias.astype(np.uint32)


def _fill_on_host(mass: np.ndarray, capacity: np.uint64) -> tuple[np.ndarray, np.ndarray]:
    """The same for any number of rows, in place, with the heavy and light columns listed apart.

    The sums run on through all rows, and may wrap: both have gained the same at each row's end.
    """
    rows = mass.reshape(-1, mass.shape[-1])
    is_heavy, keep = rows > capacity, mass.ravel()
    heavy, light = np.flatnonzero(is_heavy), np.flatnonzero(~is_heavy)
    # One array holds the excesses, a zero and the deficits. Fresh memory costs more than a pass.
    sums = np.empty(keep.size + 1, np.uint64)
    excesses, deficits = np.split(sums, [heavy.size])
    keep.take(heavy, out=excesses, mode="clip")
    keep.take(light, out=deficits[1:], mode="clip")
    deficits[0] = capacity
    np.cumsum(np.subtract(excesses, capacity, out=excesses), out=excesses)
    np.cumsum(np.subtract(capacity, deficits, out=deficits), out=deficits)

    # A stable sort merges two runs in one pass. The lowest bit tells where each number came from.
    heavies = np.diff(np.searchsorted(heavy, np.arange(len(rows) + 1) * rows.shape[1]))
    is_start = np.arange(rows.shape[1], dtype=np.int32) >= heavies[:, None].astype(np.int32)
    merged = np.empty_like(rows)
    merged[~is_start], merged[is_start] = excesses, deficits[:-1]
    merged -= merged[np.arange(len(rows)), heavies][:, None]
    merged <<= 1
    merged |= is_start
    merged.sort(kind="stable")
    is_start = (merged.astype(np.uint8) & 1).view(bool)
    served, donor = np.flatnonzero(~is_start), np.flatnonzero(is_start)
    for places in (served, donor):
        places -= np.arange(places.size, dtype=np.int32)

    alias = np.empty(keep.size, np.uint32)
    givers = np.append(heavy.astype(np.uint32), np.uint32(0))
    alias[light], alias[heavy] = givers.take(donor), givers[1:]
    excesses += capacity
    excesses -= deficits.take(served)
    keep[heavy] = excesses
    return keep.reshape(mass.shape), alias.reshape(mass.shape)


def _columns(mass: Numbers) -> U64:
    """The columns for masses along the last axis: one vector in JAX, or a batch in NumPy.

    A column is two words, which hold the mass that it keeps. The first is shifted up to make
    room for the alias in its low `column_bits`.

    Lay the deficits of the light columns end to end, and likewise the excesses of the heavy
    ones. A light column is filled by the heavy one whose excess covers the start of its deficit.
    That overdraws a heavy column, which is then filled by the next heavy one. So two running
    sums and a merge replace the usual loop (Hübschle-Schneider and Sanders, 2022).
    """
    xp, bits = namespace(mass), column_bits(mass.shape[-1])
    capacity, last = TOTAL >> np.uint64(bits), np.uint32((1 << bits) - 1)
    if spare := (1 << bits) - mass.shape[-1]:
        mass = xp.pad(mass, [(0, 0)] * (mass.ndim - 1) + [(0, spare)])
    keep, alias = (_fill_on_host if xp is np else _fill_traced)(mass, capacity)
    # A full column is its own alias, and keeps nothing.
    alias = xp.where(keep == capacity, xp.arange(1 << bits, dtype=np.uint32), alias & last)
    keep &= capacity - 1
    high, low = to_words(keep)
    return U64((high << bits) | alias, low)


def pick(
    table: U64, random: U64 | Callable[[], U64], bits: Numbers, first: Numbers = None
) -> Array:
    """An outcome, from the 2^bits columns of a flat table that start at `first`.

    `random` is the bits, or a getter of them from `for_each_use`.
    """

    def read(words: Array) -> Array:
        column = value_of(random).high >> (32 - bits)
        return take(words, column if first is None else first + column)

    # Subtract the rest of the random bits from the mass kept, and look at the sign. Using each
    # lookup once only lets XLA fuse the whole draw.
    high, low = value_of(random)
    rest = (high << bits >> 1 >> bits) + (low >= read(table.low))
    margin = read(table.high) - (rest << bits)
    return jnp.where(margin >> 31 == 0, high >> (32 - bits), margin & ((np.uint32(1) << bits) - 1))


def build_alias(weights: Numbers) -> tuple[U64, Numbers]:
    """The columns for these weights, and whether the weights are valid."""
    with jax.enable_x64(), standard_promotion():
        mass, valid = masses_or_any(weights)
        return _columns(mass), valid


def draw_column(stream: Stream, columns: U64, count: int) -> Array:
    """One of `count` outcomes for each element."""
    random = for_each_use(stream, lambda stream: random_bits(stream, count))
    return pick(columns, random, np.uint32(column_bits(count)))


def alias_columns(weights: Numbers) -> tuple[U64, Array]:
    """Run `build_alias` on the host for concrete weights, and as one compiled call otherwise."""
    return on_device((jax.jit(build_alias) if is_off_host(weights) else build_alias)(weights))
