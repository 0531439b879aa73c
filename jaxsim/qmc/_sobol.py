"""Sobol points, with Owen's scramble."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_array, is_traced
from .._arguments.domains import WHOLE, Domain
from .._arguments.dtypes import as_dtype, working_dtype
from .._arguments.keys import as_key
from .._arguments.marks import spoil
from .._arguments.shapes import as_size, check_size
from .._bits.stream import key_words
from .._bits.threefry import threefry
from .._engine.composite import compiled
from .._types import Array, ArrayLike, DType, Numbers, Sharding
from ._directions import BITS, MOST_DIMENSIONS, direction_numbers
from ._rounding import rounded_down

#: Even multipliers that mix well in `_scrambled`, found by Vegdahl (2021).
_MIXERS = (0x3D20ADEA, 0x05526C56, 0x53A22864)


def _reversed(x: Numbers) -> Numbers:
    """The bits of a word in the opposite order: swap neighbours, then pairs, and so on."""
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32(0xFFFFFFFF // ((1 << width) + 1))
        x = (x >> width) & mask | (x & mask) << width
    return x


def _scrambled(x: Array, seeds: Sequence[Array]) -> Array:
    """Flip each bit by a hash of the bits below it (Laine and Karras, 2011; Burley, 2020).

    On reversed digits that is Owen's scramble. A sum, a product with an odd number, and x ^ x c
    for an even c all carry upward only. The last seed makes every point exactly uniform.
    """
    first, second, third = map(np.uint32, _MIXERS)
    x = ((x ^ x * first) + seeds[0]) * (seeds[1] | 1)
    x = (x ^ x * second) + seeds[2]
    return (x ^ x * third) ^ seeds[3]


def _points(
    key: Array | None, start: Array, *, n: int, dim: int, bits: int, dtype: np.dtype
) -> Array:
    number = start.astype(np.uint32) + lax.broadcasted_iota(np.uint32, (n, 1), 0)
    gray = number ^ number >> 1
    directions = direction_numbers(dim) if key is None else _reversed(direction_numbers(dim))
    terms = (jnp.where(gray & np.uint32(1 << k) != 0, directions[k], 0) for k in range(bits))
    word = functools.reduce(operator.xor, terms, jnp.zeros((n, dim), np.uint32))
    if key is not None:
        words, column = key_words(key), lax.iota(np.uint32, dim)
        seeds = [seed for k in (0, 1) for seed in threefry(*words, np.uint32(k), column)]
        word = _reversed(_scrambled(word, seeds))

    # A scrambled point is the middle of its cell of width 2^-32.
    high, low = (x.astype(np.int32).astype(working_dtype(dtype)) for x in (word >> 8, word & 0xFF))
    x = rounded_down(high * 2.0**-24, (low + 0.5 * (key is not None)) * 2.0**-32, dtype)
    if key is not None and dtype == np.float16:
        x = jnp.maximum(x, jnp.finfo(dtype).tiny)
    return spoil(_starts(n).holds(start), x)


@functools.cache
def _starts(n: int) -> Domain:
    last = (1 << BITS) - max(n, 1)

    def holds(start: Numbers) -> Numbers:
        kind = start.dtype.type
        if start.dtype.kind == "f":  # Rounded up, the limit itself would be too large.
            fits = start <= kind(last) if float(kind(last)) <= last else start < kind(last)
        else:
            fits = start <= kind(min(last, np.iinfo(kind).max))
        return WHOLE.holds(start) & fits

    return dataclasses.replace(WHOLE, text=f"a whole number from 0 to {last}", holds=holds)


def sobol(
    key: Array | None,
    n: int,
    dim: int,
    *,
    start: ArrayLike = 0,
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """Points `start` to `start + n` of Sobol's sequence, as an array of shape (n, dim).

    Coordinate j of point i depends on the key, i and j alone. Each run of 2^m points that starts
    at a multiple of 2^m has one point in each of 2^m equal strata of every coordinate; a float32
    resolves that up to 2^24. The direction numbers are those of Joe and Kuo (2008).

    Args:
        key: chooses the scramble (Owen, 1995), after which each point is uniform and strictly
            inside the cube. None gives the plain sequence, which starts at the origin.
        n: best a power of two. start + n is at most 2^32.
        dim: up to 21,201.
        start: may be traced.

    >>> qmc.sobol(None, 4, 2).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    >>> sorted((4 * qmc.sobol(key, 4, 2)[:, 1]).astype(int).tolist())
    [0, 1, 2, 3]
    """
    n, dim = as_size("n", n, 0, 1 << BITS), as_size("dim", dim, 0, MOST_DIMENSIONS)
    check_size((n, dim))
    if as_array("start", start).ndim:
        raise ValueError(f"sobol: start must be one number, got {start}. Use jax.vmap for more.")
    start = _starts(n).read("sobol", "start", start, as_dtype(None))
    bits = BITS if is_traced(start) else max(int(start) + n - 1, 0).bit_length()
    key = None if key is None else as_key(key)
    sizes = {"n": n, "dim": dim, "bits": bits}
    return compiled(_points, out_sharding, (n, dim), key, start, dtype=as_dtype(dtype), **sizes)
