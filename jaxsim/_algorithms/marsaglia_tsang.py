"""Gamma variates by the method of Marsaglia and Tsang (2000), singly and in pairs.

It needs a shape of at least 1. Below that, Gamma(a) is Gamma(a + 1) U^(1/a): the base, times
the exponential of the `boost`. Nothing here has a derivative.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.workarounds import opaque
from .._bits import variate
from .._bits.stream import Stream
from .._engine.retry import accept, retry
from .._math.elementary import raw_log, raw_log1pmx
from .._types import Array


def _scale_of(a: Array) -> Array:
    """d, which is the shape of the base less 1/3."""
    a = lax.stop_gradient(a)
    return jnp.where(a < 1, a + 2 / 3, a - 1 / 3)


def boost(stream: Stream, a: Array) -> Array:
    return jnp.where(a < 1, -variate.exponential(stream) / jnp.abs(lax.stop_gradient(a)), 0)


class Candidate(NamedTuple):
    """The candidate d (1 + t)^3 for the shape d + 1/3, where t = z / (3 sqrt(d))."""

    d: Array
    z: Array
    t: Array

    @staticmethod
    def of(d: Array, z: Array) -> "Candidate":
        return Candidate(d, z, z * (lax.rsqrt(d) / 3))

    @property
    def value(self) -> Array:
        return _times_cube(self.d, self.t, 1 + self.t)

    def over(self, other: "Candidate") -> Array:
        """The ratio of the two values."""
        d = jnp.minimum(self.d / other.d, jnp.finfo(self.d.dtype).max)
        reciprocal = opaque(1 / (1 + other.t))
        return _times_cube(d, (self.t - other.t) * reciprocal, (1 + self.t) * reciprocal)


def _times_cube(d: Array, t: Array, y: Array) -> Array:
    """d y^3 for y = 1 + t. At a large shape, y has lost most of the digits of t."""
    return jnp.where(t > -0.25, d + d * (t * (3 + t * (3 + t))), d * y**3)


def _surely_kept(u: Array, *candidates: Candidate) -> Array:
    """The squeeze, which is jaxsim's own and is proved in docs/derivations.md.

    A candidate is rejected with probability under (z t)^2 / (12 min(1 + t, 1)).
    """
    least = 1 + jnp.minimum(functools.reduce(jnp.minimum, (t for *_, t in candidates)), 0)
    return 12 * (1 - u) * least > sum((z * t) ** 2 for _, z, t in candidates)


def _kept(u: Array, *candidates: Candidate) -> Array:
    """Whether to keep all the candidates, which are independent if so."""
    log_acceptance = sum(
        d * (3 * raw_log1pmx(t, 1 + t) + t * t * (1.5 - t)) for d, _, t in candidates
    )
    return functools.reduce(
        operator.and_, (t > -1 for *_, t in candidates), raw_log(u) < log_acceptance
    )


def _trial(stream: Stream, d: Array, squeeze: bool = False) -> Array:
    z, u = variate.normal_and_uniform(stream)
    x = Candidate.of(d, z)
    return accept(_surely_kept(u, x) | (not squeeze and _kept(u, x)), x.value)


def _pair_trial(
    result: Callable[..., Array], stream: Stream, *d: Array, squeeze: bool = False
) -> Array:
    normals, u, bound = variate.normals_and_uniform(stream)
    pair = [*map(Candidate.of, d, normals)]
    return accept(_surely_kept(bound, *pair) | (not squeeze and _kept(u, *pair)), result(*pair))


def draw_base(stream: Stream, a: Array) -> Array:
    return retry(_trial, stream, _scale_of(a), has_squeeze=True, min_acceptance=0.95)


def draw_bases(stream: Stream, a: Array, b: Array, result: Callable[..., Array]) -> Array:
    """result(first, second) of two accepted candidates. One number fuses into one pass."""
    trial = functools.partial(_pair_trial, result)
    return retry(trial, stream, _scale_of(a), _scale_of(b), has_squeeze=True, min_acceptance=0.9)
