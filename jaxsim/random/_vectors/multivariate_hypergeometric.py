"""Counts of several colours, drawn without replacement."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..._algorithms.hypergeometric import as_unsigned, draw_hypergeometric
from ..._arguments.arrays import shape_of
from ..._arguments.domains import POPULATION, Relation
from ..._arguments.dtypes import as_dtype
from ..._backend.modes import namespace
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding
from .multinomial import by_category


def _enough_items(colors: Numbers, nsample: Numbers) -> Numbers:
    xp = namespace(colors, nsample)
    limit = float(np.iinfo(as_dtype(int, kinds="integer")).max)
    fits = colors.astype(as_dtype(None)).sum(axis=-1) <= limit
    whole = as_unsigned(xp.asarray(colors))
    return fits & (as_unsigned(xp.asarray(nsample)) <= whole.sum(axis=-1, dtype=whole.dtype))


_ENOUGH = Relation(
    ("colors", "nsample"),
    _enough_items,
    "nsample must not exceed the sum of colors, which must fit the default integer. Draw fewer.",
)


@kernel_sampler(
    "multivariate_hypergeometric",
    traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
    relations=[_ENOUGH],
    colors=POPULATION.vector(),
    nsample=dataclasses.replace(POPULATION, placeholder=0),
)
def _multivariate_hypergeometric(
    stream: Stream, colors: Array, nsample: Array, *, out: np.dtype
) -> Array:
    def draw(stream: Stream, left: Array, own: Array, later: Array) -> tuple[Array, Array]:
        count = draw_hypergeometric(stream, own, later, left)
        return left - count, ExactCount.of(count, stream.dtype).astype(out)

    return by_category(
        stream, draw, jnp.broadcast_to(as_unsigned(nsample), stream.shape), as_unsigned(colors)
    )


def multivariate_hypergeometric(
    key: Array,
    colors: ArrayLike,
    nsample: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the multivariate hypergeometric distribution.

    It counts the items of each colour among `nsample` that are drawn without replacement.

    Args:
        key: a PRNG key.
        colors: the number of items of each colour, along the last axis, which is appended to
            `shape`. Their sum must fit the default integer.
        nsample: a whole number, at most that sum.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `(*shape, colours)` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> suits = random.multivariate_hypergeometric(key, [13, 13, 13, 13], 13)
    >>> print(suits)
    [1 4 4 4]
    """
    dtype = as_dtype(dtype, int, "integer or float")
    event = shape_of("colors", colors)[-1:]
    return _multivariate_hypergeometric(
        key,
        colors,
        nsample,
        shape=shape,
        dtype=dtype,
        out_sharding=out_sharding,
        event=event,
        out=dtype,
    )
