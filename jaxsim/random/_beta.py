"""Shares of a sum of gamma variates: the beta and Dirichlet laws."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, as_option
from .._core.checks import SHAPE
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma import JAX_METHODS, draw_gamma


def draw_shares(stream: Stream, a: Array, b: Array) -> tuple[Array, Array]:
    """B and 1 - B for B ~ Beta(a, b), each to full relative precision."""
    first, second = map(draw_gamma, stream.split(), (a, b))
    lead = first.exponent - second.exponent
    scale = jnp.exp(jnp.where(lead >= 0, -lead, lead))
    x = first.base / 2 * jnp.where(lead >= 0, 1, scale)
    y = second.base / 2 * jnp.where(lead >= 0, scale, 1)
    smaller = jnp.minimum(x, y) / (x + y)
    return jnp.where(x < y, smaller, 1 - smaller), jnp.where(x < y, 1 - smaller, smaller)


@law("beta", loops=True, a=SHAPE, b=SHAPE)
def _beta(stream: Stream, a: Array, b: Array) -> Array:
    return draw_shares(stream, a, b)[0]


def beta(
    key: Array,
    a: ArrayLike,
    b: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The law with density in proportion to x^(a - 1) (1 - x)^(b - 1) on [0, 1].

    Args:
        a, b: positive. At tiny shapes most draws round to 0 or 1.
        method: "gamma_ratio", the default: G1 / (G1 + G2), with the scales kept as logarithms.
            The methods of `jax.random` give it too.

    >>> round(float(random.beta(key, 2, 3, (100_000,)).mean()), 1)
    0.4
    """
    as_option("method", method, (*JAX_METHODS, "gamma_ratio"))
    return _beta(key, shape, as_dtype(dtype), out_sharding, a, b)


@law("dirichlet", alpha=SHAPE.vector(), loops=True)
def _dirichlet(stream: Stream, alpha: Array) -> Array:
    base, exponent = draw_gamma(stream.expand(alpha.shape[-1]), alpha)
    largest = lax.stop_gradient(exponent.max(axis=-1, keepdims=True))
    parts = base / lax.stop_gradient(base.max(axis=-1, keepdims=True)) * jnp.exp(exponent - largest)
    return parts / parts.sum(axis=-1, keepdims=True)


def dirichlet(
    key: Array,
    alpha: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Vectors that sum to 1, with density in proportion to the product of x[i]^(alpha[i] - 1).

    Args:
        alpha: positive, along the last axis, which is appended to `shape`.

    >>> random.dirichlet(key, [1.0, 2.0, 3.0], (5,)).shape
    (5, 3)
    """
    return _dirichlet(key, shape, as_dtype(dtype), out_sharding, alpha, event=np.shape(alpha)[-1:])
