"""Raw bits."""

from typing import Literal

import numpy as np

from ..._algorithms.integers import draw_word
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits.stream import Stream
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, ShapeLike, Sharding


@kernel_sampler("bits")
def _bits(stream: Stream, *, word: DType, count: int) -> tuple[Array, ...]:
    return tuple(draw_word(part, word) for part in stream.split(count))


def bits(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    num_streams: int | None = None,
    out_sharding: Sharding = None,
    order: Literal["unordered"] | None = None,
) -> Array | tuple[Array, ...]:
    """Draw uniform unsigned integers. For a default key they are those of `jax.random.bits`.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        num_streams: 1, 2 or 4, to get a tuple of that many independent arrays.
        out_sharding: where the draws live, on several devices.
        order: a hint that `jax.random.bits` takes. Neither of its two values changes the draws.

    Returns:
        Unsigned integers of shape `shape` and type `dtype`, or a tuple of such arrays.

    >>> noise = random.bits(key, (4,), jnp.uint8)
    >>> print(noise)
    [167 146  40  53]
    """
    dtype = as_dtype(dtype, np.uint64, "unsigned")
    as_option("order", order, (None, "unordered"))
    count = as_option("num_streams", num_streams, (None, 1, 2, 4)) or 1
    streams = _bits(
        key, shape=shape, dtype=dtype, out_sharding=out_sharding, word=dtype, count=count
    )
    return streams if num_streams else streams[0]
