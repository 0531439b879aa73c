"""The generalised normal law, and uniform points of an L^p ball made from it."""

import dataclasses

import jax.numpy as jnp
from jax.scipy.special import logsumexp

from .._core.arguments import as_dtype, as_size
from .._core.checks import POSITIVE
from .._core.elementary import log
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma import draw_gamma

_POWER = dataclasses.replace(
    POSITIVE, text="from 1e-18 to 1e18", holds=lambda p: (p >= 1e-18) & (p <= 1e18)
)


@law("generalized_normal", loops=True, p=_POWER)
def _generalized_normal(stream: Stream, p: Array) -> Array:
    size, sign = stream.split()
    return sign.signed(jnp.exp(draw_gamma(size, 1 / p).log / p))


def generalized_normal(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law with density in proportion to exp(-|x|^p).

    Args:
        p: from 1e-18 to 1e18.

    >>> random.generalized_normal(key, 1.5, (3,)).shape
    (3,)
    """
    return _generalized_normal(key, shape, as_dtype(dtype), out_sharding, p)


@law("ball", loops=True, p=_POWER)
def _ball(stream: Stream, p: Array, *, d: int) -> Array:
    """Barthe, Guédon, Mendelson and Naor (2005), in logarithms."""
    size, sign, slack = stream.split(3)
    p = p[..., None] if p.ndim else p
    powers = draw_gamma(size.expand(d), 1 / p).log
    total = jnp.logaddexp(logsumexp(powers, axis=-1), log(slack.exponential()))
    return sign.expand(d).signed(jnp.exp((powers - total[..., None]) / p))


def ball(
    key: Array,
    d: int,
    p: ArrayLike = 2,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Uniform points of the unit ball of the L^p norm.

    Args:
        d: the dimension, which is appended to `shape`.
        p: from 1e-18 to 1e18.

    >>> bool((jnp.linalg.norm(random.ball(key, 3, shape=(100,)), axis=-1) <= 1).all())
    True
    """
    d = as_size("d", d)
    return _ball(key, shape, as_dtype(dtype), out_sharding, p, event=(d,), d=d)
