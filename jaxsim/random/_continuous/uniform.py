"""The uniform law."""

import functools

import jax.numpy as jnp
import numpy as np

from ..._arguments.domains import FINITE, LOWER_END, Domain, Relation
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import KernelSampler, kernel_sampler, unit_uniform
from ..._math.elementary import clip_inside
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_ORDERED = Relation(
    ("minval", "maxval"),
    lambda low, high: low <= high,
    "minval must not exceed maxval, got {} and {}. Swap them.",
)


def _uniform(stream: Stream, low: Array, high: Array, *, out: DType) -> Array:
    shrink = jnp.where(jnp.isinf(high - low), 0.5, 1).astype(low.dtype)
    x = (low * shrink + (high * shrink - low * shrink) * variate.uniform(stream)) * (1 / shrink)
    return clip_inside(x, low, high, out, open_low=False)


@functools.cache
def _sampler_for(dtype: np.dtype) -> KernelSampler:
    """Draws of few digits are computed in float32, but their bounds must suit their own type."""
    if dtype.itemsize >= 4:
        return kernel_sampler(
            "uniform",
            traits=Trait.PAIRED,
            family="uniform",
            relations=[_ORDERED],
            minval=LOWER_END,
            maxval=FINITE,
        )(_uniform)
    end = float(jnp.finfo(dtype).max) * (1 + float(jnp.finfo(dtype).eps))
    bound = Domain(f"within the range of {dtype}", lambda x: abs(x / 2) <= end / 2, placeholder=0)
    return kernel_sampler(
        "uniform", traits=Trait.PAIRED, relations=[_ORDERED], minval=bound, maxval=bound
    )(_uniform)


def uniform(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    minval: ArrayLike = 0.0,
    maxval: ArrayLike = 1.0,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the uniform distribution on [minval, maxval). Rounding never returns maxval.

    With the default bounds a float32 or float64 draw is never 0, and keeps its full relative
    precision far below 2^-24.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        minval, maxval: finite, with minval <= maxval.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> x = random.uniform(key, (4,), minval=2, maxval=3)
    >>> print(x)
    [2.42 2.6  2.22 2.8 ]
    """
    dtype = as_dtype(dtype)
    plain = isinstance(minval, int | float) and isinstance(maxval, int | float)
    if plain and (minval, maxval) == (0, 1) and dtype.itemsize >= 4:
        return unit_uniform(
            key, shape=shape, dtype=dtype, out_sharding=out_sharding
        )  # The same values, with no scaling.
    return _sampler_for(dtype)(
        key, minval, maxval, shape=shape, dtype=dtype, out_sharding=out_sharding, out=dtype
    )
