"""Weights as whole-number masses that sum to exactly 2^63.

Everything is integer arithmetic, written once for NumPy and jax.numpy, so concrete and traced
weights give the same table. JAX needs `jax.enable_x64` for it; the callers turn that on for the
length of the computation and keep only pairs of uint32.
"""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_array, as_float, as_items, is_traced, on_host, without_dust
from .._arguments.checks import checked
from .._arguments.domains import NONNEGATIVE
from .._arguments.dtypes import as_dtype, is_kind
from .._arguments.labels import aligned
from .._arguments.marks import as_counts, spoil
from .._bits.stream import Stream
from .._bits.transforms import Bits
from .._engine.devices import replicated, take
from .._engine.pairs import address_bits
from .._math.gradients import no_gradient
from .._math.modes import namespace
from .._types import Array, ArrayLike, Numbers

MOST_WEIGHTS = 1 << 30
#: With more outcomes, finding the neighbourhood would leave too few of a draw's own 32 bits.
MOST_FOR_HALF_A_HASH = 1 << 16
TOTAL = np.uint64(1 << 63)
_LOW_WORD = np.uint64(0xFFFFFFFF)


def has_mass(weights: Numbers) -> Numbers:
    return (weights >= jnp.finfo(weights.dtype).tiny).any(axis=-1)


def is_valid(weights: Numbers) -> Numbers:
    return NONNEGATIVE.holds(weights).all(axis=-1) & has_mass(weights)


def read_weights(name: str, weights: Numbers) -> Numbers:
    """One checked vector of float weights: a NumPy array if it is concrete."""
    weights = without_dust(as_array(name, weights))
    if weights.ndim != 1 or not 1 <= weights.size <= MOST_WEIGHTS:
        raise ValueError(
            f"{name} must be a vector of 1 to 2^30 numbers, got shape {weights.shape}. Use "
            "jax.vmap for a batch of vectors."
        )
    if is_traced(weights):
        weights = no_gradient(f"The {name} of a discrete law", replicated(as_float(name, weights)))
    else:
        weights = on_host(weights)
    message = f"{name} must be non-negative and finite, got {{}}. Replace negative or NaN entries."
    weights = checked(weights, NONNEGATIVE.holds, message, weights)
    if not is_traced(weights):
        if weights.dtype == np.float64:  # Scaling by a power of two saves 1e-50 from float32.
            weights = np.ldexp(weights, -np.frexp(weights.max())[1])
        weights = as_float(name, weights)
    message = f"{name} are all zero. Make at least one of them positive."
    return checked(weights, has_mass, message, weights)


def read_values(values: ArrayLike | None, count: int, labels: Sequence[Hashable] | None) -> Numbers:
    """What stands for each of `count` outcomes, along the first axis; None for 0, 1, 2, ..."""
    if values is None:
        return None
    items = as_items("values", aligned("values", values, labels))
    if items.shape[:1] != (count,):
        raise ValueError(
            f"values must have one entry for each of the {count} outcomes, got shape "
            f"{items.shape}. Pass them along the first axis."
        )
    return items


def noting_counts(draws: Array, values: Numbers) -> Array:
    """Draws of indices, or of these values, `as_counts` if they are known not to be negative."""
    if not is_traced(draws) or not is_kind(draws.dtype, "integer") or is_traced(values):
        return draws
    return as_counts(draws) if values is None or (on_host(values) >= 0).all() else draws


def random_bits(stream: Stream, outcomes: int) -> Bits:
    return address_bits(stream, whole=outcomes > MOST_FOR_HALF_A_HASH)


def label(index: Array, valid: Numbers, values: Array | None) -> Array:
    """The outcomes with these indices, marked as failed where they are not valid."""
    return spoil(
        valid,
        index.astype(as_dtype(int, kinds="integer")) if values is None else take(values, index),
    )


def _times(x: Numbers, fraction: Numbers) -> Numbers:
    """floor(x fraction / 2^32), for fraction <= 2^32."""
    high, low = x >> 32, x & _LOW_WORD
    high *= fraction  # In place on the host, where a new array costs more than the arithmetic.
    low *= fraction
    low >>= 32
    high += low
    return high


def masses(weights: Numbers) -> Numbers:
    """uint64 masses in proportion to valid weights, along the last axis."""
    xp, count = namespace(weights), weights.shape[-1]
    digits = np.finfo(weights.dtype).nmant
    raw = xp.abs(weights).view(f"u{weights.dtype.itemsize}").astype(np.uint64)
    exponent = raw >> digits
    # Shift the digits to the top, set the implied leading 1, and step down to [2^62, 2^63). A
    # weight is then its significand times 2^exponent, up to a factor that all share.
    significand = xp.where(exponent == 0, np.uint64(0), ((raw << (63 - digits)) | TOTAL) >> 1)

    # Scale by the power of two that puts the sum between 2^61 and 2^63: first by one that is
    # sure not to overflow, to learn the sum.
    room = (count - 1).bit_length() + 1
    shift = exponent.max(axis=-1, keepdims=True) - exponent + room
    bound = (significand >> xp.minimum(shift, 63)).sum(axis=-1, keepdims=True) + count
    spare = ((bound <= 1 << (63 - k)).astype(np.uint64) for k in range(1, room + 1))
    mass = significand >> xp.minimum(shift - functools.reduce(operator.add, spare), 63)

    # Divide by the sum to 30 bits, share out the shortfall in proportion, and give what is left,
    # about a unit for each weight, to the largest.
    def shortfall(mass: Numbers) -> Numbers:
        return TOTAL - mass.sum(axis=-1, keepdims=True)

    # 2^62 / ceil(total / 2^31) is 2^93 / total, less under a relative 2^-30: `_times` divides by
    # 2^32 and the shift multiplies by 4, which leaves mass 2^63 / total. The shortfall s is then
    # under 2^35, and each mass gains mass s / 2^63, as 2^63 is 2^3 2^32 2^28.
    total = mass.sum(axis=-1, keepdims=True)
    mass = _times(mass, np.uint64(1 << 62) // ((total + (_LOW_WORD >> 1)) >> 31)) << 2
    mass = mass + (_times(mass, shortfall(mass) >> 3) >> 28)
    position = xp.arange(count, dtype=np.int32).reshape((1,) * (mass.ndim - 1) + (count,))
    largest = xp.where(mass == mass.max(axis=-1, keepdims=True), position, count)
    chosen = position == largest.min(axis=-1, keepdims=True)
    return mass + xp.where(chosen, shortfall(mass), np.uint64(0))


def masses_or_any(weights: Numbers) -> tuple[Numbers, Numbers]:
    """The masses, with a valid vector standing in for bad traced weights, and which are valid."""
    if isinstance(weights, jax.Array):  # A weakly typed float32 would be widened.
        weights = lax.convert_element_type(weights, weights.dtype)
    valid = is_valid(weights)
    return masses(namespace(weights).where(valid[..., None], weights, 1)), valid


def to_words(x: Numbers) -> Bits:
    return Bits((x >> 32).astype(np.uint32), (x & _LOW_WORD).astype(np.uint32))


def from_words(words: Bits) -> Array:
    return (words.high.astype(np.uint64) << 32) | words.low.astype(np.uint64)


def to_probabilities(mass: Array, valid: Array, dtype: Any) -> Array:
    return spoil(valid, mass.astype(dtype) * 2.0**-63)


def less(a: Bits, b: Bits) -> Array:
    return lax.select(a.high == b.high, a.low < b.low, a.high < b.high)
