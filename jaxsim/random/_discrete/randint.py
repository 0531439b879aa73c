"""Uniform integers."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._algorithms import by_normals
from ..._algorithms.integers import integer_below
from ..._arguments.arrays import (
    as_array,
    as_float,
    is_off_host,
    is_traced,
    placed_like,
    within_reach,
)
from ..._arguments.checks import Strictness, require, strictness
from ..._arguments.domains import ANY
from ..._arguments.dtypes import as_dtype, is_kind
from ..._arguments.failures import fail_unless, flagged
from ..._arguments.labels import co_aligned
from ..._arguments.shapes import as_shape
from ..._backend.modes import namespace, standard_promotion
from ..._bits.stream import Stream
from ..._engine.marks import Inverted
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding

#: A normal in float32 cannot choose evenly among more numbers than this.
_MOST_INVERTED = 1 << 10


def _randint(stream: Stream, first: Array, last: Array, valid: Array, *, out: DType) -> Array:
    word = np.dtype(f"u{max(np.dtype(out).itemsize, 4)}")
    first = first.astype(word)
    return fail_unless(
        valid, (first + integer_below(stream, last.astype(word) - first + 1)).astype(out)
    )


def _inverse(z: Array, first: Array, last: Array, _: Array, *, out: DType) -> Inverted:
    count = last.astype(z.dtype) - first.astype(z.dtype) + 1
    steps = jnp.floor(by_normals.smaller_tail(z) * count).astype(out)
    x = jnp.where(z > 0, last - steps, first + steps)
    return by_normals.with_moments(x, z, 0, (count**2 - 1) / 12)


_sampler_for = functools.partial(kernel_sampler, "randint", minval=ANY, maxval=ANY, valid=ANY)
_of_many, _of_few = _sampler_for()(_randint), _sampler_for(inverse=_inverse)(_randint)


def _bound(name: str, value: ArrayLike, dtype: np.dtype) -> tuple[Numbers, Numbers, Numbers]:
    """The bound in `dtype`; whether it is one past the largest, as maxval may be; if it fits."""
    info, may_pass = jnp.iinfo(dtype), name == "maxval"
    if isinstance(value, int) and may_pass and value == info.max + 1:  # No array may hold it.
        return np.zeros((), dtype), np.True_, np.True_
    array = as_array(name, value)
    array = within_reach(array)
    if not is_kind(array.dtype, "integer"):
        array = as_float(name, array) if is_off_host(array) else array.astype(float)

    def inside(x: Numbers) -> Numbers:
        if not is_kind(x.dtype, "integer"):  # Both ends are 0 or a power of two, and so floats.
            return (x >= float(info.min)) & (x < float(info.max + 1)) & (x % 1 == 0)
        own = jnp.iinfo(x.dtype)
        return (x >= x.dtype.type(max(info.min, own.min))) & (
            x <= x.dtype.type(min(info.max, own.max))
        )

    def is_past(x: Numbers) -> Numbers:
        can_be = may_pass and not (
            is_kind(x.dtype, "integer") and jnp.iinfo(x.dtype).max <= info.max
        )
        return x == x.dtype.type(info.max + 1) if can_be else np.False_

    message = f"randint: {name} must be whole and fit {dtype}, got {{}}. Pass a wider dtype."
    fits = require(lambda x: inside(x) | is_past(x), message, array)
    # What a cast makes of a number out of range depends on the machine.
    return namespace(array).where(inside(array), array, 0).astype(dtype), is_past(array), fits


@standard_promotion()
def _range(minval: ArrayLike, maxval: ArrayLike, dtype: np.dtype) -> tuple[Numbers, ...]:
    """The first and the last value to draw, and where they are valid."""
    first, _, first_fits = _bound("minval", minval, dtype)
    end, is_past, end_fits = _bound("maxval", maxval, dtype)
    as_shape(None, minval=first.shape, maxval=end.shape)
    message = "randint: minval must not exceed maxval, got {} and {}. Swap them."
    ordered = require(
        lambda first, end, is_past: is_past | (first <= end), message, first, end, is_past
    )
    xp = namespace(first, end)
    last = xp.where(
        is_past, dtype.type(jnp.iinfo(dtype).max), xp.where(end > first, end - (end > first), first)
    )
    first, last = (placed_like(x, minval, maxval) for x in (first, last))
    return first, last, first_fits & end_fits & (ordered | (strictness() is Strictness.TOLERANT))


@functools.lru_cache(maxsize=256)
def _range_of_numbers(minval: int, maxval: int, dtype: np.dtype, _: Strictness) -> Any:
    """Checking Python numbers takes longer than a small draw. What passes depends on strictness."""
    return [np.asarray(x)[()] for x in _range(minval, maxval, dtype)]


def randint(
    key: Array,
    shape: ShapeLike,
    minval: ArrayLike,
    maxval: ArrayLike,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw uniform integers from minval up to, and not including, maxval.

    The range is scaled from twice as many bits as the dtype has, and at least 64, so every
    probability is right to a relative 2^-32 or better.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        minval, maxval: whole numbers with minval <= maxval, whose range fits `dtype`. If they are
            equal the draw is minval, as in `jax.random` and in `uniform`.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> dice = random.randint(key, (5,), 1, 7)
    >>> print(dice)
    [3 2 6 4 4]
    """
    dtype = as_dtype(dtype, int, "integer")
    if type(minval) is int and type(maxval) is int:
        first, *rest = _range_of_numbers(minval, maxval, dtype, strictness())
        sampler = _of_few if max(abs(minval), abs(maxval)) <= _MOST_INVERTED else _of_many
    else:
        sampler = _of_many
        minval, maxval = co_aligned(("minval", "maxval"), (minval, maxval))
        first, *rest = _range(minval, maxval, dtype)
    x = sampler(key, first, *rest, shape=shape, dtype=dtype, out_sharding=out_sharding, out=dtype)
    return flagged(x, jnp.broadcast_to(~rest[-1], x.shape)) if is_traced(rest[-1]) else x
