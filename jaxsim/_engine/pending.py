"""What the two selective retries share: trials for chosen elements, and flags packed in words."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import materialize
from .._bits.stream import Stream
from .._types import Array, PyTree, Shape
from .devices import take
from .plan import FLAGS_IN_WORD


class Row(NamedTuple):
    """The elements of a draw as one padded row."""

    #: attempt(number, stream, parameters, **options) computes a trial for any of the elements.
    attempt: Callable[..., PyTree]
    stream: Stream
    parameters: PyTree
    shape: Shape

    @staticmethod
    def of(
        attempt: Callable[..., PyTree], stream: Stream, parameters: PyTree, multiple: int = 1
    ) -> "Row":
        """Lay the elements out in a row whose length is a multiple of `multiple`."""
        count = math.prod(stream.shape)
        padding = -count % multiple

        def flat(x: Array) -> Array:
            return jnp.pad(jnp.broadcast_to(x, stream.shape).ravel(), (0, padding), "edge")

        row, arrays = _map_arrays(flat, (stream, parameters))
        return Row(attempt, row.consume(shape=(count + padding,)), arrays, stream.shape)

    def trial(self, t: Array, **options: Any) -> PyTree:
        """Compute attempt t of every element."""
        return self.attempt(t, self.stream, self.parameters, **options)

    def trial_at(self, index: Array, t: Array) -> PyTree:
        """Compute attempt t of the elements at these places."""
        some, args = _map_arrays(
            lambda x: materialize(lambda: take(x, index, "clip")), (self.stream, self.parameters)
        )
        element = some.element
        if some.consecutive:  # The stream then holds only the number of its first element.
            element = element._replace(low=element.low + index)
        return self.attempt(t, some.numbered(element, index.shape), args)

    def restored(self, results: PyTree) -> PyTree:
        """Give results for the whole row the shape of the elements."""
        count = math.prod(self.shape)
        return jax.tree.map(lambda x: x[:count].reshape(self.shape + x.shape[1:]), results)


def _map_arrays(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: function(x) if np.ndim(x) else x, tree)


def pack(flags: Array, width: int = FLAGS_IN_WORD) -> Array:
    """Pack each run of `width` flags into one word, with the first flag in the lowest bit."""
    flags = flags.reshape(-1, width)
    powers = np.uint32(1) << lax.broadcasted_iota(np.uint32, flags.shape, 1)
    return jnp.where(flags, powers, 0).sum(axis=1, dtype=np.uint32)
