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

_gamma = kernel_sampler("gamma", traits=Trait.LOOPS, family="gamma", a=GAMMA_SHAPE_OR_ZERO)(
    draw_gamma_value
)


def gamma(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: JaxMethod = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the gamma distribution, with density x^(a - 1) exp(-x) / Gamma(a) on x > 0.

    Divide the draws by a rate to scale them.

    Args:
        key: a PRNG key.
        a: non-negative. At a tiny shape many draws round to 0; `loggamma` keeps them.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: accepted for `jax.random`'s sake; every method is exact.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> rate = 2.0
    >>> waits = random.gamma(key, 2.5, (4,)) / rate
    >>> print(waits)
    [0.94 0.6  3.04 1.23]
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
    """Draw the logarithm of what `gamma` draws from the same key, without its underflow.

    Args:
        key: a PRNG key.
        a: non-negative; 0 gives -inf.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: accepted for `jax.random`'s sake; every method is exact.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> logs = random.loggamma(key, 5e-3, (3,))
    >>> print(logs)
    [-209.14 -204.03 -311.65]
    """
    as_option("method", method, JaxMethod)
    return _loggamma(key, a, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
