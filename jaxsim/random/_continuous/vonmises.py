"""The von Mises law, by rejection from a wrapped Cauchy (Best and Fisher, 1979).

Written in half angles, so that nothing cancels when the law is concentrated.
"""

import math

import jax.numpy as jnp

from ..._arguments.domains import FINITE, NONNEGATIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.retry import accept, retry
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import raw_log
from ..._math.gradients import implicit
from ..._math.quadrature import integral, negligible_decay
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


def _trial(stream: Stream, kappa: Array) -> Array:
    """The tangent of half the angle."""
    first, second = variate.two_bits(stream)
    root = jnp.hypot(kappa, 0.5)
    tangent = transforms.cauchy_quantile(*transforms.tail(first, stream.dtype)) / (
        2 * jnp.sqrt(kappa / 2 + root / 2)
    )
    w = 1 / (1 + kappa / (0.5 + root)) + kappa * tangent * tangent * 2 / (1 + tangent * tangent)
    return accept(raw_log(transforms.uniform(second, stream.dtype) / w) <= 1 - w, tangent)


def _derivative(angle: Array, kappa: Array) -> tuple[Array]:
    """With h = 1 - cos, integrate (h - E h) f / f(angle) on the side where it keeps its sign."""
    size, limit = jnp.abs(angle), negligible_decay(angle.dtype)

    def h(t: Array) -> Array:
        return 2 * jnp.sin(t / 2) ** 2

    def reach(level: Array) -> Array:
        """The angle at which the density is exp(-limit) of that where h = level."""
        return 2 * jnp.arcsin(jnp.sqrt(jnp.minimum((level + limit / kappa) / 2, 1)))

    end = reach(jnp.zeros_like(kappa))
    total = integral(lambda t: jnp.exp(-kappa * h(t)), end)
    mean = integral(lambda t: h(t) / total * jnp.exp(-kappa * h(t)), end)
    outward = h(size) > mean

    def integrand(s: Array) -> Array:
        t = jnp.where(outward, size + s, s)
        return jnp.abs(h(t) - mean) * jnp.exp(-kappa * (h(t) - h(size)))

    length = jnp.where(outward, reach(h(size)) - size, size)
    return (-jnp.sign(angle) * integral(integrand, length),)


@kernel_sampler("vonmises", traits=Trait.LOOPS, mu=FINITE, kappa=NONNEGATIVE)
def _vonmises(stream: Stream, mu: Array, kappa: Array) -> Array:
    angle = implicit(
        _derivative, 2 * jnp.arctan(retry(_trial, stream, kappa, min_acceptance=0.5)), kappa
    )
    x = angle + jnp.where(jnp.abs(mu) <= math.pi, mu, jnp.arctan2(jnp.sin(mu), jnp.cos(mu)))
    return x - jnp.where(jnp.abs(x) > math.pi, 2 * math.pi * jnp.sign(x), 0)


def vonmises(
    key: Array,
    mu: ArrayLike,
    kappa: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the von Mises distribution of angles in [-pi, pi].

    Its density is in proportion to exp(kappa cos(x - mu)).

    Gradients are those of a point on the circle: unbiased for functions of period 2 pi.

    Args:
        key: a PRNG key.
        mu: finite.
        kappa: non-negative; 0 gives the uniform distribution.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> headings = random.vonmises(key, 1.0, 10.0, (4,))
    >>> print(headings)
    [0.92 0.61 0.83 1.13]
    """
    return _vonmises(key, mu, kappa, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
