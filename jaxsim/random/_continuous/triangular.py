"""The triangular law."""

import jax.numpy as jnp

from ..._arguments.domains import FINITE, LOWER_END, Relation
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import safe_sqrt
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_PEAKED = Relation(
    ("left", "mode", "right"),
    lambda left, mode, right: (left <= mode) & (mode <= right) & (left < right),
    "need left <= mode <= right and left < right, got {}, {} and {}. Reorder them.",
)


@kernel_sampler(
    "triangular",
    traits=Trait.PAIRED,
    family="triangular",
    relations=[_PEAKED],
    left=LOWER_END,
    mode=FINITE,
    right=FINITE,
)
def _triangular(stream: Stream, left: Array, mode: Array, right: Array) -> Array:
    upper, v = variate.tail(stream)
    u, rest = jnp.where(upper, 1 - v, v), jnp.where(upper, v, 1 - v)
    half = right / 2 - left / 2
    rising, falling = (mode / 2 - left / 2) / half, (right / 2 - mode / 2) / half
    before = jnp.where(upper, rest > falling, u < rising)
    root = safe_sqrt(jnp.where(before, u * rising, rest * falling))
    # Beside the other end, measure from there: 1 - root is (1 - root^2) / (1 + root).
    is_across = root > 63 / 64
    across = jnp.where(before, rest + u * falling, u + rest * rising) / (1 + root)
    step = half * jnp.where(is_across, across, root)
    return 2 * jnp.where(before != is_across, left / 2 + step, right / 2 - step)


def triangular(
    key: Array,
    left: ArrayLike,
    mode: ArrayLike,
    right: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the triangular distribution.

    Its density rises linearly from `left` to `mode`, and falls linearly to `right`.

    Args:
        key: a PRNG key.
        left, mode, right: finite, with left <= mode <= right and left < right.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> days = random.triangular(key, 2, 3, 8, (4,))
    >>> print(days)
    [3.82 4.54 3.15 5.58]
    """
    return _triangular(
        key, left, mode, right, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
