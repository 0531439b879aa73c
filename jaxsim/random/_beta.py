"""Shares of a sum of gamma variates: the beta and Dirichlet laws."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arguments import as_dtype, as_option, as_shape, working_dtype
from .._core.checks import SHAPE
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma import JAX_METHODS, Gamma, draw_gamma


def draw_shares(stream: Stream, a: Array, b: Array) -> tuple[Array, Array]:
    """B and 1 - B for B ~ Beta(a, b), each to full relative precision."""
    first, second = map(draw_gamma, stream.split(), (a, b))
    lead = first.exponent - second.exponent
    ahead = lead >= 0
    strong = jnp.where(ahead, first.base, second.base) / 2
    weak = jnp.where(ahead, second.base, first.base) / 2
    root = jnp.exp(jnp.where(ahead, -lead, lead) / 2)  # Its square could underflow too soon.
    rest = weak * root * root
    # The smaller share is a quotient, and the larger is what it leaves.
    smaller = (
        jnp.where(rest < strong, weak * root, strong)
        / (strong + rest)
        * jnp.where(rest < strong, root, 1)
    )
    is_first = (rest < strong) != ahead
    return jnp.where(is_first, smaller, 1 - smaller), jnp.where(is_first, 1 - smaller, smaller)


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


_parts = law("dirichlet", loops=True, alpha=SHAPE)(draw_gamma)


@functools.partial(jax.jit, static_argnums=1)
def _normalised(parts: Gamma, dtype: DType) -> Array:
    base, exponent = (lax.stop_gradient(x.max(axis=-1, keepdims=True)) for x in parts)
    shares = parts.base / base * jnp.exp(parts.exponent - exponent)
    return (shares / shares.sum(axis=-1, keepdims=True)).astype(dtype)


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
    dtype = as_dtype(dtype)
    alpha = SHAPE.vector().read("dirichlet", "alpha", alpha, working_dtype(dtype))
    shape = as_shape(shape, alpha=alpha.shape[:-1]) + alpha.shape[-1:]
    return _normalised(_parts(key, shape, dtype, out_sharding, alpha, cast=False), dtype)
