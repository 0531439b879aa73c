"""The inverse Gaussian law (Michael, Schucany and Haas, 1976)."""

import jax.numpy as jnp

from ..._arguments.domains import POSITIVE
from ..._arguments.dtypes import as_dtype
from ..._backend.workarounds import opaque
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import normal_mills_ratio
from ..._math.gradients import implicit
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


def _derivative(x: Array, mean: Array) -> tuple[Array]:
    # The choice of root depends on the mean, so differentiating the root would be biased.
    root, ratio = jnp.sqrt(x), x / mean
    return (2 * ratio * (ratio * (normal_mills_ratio((ratio + 1) / root) / root)),)


@kernel_sampler("wald", traits=Trait.PAIRED, family="wald", mean=POSITIVE)
def _wald(stream: Stream, mean: Array) -> Array:
    size, choice = stream.split()
    # The two roots are mean / r and mean r, with sqrt(r) written so that nothing cancels.
    half = jnp.abs(variate.normal(size)) * (jnp.sqrt(mean) / 2)
    root = half + jnp.hypot(half, 1)
    larger = variate.bernoulli(choice, 1 / (1 + root * root))
    return implicit(
        _derivative, jnp.where(larger, mean * root * root, opaque(mean / root) / root), mean
    )


def wald(
    key: Array,
    mean: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Wald, or inverse Gaussian, distribution with a shape parameter of 1.

    Its density is exp(-(x - mean)^2 / (2 mean^2 x)) / sqrt(2 pi x^3) on x > 0.

    Args:
        key: a PRNG key.
        mean: positive.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> passage_times = random.wald(key, 0.5, (4,))
    >>> print(passage_times)
    [0.28 0.32 0.42 0.79]
    """
    return _wald(key, mean, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
