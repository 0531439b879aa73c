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
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.shapes import as_size, check_size
from .._backend.workarounds import materialize
from .._bits.stream import key_words
from .._bits.threefry import threefry
from .._engine.user_functions import compiled
from .._types import Array, ArrayLike, DType, Numbers, Sharding
from ._directions import BITS, MOST_DIMENSIONS, direction_numbers
from ._rounding import narrowed_down, rounded_down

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


def _words(number: Array, directions: np.ndarray) -> Array:
    """The sum, without carries, of the directions that the number's Gray code picks."""
    gray, zero = number ^ number >> 1, number & 0 * directions[0]
    terms = (jnp.where(gray >> k & 1 == 1, row, 0) for k, row in enumerate(directions))
    return functools.reduce(operator.xor, terms, zero)


def _tiled_words(start: Array, n: int, directions: np.ndarray) -> Array:
    """The words of at least n points, a few points to a row, at one operation for each.

    They are linear in the bits of a point's number. So with a table for the low half of those
    and one for the high half, each is the sum of two entries.
    """
    dim = directions.shape[1]
    # A row holds `across` points, so that it has at least 64 words. A tile holds `length` points.
    across = 1 << (63 // dim).bit_length()
    length = 1 << max((n.bit_length() + 1) // 2, 6)
    directions = np.tile(directions, across)
    column = lax.iota(np.uint32, across * dim) // dim
    # `low` has the shape (rows in a tile, words in a row), and `high` has the shape (tiles + 1,).
    low = start % length + across * lax.iota(np.uint32, length // across)[:, None] + column
    high = (start // length + lax.iota(np.uint32, -(-n // (2 * length)) * 2 + 1)) * length
    lows, highs = materialize(
        lambda: [_words(x, directions) for x in (low % length, high[:, None])]
    )
    return jnp.where(low < length, highs[:-1, None], highs[1:, None]) ^ lows


def _as_floats(word: Array, is_scrambled: bool, dtype: np.dtype) -> Array:
    """A scrambled point is the middle of its cell of width 2^-32."""
    working = working_dtype(dtype)
    high, low = (x.astype(np.int32).astype(working) for x in (word >> 8, word & 0xFF))
    x = rounded_down(high * 2.0**-24, (low + 0.5 * is_scrambled) * 2.0**-32, working)
    x = narrowed_down(x, dtype)
    return jnp.maximum(x, jnp.finfo(dtype).tiny) if is_scrambled and dtype == np.float16 else x


def _points(
    key: Array | None, start: Array, *, n: int, dim: int, bits: int, tiled: bool, dtype: np.dtype
) -> Array:
    directions, first = direction_numbers(dim)[:bits], start.astype(np.uint32)
    directions = directions if key is None else _reversed(directions)

    def finished(word: Array) -> Array:
        if key is not None:
            words = key_words(key)
            column = lax.iota(np.uint32, word.shape[-1]) % max(dim, 1)
            seeds = materialize(lambda: [threefry(*words, np.uint32(k), column) for k in (0, 1)])
            word = _reversed(_scrambled(word, [*seeds[0], *seeds[1]]))
        return fail_unless(_starts(n).holds(start), _as_floats(word, key is not None, dtype))

    if not tiled:
        return finished(_words(first + lax.iota(np.uint32, n)[:, None], directions))
    return materialize(lambda: finished(_tiled_words(first, n, directions))).reshape(-1, dim)[:n]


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
    """Return n points of Sobol's sequence, from point number `start` on.

    Coordinate j of point i depends on the key, i and j alone. Each run of 2^m points that starts at
    a multiple of 2^m has one point in each of 2^m equal strata of every coordinate; a float32
    resolves that up to 2^24. The direction numbers are those of Joe and Kuo (2008).

    Args:
        key: chooses the scramble (Owen, 1995), after which each point is uniform and strictly
            inside the cube. None gives the plain sequence, which starts at the origin.
        n: best a power of two. start + n is at most 2^32.
        dim: up to 21,201.
        start: may be traced.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(n, dim)` and type `dtype`.

    >>> points = qmc.sobol(key, 4, 2)
    >>> print(points)
    [[0.98 0.23]
     [0.31 0.63]
     [0.11 0.28]
     [0.7  0.78]]
    """
    n = as_size("n", n, 0, 1 << BITS)
    dim = as_size("dim", dim, 0, MOST_DIMENSIONS)
    check_size((n, dim))
    if as_array("start", start).ndim:
        raise ValueError(f"sobol: start must be one number, got {start}. Use jax.vmap for more.")
    start = _starts(n).read("sobol", "start", start, as_dtype(None))
    bits = BITS if is_traced(start) else max(int(start) + n - 1, 1).bit_length()
    key = None if key is None else as_key(key)
    sizes = {"n": n, "dim": dim, "bits": bits, "tiled": n >= 1024 and dim and out_sharding is None}
    return compiled(_points, out_sharding, (n, dim), key, start, dtype=as_dtype(dtype), **sizes)
