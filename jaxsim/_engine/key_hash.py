"""JAX's Threefry splits, folds and bits, computed for a CPU. Every result is JAX's, bit for bit.

JAX hashes in a rolled loop on a CPU, which stores its state five times. Here the hash is written
out, so it is one vectorised fusion. Each result is stored, because XLA would otherwise copy a hash
into all its consumers, and a chain of splits would take minutes to compile.

The functions take key data: uint32 arrays whose last axis holds a key's two words.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend import internals
from .._backend.workarounds import materialize, on_one_thread, stored_keys
from .._bits.threefry import threefry
from .._bits.transforms import U64, as_word
from .._types import Array, DType, Numbers, Shape
from .plan import is_too_short_for_threads

#: With fewer counters than this, a batch of keys makes the better vector axis.
_LONG_ROW = 16


def hash_words(k0: Array, k1: Array, x0: Numbers, x1: Numbers) -> Array:
    """Hash broadcasting keys and counters, and return the two words along a new last axis."""
    inputs = k0, k1, x0, x1
    shape = jnp.broadcast_shapes(*map(jnp.shape, inputs))
    # Each word is an element of its own. LLVM unrolls the last axis, and merges the two hashes.
    first, second = threefry(*(lax.broadcast_to_rank(x, len(shape))[..., None] for x in inputs))
    return jnp.where(lax.broadcasted_iota(np.uint32, (*shape, 2), len(shape)) == 0, first, second)


def _stored(function: Callable[[], Array], hashes: int) -> Array:
    return on_one_thread(function) if is_too_short_for_threads(hashes) else materialize(function)


def _for_each_counter(
    keys: Array, count: int, function: Callable[[Array, Array, Array], Array]
) -> Array:
    """Compute function(k0, k1, i) for i below `count`, with the shape (*batch, count, ...).

    The loop that is vectorised runs along the keys or along the counters, whichever suits.
    """
    batch, keys = keys.shape[:-1], stored_keys(keys)
    key_axis = int(count < min(_LONG_ROW, math.prod(batch)))

    def compute() -> Array:
        k0, k1 = (jnp.expand_dims(keys[..., i].ravel(), 1 - key_axis) for i in (0, 1))
        return function(k0, k1, jnp.expand_dims(lax.iota(np.uint32, count), key_axis))

    result = _stored(compute, count * math.prod(batch)).swapaxes(0, key_axis)
    return result.reshape(batch + result.shape[1:])


def split_words(keys: Array, shape: Shape) -> Array:
    """Split each key into an array of keys of this shape."""
    count, zero = math.prod(shape), np.uint32(0)
    if internals.is_threefry_partitionable():
        words = _for_each_counter(keys, count, lambda k0, k1, i: hash_words(k0, k1, zero, i))
    else:  # The older layout hashes (i, count + i), and deals out all the first words first.
        words = _for_each_counter(keys, count, lambda k0, k1, i: hash_words(k0, k1, i, i + count))
        words = words.swapaxes(-1, -2)
    return words.reshape(*keys.shape[:-1], *shape, 2)


def fold_in_words(keys: Array, data: Array) -> Array:
    """Fold uint32 data into keys. The two broadcast together."""
    keys = stored_keys(keys)
    count = max(keys.size // 2, data.size)
    return _stored(lambda: hash_words(keys[..., 0], keys[..., 1], np.uint32(0), data), count)


def random_words(keys: Array, shape: Shape, dtype: DType) -> Array:
    """Draw unsigned integers of this shape from each key, in the partitionable layout."""

    def draw(k0: Array, k1: Array, i: Array) -> Array:
        return as_word(U64(*threefry(k0, k1, np.uint32(0), i)), dtype)

    return _for_each_counter(keys, math.prod(shape), draw).reshape(keys.shape[:-1] + shape)
