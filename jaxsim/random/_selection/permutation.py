"""Random reorderings."""

import jax.numpy as jnp
import numpy as np

from ..._algorithms.shuffle import shuffled
from ..._arguments.arrays import as_items, on_device
from ..._arguments.shapes import as_axis, as_size
from ..._arguments.shardings import as_sharding
from ..._engine import devices
from ..._types import Array, ArrayLike, Sharding


def permutation(
    key: Array,
    x: ArrayLike,
    axis: int = 0,
    independent: bool = False,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Reorder x along an axis uniformly at random, or arange(x) for an integer.

    Args:
        key: a PRNG key.
        x: an array, or a concrete integer below 2^31.
        axis: the axis along which the items lie.
        independent: reorder each slice along `axis` by a permutation of its own.
        out_sharding: where the draws live, on several devices.

    Returns:
        An array of the shape and type of `x`; for an integer, x indices.

    >>> order = random.permutation(key, 8)
    >>> print(order)
    [1 0 5 2 3 7 6 4]
    """
    items = None if isinstance(x, int) else as_items("x", x)
    if items is None or not items.ndim:
        as_axis(axis, 1)
        result = shuffled(key, as_size("x", x))
    else:
        x = devices.replicated(on_device(items) if isinstance(items, np.ndarray) else items)
        axis = as_axis(axis, x.ndim)
        out_sharding = out_sharding or devices.like_other_axes(items, axis, 1)
        if independent:
            order = shuffled(key, x.shape[axis], x.shape[:axis] + x.shape[axis + 1 :])
            result = jnp.take_along_axis(x, jnp.moveaxis(order, -1, axis), axis)
        else:
            result = jnp.take(x, shuffled(key, x.shape[axis]), axis, unique_indices=True)
    return devices.place(result, as_sharding(out_sharding, result.shape))
