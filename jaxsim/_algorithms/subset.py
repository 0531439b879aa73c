"""Ordered subsets, by the first steps of Fisher and Yates's shuffle of an array that is not stored.

Step i swaps place i with a uniform place from i on, and yields what it found there. Only the
places that some step chose can differ from their own numbers.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.dtypes import as_dtype
from .._backend.modes import per_element, varying_like
from .._bits.stream import Stream
from .._engine.job import Trait
from .._engine.loops import iterate
from .._engine.sampler import kernel_sampler
from .._types import Array
from .integers import integer_below
from .shuffle import as_item_count

_POINTER = np.uint32(1 << 31)


def found_at(places: Array) -> Array:
    """What each step finds, for one row of the places that the steps chose.

    A step finds what the last earlier step to choose its place left there, if there is one. That
    step left what its own place held, which an earlier one may have left in turn: pointer jumping
    follows such chains to their start.
    """
    count, steps = places.size, lax.iota(np.uint32, places.size)
    place, step = lax.sort(varying_like((places, steps)), num_keys=1)
    # The last step before step i that chose place i, with a flag; or else i itself.
    held = steps.at[jnp.where(places > steps, places, count)].max(steps | _POINTER, mode="drop")
    held = iterate(lambda _, held: held[held & ~_POINTER], held, lambda held: held >= _POINTER, 32)
    follows = (place == jnp.roll(place, 1)).at[0].set(False)
    found = jnp.where(follows, held[jnp.roll(step, 1)], place)
    return places.at[step].set(found, unique_indices=True)


@kernel_sampler("choice", traits=Trait.LOOPS)
def _subset(stream: Stream, *, n: int, count: int) -> Array:
    items = stream.expand(count)
    steps = lax.broadcasted_iota(np.uint32, items.shape, len(stream.shape))
    return per_element(found_at, len(stream.shape))(steps + integer_below(items, n - steps))


def sparse_subset(key: Array, n: int, count: int) -> Array:
    dtype = as_dtype(int, kinds="integer")
    return _subset(key, shape=(), dtype=dtype, event=(count,), n=as_item_count(n), count=count)
