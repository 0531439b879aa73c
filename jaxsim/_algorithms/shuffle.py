"""Permutations, by the shuffle of Fisher and Yates, turned inside out.

Item i arrives in turn, takes a uniform place from 0 to i, and sends whatever was there to place
i. A CPU does just that. An accelerator finds the same outcome with a sort.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.dtypes import as_dtype
from .._arguments.shapes import as_size
from .._backend.modes import per_element, size_bound, varying_like
from .._backend.target import target
from .._backend.workarounds import materialize
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.job import Trait
from .._engine.loops import iterate
from .._engine.plan import TEMPORARIES, piece_length
from .._engine.sampler import kernel_sampler
from .._types import Array, Shape
from .integers import integer_below

#: The items that arrive at a time when only the first places count, on a CPU.
_ARRIVALS = 1 << 15


def in_turn(places: Array) -> Array:
    """All rows end to end, in a loop small enough for XLA to compile into one function."""
    n = np.uint32(places.shape[-1])
    items = lax.iota(np.uint32, places.size)
    flat = materialize(lambda: places.ravel() + items // n * n)

    def arrive(i: Array, order: Array) -> Array:
        i = i.astype(np.uint32)
        order = lax.dynamic_update_index_in_dim(order, order[flat[i]], i, 0)
        return lax.dynamic_update_index_in_dim(order, i, flat[i], 0)

    order = lax.fori_loop(0, places.size, arrive, varying_like(items, flat))
    return order.reshape(places.shape) % n


def at_once(places: Array) -> Array:
    """One row. A place ends with the last item that chose it, or else with what was sent there.

    An item sends away the one that chose the same place before it. If there is none, it sends on
    what had been sent to that place, and pointer jumping follows such chains to their start.
    """
    n = np.uint32(places.size)
    place, item = lax.sort(varying_like((places, lax.iota(np.uint32, places.size))), num_keys=1)
    follows = (place == jnp.roll(place, 1)).at[0].set(False)
    # An entry from n up is an item, plus n. One below n points to another entry.
    sent = jnp.where(follows, jnp.roll(item, 1) + n, jnp.where(place == item, item + n, place))
    sent = places.at[item].set(sent, unique_indices=True)
    sent = iterate(lambda _, sent: sent[jnp.minimum(sent, n - 1)], sent, lambda sent: sent < n, 32)
    last = jnp.where(jnp.roll(follows, -1), n, place)
    return (sent - n).at[last].set(item, mode="drop")


@kernel_sampler("permutation", traits=Trait.LOOPS)
def _order(stream: Stream, *, n: int) -> Array:
    items = stream.expand(n)
    places = integer_below(
        items, 1 + lax.broadcasted_iota(np.uint32, items.shape, len(stream.shape))
    )
    if not places.size:
        return places
    sorting = per_element(at_once, len(stream.shape))
    return (
        in_turn(places)
        if target().cpu and (target().local or not stream.shape)
        else sorting(places)
    )


@kernel_sampler("permutation", traits=Trait.LOOPS)
def _start(stream: Stream, *, n: int, count: int) -> Array:
    """A later item changes the first places only by taking one, and the last to do so keeps it."""
    bytes_each = TEMPORARIES * np.uint32().itemsize * size_bound(math.prod(stream.shape))
    length = min(max(count, piece_length(target(), _ARRIVALS, bytes_each)), n)
    arrivals = stream.replay().expand(length)

    def arrive(turn: Array, order: Array) -> Array:
        first = jnp.minimum(count + turn.astype(np.uint32) * length, n - length)
        items = first + lax.broadcasted_iota(np.uint32, arrivals.shape, len(stream.shape))
        own = arrivals.replay().numbered(U64(arrivals.element.high, items), arrivals.shape)
        places = materialize(lambda: jnp.where(items < count, count, integer_below(own, items + 1)))

        def take_places(order: Array, places: Array, items: Array) -> Array:
            return order.at[places].max(items, mode="drop", wrap_negative_indices=False)

        return per_element(take_places, len(stream.shape))(order, places, items)

    return lax.fori_loop(0, -(-(n - count) // length), arrive, _order.kernel(stream, n=count))


def as_item_count(n: int) -> int:
    return as_size("The number of items to permute", n, 0, 2**31 - 1)


def shuffled(key: Array, n: int, shape: Shape = ()) -> Array:
    n = as_item_count(n)
    return _order(key, shape=shape, dtype=as_dtype(int, kinds="integer"), event=(n,), n=n)


def shuffled_start(key: Array, n: int, count: int) -> Array:
    """shuffled(key, n)[:count], in memory that follows `count`."""
    if 4 * count > as_item_count(n):
        return shuffled(key, n)[:count]
    return _start(
        key, shape=(), dtype=as_dtype(int, kinds="integer"), event=(count,), n=n, count=count
    )
