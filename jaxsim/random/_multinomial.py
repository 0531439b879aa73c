"""Counts over several categories, each drawn given those before it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, as_size
from .._core.checks import NONNEGATIVE, WHOLE, Relation, namespace
from .._core.count import Count
from .._core.law import law
from .._core.sharding import varying_like
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, PyTree, ShapeLike, Sharding
from ..methods._weights import has_mass
from ._binomial import draw_binomial
from ._hypergeometric import POPULATION, as_unsigned, draw_hypergeometric


def _in_turn(
    stream: Stream, draw: Callable[..., tuple[PyTree, Array]], left: PyTree, sizes: Array, **kw: Any
) -> Array:
    """Scan draw(stream, left, size, sum of later sizes) -> (left, count) over the last axis."""
    categories = stream.sequence()
    sizes = jnp.moveaxis(sizes, -1, 0)
    later = jnp.concatenate([lax.cumsum(sizes[1:], reverse=True), jnp.zeros_like(sizes[:1])])

    def step(left: PyTree, category: tuple[Array, ...]) -> tuple[PyTree, Array]:
        return draw(categories.at(category[0]), left, *category[1:])

    inputs = (lax.iota(np.uint32, len(sizes)), sizes, later)
    return jnp.moveaxis(lax.scan(step, varying_like(left, stream), inputs, **kw)[1], 0, -1)


_SOME_MASS = Relation(("p",), has_mass, "p is all zero. Make at least one entry positive.")


@law("multinomial", _SOME_MASS, loops=True, discrete=True, n=WHOLE, p=NONNEGATIVE.vector())
def _multinomial(stream: Stream, n: Array, p: Array, *, out: DType, unroll: int) -> Array:
    def draw(stream: Stream, left: Count, own: Array, later: Array) -> tuple[Count, Array]:
        total = jnp.where(own + later > 0, own + later, 1)
        count = draw_binomial(stream, left, own / total, later / total)
        return left.minus(count), count.astype(out)

    left = Count.of(jnp.broadcast_to(n, stream.shape), stream.dtype)
    huge = p.max(axis=-1, keepdims=True) >= 2.0**64
    return _in_turn(stream, draw, left, p * jnp.where(huge, 2.0**-64, 1), unroll=unroll)


def multinomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    *,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    unroll: int | bool = 1,
    out_sharding: Sharding = None,
) -> Array:
    """How many of n independent trials fall in each category.

    Args:
        n: a whole number, at least 0.
        p: non-negative and not all zero, along the last axis, which is appended to `shape`. It
            is divided by its sum.
        dtype: a float by default, as for `binomial`, or an integer.
        unroll: passed to the `lax.scan` over the categories.

    >>> random.multinomial(key, 10, [0.2, 0.3, 0.5], shape=(2,), dtype=int).sum(-1).tolist()
    [10, 10]
    """
    dtype = as_dtype(dtype, float, "float or integer")
    unroll = unroll if isinstance(unroll, bool) else as_size("unroll", unroll)
    event = np.shape(p)[-1:]
    return _multinomial(
        key, shape, dtype, out_sharding, n, p, event=event, out=dtype, unroll=unroll
    )


def _enough_items(colors: ArrayLike, nsample: ArrayLike) -> ArrayLike:
    xp, limit = namespace(colors, nsample), float(np.iinfo(as_dtype(int, kinds="integer")).max)
    fits = colors.astype(as_dtype(None)).sum(axis=-1) <= limit
    whole = as_unsigned(xp.asarray(colors))
    return fits & (as_unsigned(xp.asarray(nsample)) <= whole.sum(axis=-1, dtype=whole.dtype))


_ENOUGH = Relation(
    ("colors", "nsample"),
    _enough_items,
    "nsample must not exceed the sum of colors, which must fit the default integer. Draw fewer.",
)


@law(
    "multivariate_hypergeometric",
    _ENOUGH,
    loops=True,
    discrete=True,
    colors=POPULATION.vector(),
    nsample=dataclasses.replace(POPULATION, safe=0),
)
def _multivariate_hypergeometric(
    stream: Stream, colors: Array, nsample: Array, *, out: DType
) -> Array:
    def draw(stream: Stream, left: Array, own: Array, later: Array) -> tuple[Array, Array]:
        count = draw_hypergeometric(stream, own, later, left)
        return left - count, Count.of(count, stream.dtype).astype(out)

    return _in_turn(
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
    """How many items of each colour are among `nsample` drawn without replacement.

    Args:
        colors: the number of items of each colour, along the last axis, which is appended to
            `shape`. Their sum must fit the default integer.
        nsample: a whole number, at most that sum.

    >>> random.multivariate_hypergeometric(key, [3, 0, 2], 5).tolist()
    [3, 0, 2]
    """
    dtype = as_dtype(dtype, int, "integer or float")
    event = np.shape(colors)[-1:]
    return _multivariate_hypergeometric(
        key, shape, dtype, out_sharding, colors, nsample, event=event, out=dtype
    )
