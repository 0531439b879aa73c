"""The gamma law, and its logarithm."""

from ..._algorithms.gamma import draw_gamma, draw_gamma_value
from ..._arguments.domains import GAMMA_SHAPE_OR_ZERO
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding
from .._modes import JaxMethod

_gamma = kernel_sampler("gamma", traits=Trait.LOOPS, a=GAMMA_SHAPE_OR_ZERO)(draw_gamma_value)


def gamma(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: JaxMethod = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The law with density x^(a - 1) exp(-x) / Gamma(a) on x > 0. Divide by a rate to scale it.

    Args:
        a: non-negative. At a tiny shape many draws round to 0; `loggamma` keeps them.
        method: accepted for `jax.random`'s sake; every method is exact.

    >>> round(float(random.gamma(key, 2.5, (100_000,)).mean()), 1)
    2.5
    """
    as_option("method", method, JaxMethod)
    return _gamma(key, a, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)


@kernel_sampler("loggamma", traits=Trait.LOOPS, a=GAMMA_SHAPE_OR_ZERO)
def _loggamma(stream: Stream, a: Array) -> Array:
    return draw_gamma(stream, a).log


def loggamma(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: JaxMethod = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The logarithm of what `gamma` draws from the same key, without its underflow.

    Args:
        a: non-negative; 0 gives -inf.
        method: accepted for `jax.random`'s sake; every method is exact.

    >>> bool(jnp.isfinite(random.loggamma(key, 1e-6, (100,))).all())
    True
    """
    as_option("method", method, JaxMethod)
    return _loggamma(key, a, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
