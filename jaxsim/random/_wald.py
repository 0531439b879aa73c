"""The inverse Gaussian law (Michael, Schucany and Haas, 1976)."""

import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_dtype
from .._core.checks import POSITIVE
from .._core.gradients import implicit
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._truncated_normal import tail_integral


def _slope(x: Array, mean: Array) -> tuple[Array]:
    # The choice of root depends on the mean, so differentiating the root would be biased.
    root, ratio = jnp.sqrt(x), x / mean
    return (2 * ratio * (ratio * (tail_integral((ratio + 1) / root, np.inf) / root)),)


@law("wald", paired=True, mean=POSITIVE)
def _wald(stream: Stream, mean: Array) -> Array:
    size, choice = stream.split()
    # The two roots are mean / r and mean r, with sqrt(r) written so that nothing cancels.
    half = jnp.abs(size.normal()) * (jnp.sqrt(mean) / 2)
    root = half + jnp.hypot(half, 1)
    larger = choice.bernoulli(1 / (1 + root * root))
    return implicit(_slope, jnp.where(larger, mean * root * root, mean / root / root), mean)


def wald(
    key: Array,
    mean: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law with density exp(-(x - mean)^2 / (2 mean^2 x)) / sqrt(2 pi x^3) on x > 0.

    Args:
        mean: positive.

    >>> round(float(random.wald(key, 0.5, (100_000,)).mean()), 1)
    0.5
    """
    return _wald(key, shape, as_dtype(dtype), out_sharding, mean)
