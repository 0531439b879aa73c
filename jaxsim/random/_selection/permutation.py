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
    """A uniformly random reordering of x along an axis, or of arange(x) for an integer.

    Args:
        x: an array, or a concrete integer below 2^31.
        independent: reorder each slice along `axis` by a permutation of its own.

    >>> sorted(random.permutation(key, 4).tolist())
    [0, 1, 2, 3]
    """
    items = None if isinstance(x, int) else as_items("x", x)
    if items is None or not items.ndim:
        as_axis(axis, 1)
        result = shuffled(key, as_size("x", x))
    else:
        x = devices.replicated(on_device(items) if isinstance(items, np.ndarray) else items)
        axis = as_axis(axis, x.ndim)
        if independent:
            order = shuffled(key, x.shape[axis], x.shape[:axis] + x.shape[axis + 1 :])
            result = jnp.take_along_axis(x, jnp.moveaxis(order, -1, axis), axis)
        else:
            result = jnp.take(x, shuffled(key, x.shape[axis]), axis, unique_indices=True)
    return devices.place(result, as_sharding(out_sharding, result.shape))
