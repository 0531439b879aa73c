"""The gamma law, its logarithm, and the Erlang law."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_dtype, as_option
from .._core.checks import POSITIVE_WHOLE, SHAPE
from .._core.elementary import frexp, log
from .._core.gradients import implicit
from .._core.law import law
from .._core.retry import MOST_STEPS, if_any, iterate
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma_slope import log_slope
from ._marsaglia_tsang import boost, draw_base

#: The values of `method` that jax.random knows. All give the exact default here.
JAX_METHODS = (None, "exact", "approximate")


class Gamma(NamedTuple):
    """The variate base exp(exponent), kept apart so that tiny shapes cannot underflow.

    The exponent is 0 for shapes from 1 up. It carries the whole derivative.
    """

    base: Array
    exponent: Array

    @property
    def value(self) -> Array:
        root = jnp.exp(self.exponent / 2)  # Its square could underflow too soon.
        return self.base * root * root

    @property
    def log(self) -> Array:
        return jnp.log(self.base) + self.exponent


def draw_gamma(stream: Stream, a: Array) -> Gamma:
    main, rest = stream.split()
    base, zero = draw_base(main, a), jnp.zeros((), a.dtype)
    exponent = if_any(a < 1, lambda: boost(rest, a), zero, stream)
    return Gamma(base, implicit(log_slope, exponent, a, base))


def draw_gamma_value(stream: Stream, a: Array) -> Array:
    """draw_gamma(stream, a).value, which takes no exponential if no shape needs one."""
    main, rest = stream.split()
    base = draw_base(main, a)
    x = if_any(a < 1, lambda: Gamma(base, boost(rest, a)).value, base, stream)
    return implicit(lambda x, _: [x], x, implicit(log_slope, boost(rest, a), a, base))


_gamma = law("gamma", loops=True, a=SHAPE)(draw_gamma_value)


def gamma(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The law with density x^(a - 1) exp(-x) / Gamma(a) on x > 0. Divide by a rate to scale it.

    Args:
        a: positive. At a tiny shape many draws round to 0; `loggamma` keeps them.
        method: accepted for `jax.random`'s sake; every method is exact.

    >>> round(float(random.gamma(key, 2.5, (100_000,)).mean()), 1)
    2.5
    """
    as_option("method", method, JAX_METHODS)
    return _gamma(key, shape, as_dtype(dtype), out_sharding, a)


@law("loggamma", loops=True, a=SHAPE)
def _loggamma(stream: Stream, a: Array) -> Array:
    return draw_gamma(stream, a).log


def loggamma(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The logarithm of what `gamma` draws from the same key, without its underflow.

    Args:
        a: positive.
        method: accepted for `jax.random`'s sake; every method is exact.

    >>> bool(jnp.isfinite(random.loggamma(key, 1e-6, (100,))).all())
    True
    """
    as_option("method", method, JAX_METHODS)
    return _loggamma(key, shape, as_dtype(dtype), out_sharding, a)


@law("erlang", loops=True, discrete=True, k=POSITIVE_WHOLE)
def _erlang(stream: Stream, k: Array) -> Array:
    return draw_gamma_value(stream, k.astype(stream.dtype))


@law("erlang", loops=True, discrete=True, k=POSITIVE_WHOLE.up_to(MOST_STEPS, "product"))
def _erlang_by_product(stream: Stream, k: Array) -> Array:
    """-log of a product of k uniforms, whose binary exponent is kept apart from its digits."""
    factors = stream.sequence()

    def multiply(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, digits, exponent = state
        digits, shift = frexp(digits * factors.at(t).uniform())
        return left - 1, digits, exponent + shift

    left = jnp.broadcast_to(k.astype(np.int32), stream.shape)
    start = (left, jnp.ones(stream.shape, stream.dtype), jnp.zeros_like(left))
    _, digits, exponent = iterate(multiply, start, lambda s: s[0] > 0, MOST_STEPS, like=stream)
    return -(log(digits) + exponent.astype(stream.dtype) * math.log(2))


_ERLANG_METHODS = {None: _erlang, "product": _erlang_by_product}


def erlang(
    key: Array,
    k: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """The sum of k standard exponentials: the gamma law with a whole shape.

    Args:
        k: a whole number, at least 1. It has no gradient; `gamma` has one.
        method: "product" multiplies k uniforms, for k up to 2^24. The default costs the same
            at any k.

    >>> round(float(random.erlang(key, 3, (100_000,), method="product").mean()))
    3
    """
    sampler = _ERLANG_METHODS[as_option("method", method, _ERLANG_METHODS)]
    return sampler(key, shape, as_dtype(dtype), out_sharding, k)
