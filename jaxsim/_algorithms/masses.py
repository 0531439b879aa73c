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
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import bit_length, namespace, varying_like
from .._math.rows import row_max, row_sum
from .._types import Array, Numbers

TOTAL = np.uint64(1 << 63)
LOW_WORD = np.uint64(0xFFFFFFFF)


def _times(x: Numbers, fraction: Numbers) -> Numbers:
    """floor(x fraction / 2^32), for fraction <= 2^32."""
    high, low = x >> 32, x & LOW_WORD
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
    return np.uint64(1 << 62) // ((total + (LOW_WORD >> 1)) >> 31)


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


def in_units(weights: Array) -> Array:
    """Return weights of at most 1 as whole numbers of 2^-62, rounded down."""
    return _scaled(weights, np.uint64(np.finfo(weights.dtype).maxexp - 1))


def rough_masses(weights: Numbers) -> Numbers:
    """The first stage alone: each is a weight times one power of two, rounded down."""
    count = weights.shape[-1]
    raw = abs(weights).view(f"u{weights.dtype.itemsize}")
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


class _Totals(NamedTuple):
    """What the stages need to know of the whole row. Each field depends only on earlier ones."""

    exponent: Array
    trial_sum: Array
    rough_sum: Array
    divided_sum: Array
    whole_sum: Array
    largest: Array
    #: The place of the first of the largest masses, counted from the end.
    first: Array


#: Which of the totals are maxima. The others are sums.
_IS_MAXIMUM = (True, False, False, False, False, True, True)


def _terms(w: Array, from_end: Numbers, known: _Totals, count: int) -> tuple[_Totals, Array]:
    """Return what a weight adds to each total, and its mass, given the totals known so far."""
    significand, exponent = _parts(w)
    shift = known.exponent + _room(count)
    trial, rough = (
        significand >> lax.min(x - exponent, np.uint64(63))
        for x in (shift, shift - _spare(known.trial_sum, count))
    )
    divided = _divided(rough, _factor(lax.max(known.rough_sum, np.uint64(1))))
    x = _topped_up(divided, known.divided_sum)
    terms = _Totals(exponent, trial, rough, divided, x, x, (x == known.largest) * from_end)
    return terms, x + (from_end == known.first) * (TOTAL - known.whole_sum)


def search_unrolled(weights: Sequence[Array], position: Array) -> Array:
    """Return the first outcome whose running mass exceeds `position`, all in one fusion."""
    count, total = len(weights), functools.partial(functools.reduce, lax.add)
    shift = functools.reduce(lax.max, (_parts(w)[1] for w in weights)) + _room(count)
    shift -= _spare(total(_scaled(w, shift) for w in weights), count)
    mass = [_scaled(w, shift) for w in weights]
    factor = _factor(total(mass))
    mass = [_divided(x, factor) for x in mass]
    divided = total(mass)
    mass = [_topped_up(x, divided) for x in mass]
    largest, ends = functools.reduce(lax.max, mass), [*itertools.accumulate(mass)]
    # From the first of the largest masses on, the running mass includes what was left over.
    rests = itertools.accumulate(((x == largest) * (TOTAL - ends[-1]) for x in mass), lax.max)
    return total((x + y <= position).astype(np.uint32) for x, y in zip(ends, rests, strict=True))


def search_by_passes(weights: Array, position: Array) -> Array:
    """Do as `search_unrolled` does for one row and one position, by a pass over the row at a time.

    This is slow, but it stores nothing and is very little to compile. The first passes find one
    total each. Each of the others settles one bit of the outcome, by the mass that lies before it.
    """
    count, totals = weights.size, len(_IS_MAXIMUM)
    passes = totals + (count - 1).bit_length()
    maxima = np.uint64(sum(is_maximum << k for k, is_maximum in enumerate(_IS_MAXIMUM)))

    def one_pass(state: Array) -> Array:
        *known, found, turn = jnp.unstack(state)
        # With this zero in them, XLA cannot compute the first terms before the loop and store them.
        zero, step = turn >> 8, np.uint64(1 << passes - 1) >> turn
        place = lax.iota(np.uint64, count) + zero
        row = weights + zero.astype(weights.dtype)
        terms, mass = _terms(row, count - place, _Totals(*known), count)
        field = lax.min(turn, np.uint64(totals))
        term = lax.select_n(field.astype(np.int32), *terms, (place < found + step) * mass)
        total, top = lax.reduce((term, term), (np.uint64(0),) * 2, _sum_and_maximum, [0])
        total = lax.select(maxima >> turn & 1 == 1, top, total)
        new = lax.select(turn < totals, total, found + (total <= position) * step)
        slot = lax.iota(np.uint64, totals + 2)
        return jnp.where(slot == field, new, state + (slot == totals + 1))

    start = varying_like(jnp.zeros(totals + 2, np.uint64), weights, position)
    return lax.while_loop(lambda x: x[-1] < passes, one_pass, start)[totals].astype(np.uint32)


def _sum_and_maximum(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, Array]:
    return lax.add(a[0], b[0]), lax.max(a[1], b[1])
