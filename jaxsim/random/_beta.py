"""Shares of a sum of gamma variates: the beta and Dirichlet laws."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arguments import as_dtype, as_option, as_shape, working_dtype
from .._core.checks import SHAPE
from .._core.fusion import shared
from .._core.gradients import implicit
from .._core.law import law
from .._core.retry import if_any
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma import JAX_METHODS, Gamma, draw_gamma
from ._gamma_slope import log_slope
from ._marsaglia_tsang import Candidate, boost, draw_bases


def _slope(i: int, exponent: Array, own: Array, stream: Stream, a: Array, b: Array) -> tuple[Array]:
    """The slope of one of the two gamma variates needs its base, which the same trials give."""
    return log_slope(exponent, own, draw_bases(stream, a, b, lambda *pair: pair[i].value))


def draw_shares(stream: Stream, a: Array, b: Array) -> tuple[Array, Array]:
    """B and 1 - B for B = G1 / (G1 + G2), each to full relative precision."""
    main, *rests = stream.split(3)
    unboosted = draw_bases(main, a, b, Candidate.over)

    def boosted() -> Array:
        # The square of this could leave the range of a float where the product is in it.
        root = shared(jnp.exp((boost(rests[0], a) - boost(rests[1], b)) / 2))
        return unboosted * root * root

    odds = if_any((a < 1) | (b < 1), boosted, unboosted, stream)
    # The smaller share, with a minus sign if it is the second.
    share = jnp.where(odds < 1, odds, -1) / (1 + odds)
    # These exponents only carry the derivative. Without one, they are dead code.
    up, down = (
        implicit(functools.partial(_slope, i), boost(rests[i], own), own, main, a, b)
        for i, own in enumerate((a, b))
    )
    share = implicit(lambda s, _: [jnp.abs(s) * (1 - jnp.abs(s))], share, up - down)
    is_second = jnp.signbit(share)
    return jnp.where(is_second, 1 + share, share), jnp.where(is_second, -share, 1 - share)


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
