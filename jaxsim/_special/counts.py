"""Poisson and binomial counts as functions of a standard normal z.

The quantiles of `stats` take thirty times as long as a draw, and these two to four times. A narrow
distribution has its masses added up from the nearer tail. A wide one gets the expansion of Cornish
and Fisher (1938) to the fifth cumulant. That is the quantile of a z which is off by under 3e-5 for
|z| < 4, and by under 1e-3 up to 8. In float64 it starts later, and is off by 4,000 times less.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms.by_normals import smaller_tail, with_moments
from .._arguments.complements import complement
from .._backend.modes import standard_promotion, varying_like
from .._backend.workarounds import materialize
from .._engine.count import ExactCount
from .._engine.loops import any_in_batch
from .._engine.marks import Inverted
from .._math.elementary import stirling_error
from .._math.special import log, log1p, log1pmx
from .._types import Array, Numbers

#: The least standard deviation for the expansion, by the bytes of a float.
_WIDE = {4: 16, 8: 128}
_STEPS_IN_A_TURN, _LARGEST_Z, _LEAST_MEAN = 8, 9.5, 1e-30


class _Counts(NamedTuple):
    """The successes in n trials, which are infinitely many for a Poisson count."""

    mean: Array
    #: The probability of a success, at most 1/2.
    p: Numbers
    n: Numbers
    log_mass: Callable[[Array], Array]

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.p)


def _log_poisson(k: Array, mean: Array) -> Array:
    """Return a Poisson log mass in a form whose terms do not cancel (Loader, 2000)."""
    size = jnp.maximum(k, 1)
    bell = size * log1pmx((mean - size) / size, mean / size) - log(2 * math.pi * size) / 2
    return jnp.where(k > 0, bell - stirling_error(1 / size), -mean)


def _expanded(z: Array, counts: _Counts) -> Array:
    """Return the quantile, less the mean, of a continuous variable that rounds to the count.

    Its cumulants are the count's with Sheppard's corrections.
    """
    v, t, pq = jnp.maximum(counts.variance, 1), 1 - 2 * counts.p, counts.p * (1 - counts.p)
    s = jnp.sqrt(v - 1 / 12)
    unit, w = v / (s * s) / s, z * z
    a, b, c = t * unit, (1 - 6 * pq) * unit / s, t * (1 - 12 * pq) * unit / (s * s)
    first = a * (w - 1) / 6
    second = z * (b * (w - 3) / 24 - a * a * (2 * w - 5) / 36)
    third = c * ((w - 6) * w + 3) / 120 - a * b * ((w - 5) * w + 2) / 24
    return s * (z + first + second + third + a**3 * ((12 * w - 53) * w + 17) / 324)


class _Search(NamedTuple):
    k: Array
    #: What the tail up to and with k lacks of the level, over the mass of k.
    lack: Array


def _searched(z: Array, counts: _Counts, is_wanted: Array) -> Array:
    """Start where the tail is below a rounding error of the level, and walk towards the middle."""
    mean, is_upper, info = counts.mean, z > 0, np.finfo(z.dtype)
    is_wanted &= mean > _LEAST_MEAN
    depth, skew = z * z / 2 - math.log(info.eps) - 2, 1 - 2 * counts.p
    # The lower tail is no heavier than a normal one. For the upper one these are Bernstein's bound,
    # and Bennett's, nearly inverted.
    reach = jnp.sqrt(2 * depth * counts.variance)
    far = jnp.minimum(reach + skew * depth / 3, 1.5 * depth / log1p(depth / mean / 3) + reach / 2)
    start = jnp.where(is_upper, jnp.ceil(mean + far), jnp.floor(mean - reach))
    start = materialize(lambda: jnp.where(is_wanted, jnp.clip(start, 0, counts.n), 0))
    log_ratio = jnp.minimum(log(smaller_tail(z)) - counts.log_mass(start), math.log(info.max) - 4)
    lack = jnp.where(is_wanted, jnp.exp(log_ratio) - 1, 0)
    odds, scale = counts.p / (1 - counts.p), mean / (1 - counts.p)

    def turn(now: _Search) -> _Search:
        (k, lack), found = now, now.k
        for _ in range(_STEPS_IN_A_TURN):
            larger = jnp.where(is_upper, k, k + 1)
            top = scale - (larger - 1) * odds  # The mass of `larger` is top / larger of the last.
            k = jnp.where(is_upper, k - 1, k + 1)
            found = jnp.where(lack > 0, k, found)
            ratio = jnp.where(is_upper, top, larger) / jnp.where(is_upper, larger, top)
            lack = jnp.where(lack > 0, lack * ratio - 1, 0)
        return _Search(found, jnp.where((k > 0) & (k < counts.n), lack, 0))

    first = varying_like(_Search(start, lack), z, mean)
    end = lax.while_loop(lambda now: any_in_batch(now.lack > 0), turn, first)
    return jnp.clip(end.k, 0, counts.n)


def _quantile(z: Array, counts: _Counts) -> ExactCount:
    z = jnp.clip(z, -_LARGEST_Z, _LARGEST_Z)
    is_narrow = jnp.broadcast_to(counts.variance < _WIDE[z.dtype.itemsize] ** 2, z.shape)
    centre = jnp.floor(counts.mean)
    offset = jnp.floor(counts.mean - centre + _expanded(z, counts) + 0.5)

    def with_narrow() -> Array:
        return jnp.where(is_narrow, _searched(z, counts, is_narrow) - centre, offset)

    offset = lax.cond(any_in_batch(is_narrow), with_narrow, lambda: offset)
    return ExactCount(jnp.broadcast_to(centre, z.shape), offset)


@jax.jit
@standard_promotion()
def _poisson(z: Array, lam: Array) -> ExactCount:
    return _quantile(z, _Counts(lam, 0.0, np.inf, lambda k: _log_poisson(k, lam)))


@jax.jit
@standard_promotion()
def _binomial(z: Array, n: Array, p: Array, q: Array) -> ExactCount:
    """Count the rarer outcome."""
    trials, rare = ExactCount.of(n, z.dtype), jnp.minimum(p, q)

    def log_mass(k: Array) -> Array:
        """This is the mass of two Poisson counts, given their sum."""
        total, mean = trials.value, trials.value * rare
        rest = jnp.maximum(total - k, 1)
        failures = rest * log1pmx((k - mean) / rest, (total - mean) / rest)
        failures += log(total / rest) / 2 + stirling_error(1 / total) - stirling_error(1 / rest)
        return jnp.where(k < total, _log_poisson(k, mean) + failures, total * log(rare))

    counts = _Counts(trials.value * rare, rare, trials.value, log_mass)
    count = _quantile(jnp.where(p <= q, z, -z), counts)
    return count.where(p <= q, trials.minus(count))


def poisson_at(z: Array, lam: Array) -> Inverted:
    return with_moments(_poisson(*lax.stop_gradient((z, lam))), z, lam, lam)


def binomial_at(z: Array, n: Array, p: Array, rare: Array) -> Inverted:
    q, mean = complement(p, rare), n.astype(z.dtype) * p
    return with_moments(_binomial(*lax.stop_gradient((z, n, p, q))), z, mean, mean * q)
