"""Weights of outcomes: reading them, and holding their masses as pairs of uint32.

JAX needs `jax.enable_x64` for masses; the callers turn that on for the length of the computation.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import (
    as_array,
    as_float,
    as_items,
    clamp_rounding_negatives,
    is_rounding,
    is_traced,
    on_host,
    rounding_of,
    within_reach,
)
from .._arguments.checks import checked
from .._arguments.domains import NONNEGATIVE
from .._arguments.dtypes import as_dtype, is_kind
from .._arguments.failures import as_counts, fail_unless
from .._arguments.labels import aligned
from .._arguments.shapes import as_size
from .._backend.modes import is_symbolic, namespace, size_bound
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import replicated, take
from .._engine.lookups import table_index_bits
from .._engine.loops import select
from .._math.gradients import no_gradient
from .._math.rows import row_max
from .._types import Array, ArrayLike, Numbers
from .masses import masses

MOST_WEIGHTS = 1 << 30
#: Up to this many weights are added one by one, all in a single pass over the elements.
MOST_UNROLLED = 32
#: With more outcomes, finding the neighbourhood would leave too few of a draw's own 32 bits.
MOST_FOR_HALF_A_HASH = 1 << 16


def has_mass(weights: Numbers) -> Numbers:
    return (weights >= jnp.finfo(weights.dtype).tiny).any(axis=-1)


def is_valid(weights: Numbers) -> Numbers:
    """Read as unsigned integers, NaN and negative floats are above every finite positive one."""
    word, info = f"u{weights.dtype.itemsize}", np.finfo(weights.dtype)
    top = row_max(namespace(weights).where(weights == 0, 0, weights).view(word))[..., 0]
    return (top >= info.tiny.view(word)) & (top <= info.max.view(word))


def has_only_rounding_negatives(weights: Array) -> Array:
    """Whether `clamp_rounding_negatives` would leave no negative weight in a row."""
    if size_bound(weights.shape[-1]) <= MOST_UNROLLED:
        terms = jnp.unstack(weights, axis=-1)
        least = functools.reduce(lax.min, terms)
        total = functools.reduce(lax.add, map(abs, terms))
    else:
        least, total = weights.min(axis=-1), abs(weights).sum(axis=-1)
    return is_rounding(least, total, rounding_of(weights)) | (least >= 0)


def read_weights(
    name: str, weights: Numbers, *, may_be_symbolic: bool = False, clamp: bool = True
) -> Numbers:
    """One checked vector of float weights: a NumPy array, unless it `is_off_host`.

    Without `clamp`, a traced weight that rounding left just below 0 stays there, which saves a
    pass for a caller that deals with it.
    """
    given = as_array(name, weights)
    weights = clamp_rounding_negatives(given)
    if not may_be_symbolic:
        as_size(f"The number of {name}", weights.size)
    if weights.ndim != 1 or not (is_symbolic(weights.size) or 1 <= weights.size <= MOST_WEIGHTS):
        raise ValueError(
            f"{name} must be a vector of 1 to 2^30 numbers, got shape {weights.shape}. Use "
            "jax.vmap for a batch of vectors."
        )
    if is_traced(weights):
        weights = no_gradient(f"The {name} of a discrete law", replicated(as_float(name, weights)))
    else:
        weights = within_reach(weights)
    message = f"{name} must be non-negative and finite, got {{}}. Replace negative or NaN entries."
    result = weights if clamp or not is_traced(given) else replicated(as_float(name, given))
    weights = checked(NONNEGATIVE.holds, message, weights, result=result)
    if not is_traced(weights):
        if weights.dtype == np.float64:  # Scaling by a power of two saves 1e-50 from float32.
            half, odd = divmod(-int(np.frexp(on_host(weights.max()))[1]), 2)
            weights = weights * 2.0**half * 2.0 ** (half + odd)
        weights = as_float(name, weights)
    message = f"{name} are all zero. Make at least one of them positive."
    return checked(has_mass, message, weights, result=weights)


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
    return as_counts(draws) if values is None or (within_reach(values) >= 0).all() else draws


def random_bits(stream: Stream, outcomes: int) -> U64:
    """Return the bits that pick one of so many outcomes."""
    if not is_symbolic(outcomes):
        return table_index_bits(stream, whole=outcomes > MOST_FOR_HALF_A_HASH)
    whole, half = (table_index_bits(stream.replay(), whole) for whole in (True, False))
    return select(jnp.asarray(outcomes).astype(np.uint32) > MOST_FOR_HALF_A_HASH, whole, half)


def label(index: Array, valid: Numbers, values: Array | None) -> Array:
    """The outcomes with these indices, failed where they are not valid."""
    return fail_unless(
        valid,
        index.astype(as_dtype(int, kinds="integer")) if values is None else take(values, index),
    )


def masses_or_any(weights: Numbers) -> tuple[Numbers, Numbers]:
    """The masses, with a valid placeholder for bad traced weights, and which are valid."""
    if isinstance(weights, jax.Array):  # A weakly typed float32 would be widened.
        weights = lax.convert_element_type(weights, weights.dtype)
    valid = is_valid(weights)
    if isinstance(weights, jax.Array) or not valid.all():
        weights = namespace(weights).where(valid[..., None], weights, 1)
    return masses(weights), valid


def to_words(x: Numbers) -> U64:
    return U64((x >> 32).astype(np.uint32), x.astype(np.uint32))


def from_words(words: U64) -> Array:
    return (words.high.astype(np.uint64) << 32) | words.low.astype(np.uint64)


def to_probabilities(mass: Array, valid: Array, dtype: Any) -> Array:
    return fail_unless(valid, mass.astype(dtype) * 2.0**-63)


def less(a: U64, b: U64) -> Array:
    return lax.select(a.high == b.high, a.low < b.low, a.high < b.high)
