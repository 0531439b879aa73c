"""Weights as whole-number masses that sum to exactly 2^63.

Everything is integer arithmetic, written once for NumPy and jax.numpy, so concrete and traced
weights give the same table. Each stage needs one sum of the stage before:

1. Scale by the power of two that puts the sum between 2^61 and 2^63: first by one that is sure
   not to overflow, to learn the sum.
2. Divide by the sum, to 30 bits.
3. Share out the shortfall in proportion.
4. Give what is left, about a unit for each weight, to the first of the largest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import bit_length, namespace, varying_like
from .._math.rows import row_max, row_sum
from .._types import Array, Numbers

TOTAL = np.uint64(1 << 63)
_LOW_WORD = np.uint64(0xFFFFFFFF)


def _times(x: Numbers, fraction: Numbers) -> Numbers:
    """floor(x fraction / 2^32), for fraction <= 2^32."""
    high, low = x >> 32, x & _LOW_WORD
    high *= fraction  # In place on the host, where a new array costs more than the arithmetic.
    low *= fraction
    low >>= 32
    high += low
    return high


def _parts(weights: Numbers) -> tuple[Numbers, Numbers]:
    """A significand in [2^62, 2^63), or 0, and an exponent, up to a term that all share."""
    xp, digits = namespace(weights), np.finfo(weights.dtype).nmant
    raw = xp.abs(weights).view(f"u{weights.dtype.itemsize}").astype(np.uint64)
    exponent = raw >> digits
    # Shift the digits to the top, set the implied leading 1, and step down by one.
    return xp.where(exponent == 0, np.uint64(0), ((raw << (63 - digits)) | TOTAL) >> 1), exponent


def _room(count: int) -> Numbers:
    """Return how many leading bits to leave free, so that `count` terms cannot overflow."""
    return bit_length(count - 1) + 1


def _spare(total: Numbers, count: int) -> Numbers:
    """How many of the bits that were left as room this sum does not need."""
    if namespace(total) is np:
        return sum(
            (total + count <= 1 << 63 - k).astype(np.uint64) for k in range(1, _room(count) + 1)
        )
    return jnp.minimum(lax.clz(total + jnp.asarray(count - 1).astype(np.uint64)) - 1, _room(count))


def _factor(total: Numbers) -> Numbers:
    """2^93 / total, less under a relative 2^-30."""
    return np.uint64(1 << 62) // ((total + (_LOW_WORD >> 1)) >> 31)


def _divided(mass: Numbers, factor: Numbers) -> Numbers:
    """mass 2^63 / total: `_times` divides by 2^32, and the shift multiplies by 4."""
    return _times(mass, factor) << 2


def _topped_up(mass: Numbers, total: Numbers) -> Numbers:
    """The shortfall s is under 2^35, and each mass gains mass s / 2^63: 2^63 is 2^3 2^32 2^28."""
    return mass + (_times(mass, (TOTAL - total) >> 3) >> 28)


def _scaled(weights: Numbers, shift: Numbers) -> Numbers:
    """The significands, each shifted down by `shift` less its exponent."""
    if isinstance(weights, np.ndarray) and weights.dtype == np.float32:
        # A float64 holds this product exactly, and takes fewer passes to make.
        power = np.ldexp(1.0, 62 + 127 - shift.astype(int))
        normal = weights * (weights >= np.finfo(np.float32).tiny)
        whole = np.empty(weights.shape, np.int64)
        return np.multiply(normal, power, out=whole, casting="unsafe").view(np.uint64)
    significand, exponent = _parts(weights)
    return significand >> namespace(weights).minimum(shift - exponent, 63)


def rough_masses(weights: Numbers) -> Numbers:
    """The first stage alone: each is a weight times one power of two, rounded down."""
    count, raw = weights.shape[-1], abs(weights).view(f"u{weights.dtype.itemsize}")
    shift = _parts(row_max(raw).view(weights.dtype))[1] + _room(count)
    return _scaled(weights, shift - _spare(row_sum(_scaled(weights, shift)), count))


def masses(weights: Numbers) -> Numbers:
    """uint64 masses in proportion to valid weights, along the last axis."""
    count, mass = weights.shape[-1], rough_masses(weights)
    mass = _divided(mass, _factor(row_sum(mass)))
    mass = _topped_up(mass, row_sum(mass))
    rest = TOTAL - row_sum(mass)
    if isinstance(mass, np.ndarray):
        first = mass.argmax(axis=-1, keepdims=True)
        np.put_along_axis(mass, first, np.take_along_axis(mass, first, -1) + rest, -1)
        return mass
    from_end = count - lax.broadcasted_iota(np.int32, mass.shape, mass.ndim - 1)
    first = row_max(jnp.where(mass == row_max(mass), from_end, 0))
    return mass + jnp.where(from_end == first, rest, np.uint64(0))


class _Survey(NamedTuple):
    """What a pass over the weights learns. Each field needs only earlier ones of the last pass."""

    exponent: Array
    trial_sum: Array
    rough_sum: Array
    divided_sum: Array
    whole_sum: Array
    largest: Array
    first: Array
    end: Array
    passed: Array


def search_in_turn(
    weight: Callable[[Numbers], Array], count: int, position: Array, *, unroll: bool = False
) -> Array:
    """The first outcome whose running mass exceeds `position`, reading one weight(j) at a time.

    This is slow, but it stores nothing, and is one loop to compile: every pass runs all the stages
    on the sums of the pass before, and the sixth has them all right. With `unroll` there is no
    loop, and j is a constant, so that a few weights are searched in one fusion.
    """

    def read(last: _Survey, j: Numbers, now: _Survey) -> _Survey:
        w, shift, place = weight(j), last.exponent + _room(count), j.astype(np.uint64)
        rough = _scaled(w, shift - _spare(last.trial_sum, count))
        divided = _divided(rough, _factor(jnp.maximum(last.rough_sum, 1)))
        x = _topped_up(divided, last.divided_sum)
        end = now.end + x + jnp.where(place == last.first, TOTAL - last.whole_sum, 0)
        return _Survey(
            jnp.maximum(now.exponent, _parts(w)[1]),
            now.trial_sum + _scaled(w, shift),
            now.rough_sum + rough,
            now.divided_sum + divided,
            now.whole_sum + x,
            jnp.maximum(now.largest, x),
            jnp.where(x > now.largest, place, now.first),
            end,
            now.passed + (end <= position),
        )

    def repeat(turns: int, step: Callable[[Numbers, _Survey], _Survey]) -> _Survey:
        if unroll:
            return functools.reduce(lambda now, j: step(j, now), np.arange(turns), blank)
        return lax.fori_loop(0, turns, step, blank)

    def survey(_: Numbers, last: _Survey) -> _Survey:
        return repeat(count, functools.partial(read, last))

    zeros = _Survey(*[jnp.zeros_like(position)] * len(_Survey._fields))
    blank = varying_like(zeros, weight(np.int32(0)))
    return repeat(6, survey).passed.astype(np.uint32)
