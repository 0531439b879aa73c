"""Means and sums of squares that keep their digits and their range in float32."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import largest_size
from .._math.wide import scaled
from .._types import Array, Numbers
from ._diagnosis import Peaks


class Moments(NamedTuple):
    """The mean of some terms and their squared deviations from it, in units of 2^exponent."""

    size: Array
    exponent: Array
    mean: Array
    squares: Array

    @property
    def value(self) -> Array:
        return scaled(self.mean, self.exponent)

    @property
    def stderr(self) -> Array:
        variance = self.squares / self.size / (self.size - 1)
        root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
        return scaled(root, self.exponent)

    def times(self, factor: Array, exponent: Array) -> "Moments":
        """The moments of the terms times factor 2^exponent."""
        mean, squares = self.mean * factor, self.squares * factor**2
        return Moments(self.size, self.exponent + exponent, mean, squares)

    def as_one_term(self) -> "Moments":
        """For terms that are not independent, of which only the mean counts."""
        return self._replace(size=jnp.minimum(self.size, 1), squares=jnp.zeros_like(self.squares))


def _per_term(x: Array, like: Array) -> Array:
    return lax.expand_dims(x, range(x.ndim, like.ndim))


def _exponent(log2: Array) -> Array:
    return lax.stop_gradient(jnp.ceil(jnp.nan_to_num(log2, nan=0, posinf=0, neginf=-1e6)))


def exponent_of(size: Array) -> Array:
    """Return the exponent of the unit for terms up to this size."""
    return _exponent(jnp.log2(jnp.maximum(size, 2.0**-100)))


def _combine(counts: Array, means: Array) -> tuple[Array, Array, Array]:
    """The total count, the weighted mean, and the spread between the means."""
    count = counts.sum(axis=0)
    divisor = jnp.maximum(count, 1)
    rough = lax.stop_gradient((counts * means).sum(axis=0) / divisor)
    deviations = means - jnp.where(jnp.isfinite(rough), rough, 0)
    correction = (counts * deviations).sum(axis=0) / divisor
    squares = (counts * (deviations - correction) ** 2).sum(axis=0)
    return count, jnp.where(jnp.isfinite(rough), rough, 0) + correction, squares


def of_terms(values: Array, log_weights: Array | None, used: Array) -> Moments:
    """The moments of values exp(log_weights), over the used rows."""
    return with_peaks(values, log_weights, used, np.uint32(0))[0]


def with_peaks(
    values: Array, log_weights: Array | None, used: Array, number: Numbers
) -> tuple[Moments, Peaks]:
    """Also return the peaks of the terms, for the block of this number."""
    used = _per_term(used, values)
    values = jnp.where(used, values, 0)
    if log_weights is None:
        exponent = exponent_of(largest_size(values))
        terms = scaled(values, -exponent)
    else:
        logs = jnp.where(used, _per_term(log_weights, values), -np.inf)
        logs = jnp.where(logs == np.inf, np.nan, logs)
        values = jnp.where((logs == -np.inf) & ~jnp.isfinite(values), 0, values)
        sizes = jnp.log2(jnp.maximum(jnp.abs(values), 2.0**-100)) + logs / math.log(2)
        exponent = _exponent(jnp.where(values == 0, -np.inf, sizes).max(axis=0))
        exponent = jnp.where((values == 0).all(axis=0), _exponent(sizes.max(axis=0)), exponent)
        terms = values * jnp.exp(jnp.minimum(logs - exponent * math.log(2), 80))
    count, mean, squares = _combine(used.astype(values.dtype), terms)
    peaks = Peaks.of(jnp.where(used, terms - mean, 0), exponent * math.log(2), number)
    return Moments(jnp.broadcast_to(count, mean.shape), exponent, mean, squares), peaks


def pooled(parts: Any) -> Any:
    """Pool moments along their first axis (Chan, Golub and LeVeque, 1983); or peaks, or sums."""
    if isinstance(parts, jax.Array):
        return parts.sum(axis=0)
    if isinstance(parts, Peaks):
        return parts.pooled()
    exponent = jnp.where((parts.mean != 0) | (parts.squares != 0), parts.exponent, -np.inf).max(
        axis=0
    )
    fallback = jnp.where(parts.size > 0, parts.exponent, -1e6).max(axis=0)
    exponent = jnp.where(exponent > -np.inf, exponent, fallback)
    shift = jnp.minimum(parts.exponent - exponent, 60)
    count, mean, between = _combine(parts.size, scaled(parts.mean, shift))
    return Moments(count, exponent, mean, between + scaled(parts.squares, 2 * shift).sum(axis=0))
