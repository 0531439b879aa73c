"""Random indices into a table, computed so that the lookup does not slow the hash."""

import math
from collections.abc import Callable
from typing import Any

from .._backend.target import target
from .._backend.workarounds import materialize, opaque_zeros
from .._bits import transforms, variate
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._types import PyTree
from .pairs import Pairs
from .plan import stores_table_indices


def table_index(stream: Stream, function: Callable[[Stream], PyTree]) -> PyTree:
    """Compute function(stream), an index into a table, in a pass of its own if that is faster."""
    if stores_table_indices(target(), math.prod(stream.shape)):
        return materialize(lambda: function(stream))
    return function(stream)


def table_index_bits(stream: Stream, whole: bool) -> U64:
    """Return a whole hash or half of one for each element, as a `table_index`."""
    is_stored = stores_table_indices(target(), math.prod(stream.shape))
    if whole or not (isinstance(stream, Pairs) and is_stored):
        return table_index(stream, Stream.words if whole else variate.half_hash)
    own = table_index(stream, lambda stream: variate.half_hash(stream).high)
    # Each row is a pair, so reversing the rows gives each element its partner's word.
    return transforms.shared_hash_bits(own, own[:, ::-1])


def for_each_use(stream: Stream, function: Callable[[Stream], PyTree]) -> Callable[[], PyTree]:
    """Return a getter of function(stream), to be called for each lookup or other use of it.

    On an accelerator each call computes the value again, which keeps a table draw in one fusion.
    See `opaque_zeros`.
    """
    if not target().accelerator:
        value = function(stream)
        return lambda: value
    high, low = stream.consume().element
    zeros = opaque_zeros()
    return lambda: function(stream.replay(element=U64(high, low + next(zeros))))


def value_of(x: Any) -> Any:
    """Return x, or its value if it is a getter from `for_each_use`."""
    return x() if callable(x) else x
