"""The Erlang law."""

import math
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._algorithms.gamma import draw_gamma_value
from ..._arguments.domains import POSITIVE_WHOLE
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.loops import MOST_STEPS, iterate
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import frexp, raw_log
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("erlang", traits=Trait.LOOPS | Trait.DISCRETE, inverse="gamma", k=POSITIVE_WHOLE)
def _erlang(stream: Stream, k: Array) -> Array:
    return draw_gamma_value(stream, k.astype(stream.dtype))


class _Product(NamedTuple):
    factors_left: Array
    digits: Array
    exponent: Array


@kernel_sampler(
    "erlang", traits=Trait.LOOPS | Trait.DISCRETE, k=POSITIVE_WHOLE.up_to(MOST_STEPS, "product")
)
def _erlang_by_product(stream: Stream, k: Array) -> Array:
    """-log of a product of k uniforms, whose binary exponent is kept apart from its digits."""
    factors = stream.sequence()

    def multiply(t: Array, so_far: _Product) -> _Product:
        digits, shift = frexp(so_far.digits * variate.uniform(factors.at(t)))
        return _Product(so_far.factors_left - 1, digits, so_far.exponent + shift)

    left = jnp.broadcast_to(k.astype(np.int32), stream.shape)
    start = _Product(left, jnp.ones(stream.shape, stream.dtype), jnp.zeros_like(left))
    _, digits, exponent = iterate(
        multiply, start, lambda s: s.factors_left > 0, MOST_STEPS, like=stream
    )
    return -(raw_log(digits) + exponent.astype(stream.dtype) * math.log(2))


_ERLANG_METHODS = {None: _erlang, "product": _erlang_by_product}


def erlang(
    key: Array,
    k: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: Literal["product"] | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Erlang distribution: the sum of k standard exponentials.

    Args:
        key: a PRNG key.
        k: a whole number, at least 1. It has no gradient; `gamma` has one.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: "product" multiplies k uniforms, for k up to 2^24. The default costs the same at any
            k.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> third_arrivals = random.erlang(key, 3, (4,))
    >>> print(third_arrivals)
    [2.34 1.58 6.87 2.99]
    """
    sampler = _ERLANG_METHODS[as_option("method", method, _ERLANG_METHODS)]
    return sampler(key, k, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
