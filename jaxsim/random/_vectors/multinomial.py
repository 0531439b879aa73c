"""Counts over several categories, each drawn given those before it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms.binomial import draw_binomial
from ..._algorithms.weights import has_mass
from ..._arguments.arrays import as_array, shape_of
from ..._arguments.domains import WEIGHT_VECTOR, WHOLE, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.shapes import as_lengths, as_size
from ..._backend.modes import size_bound, varying_like
from ..._backend.target import target
from ..._backend.workarounds import kept_apart
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.marks import Score, at_zero, times_log
from ..._engine.sampler import kernel_sampler
from ..._math.exact import later_sums, quotient
from ..._types import Array, ArrayLike, DType, PyTree, Shape, ShapeLike, Sharding

#: Each category that is unrolled adds a whole sampler to what must be compiled.
_MOST_UNROLLED = 16


def by_category(
    stream: Stream, draw: Callable[..., tuple[PyTree, Array]], left: PyTree, sizes: Array, **kw: Any
) -> Array:
    """Scan draw(stream, left, size, sum of later sizes) -> (left, count) over the last axis."""
    # The order of the sums, which decides the values, depends on their number.
    as_size("The number of categories", sizes.shape[-1])
    categories = stream.sequence()
    sizes = jnp.moveaxis(sizes, -1, 0)
    later = jnp.concatenate([later_sums(sizes[1:]), jnp.zeros_like(sizes[:1])])

    def step(left: PyTree, category: tuple[Array, ...]) -> tuple[PyTree, Array]:
        left, category = kept_apart((left, category))
        return draw(categories.at(category[0]), left, *category[1:])

    if target().branch_free and size_bound(len(sizes)) <= _MOST_UNROLLED:
        kw["unroll"] = True
    inputs = (lax.iota(np.uint32, len(sizes)), sizes, later)
    return jnp.moveaxis(lax.scan(step, varying_like(left, stream), inputs, **kw)[1], 0, -1)


_SOME_MASS = Relation(("p",), has_mass, "p is all zero. Make at least one entry positive.")


def _score(x: Array, n: Array, p: Array, **_: Any) -> Score:
    n, p = n.astype(p.dtype)[..., None], p / p.sum(axis=-1, keepdims=True)
    return Score(times_log(x, p), x - n * p, n + lax.stop_gradient(n) * at_zero(p))


@kernel_sampler(
    "multinomial",
    traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
    relations=[_SOME_MASS],
    score=_score,
    n=WHOLE,
    p=WEIGHT_VECTOR,
)
def _multinomial(stream: Stream, n: Array, p: Array, *, out: np.dtype, unroll: int) -> Array:
    def draw(
        stream: Stream, left: ExactCount, own: Array, later: Array
    ) -> tuple[ExactCount, Array]:
        total = jnp.where(own + later > 0, own + later, 1)
        count = draw_binomial(stream, left, quotient(own, total), quotient(later, total))
        return left.minus(count), count.astype(out)

    left = ExactCount.of(jnp.broadcast_to(n, stream.shape), stream.dtype)
    huge = p.max(axis=-1, keepdims=True) >= 2.0**64
    return by_category(stream, draw, left, p * jnp.where(huge, 2.0**-64, 1), unroll=unroll)


def _batch_shape(shape: Shape, n: Shape, p: Shape) -> Shape:
    """JAX 0.10 counts the categories in `shape`. Take that form where ours cannot be meant."""

    def fits(batch: Shape) -> bool:
        pairs = (pair for own in (n, p[:-1]) for pair in zip(own[::-1], batch[::-1], strict=False))
        return len(batch) >= max(len(n), len(p) - 1) and all(a in (1, b) for a, b in pairs)

    return shape[:-1] if not fits(shape) and shape[-1:] == p[-1:] and fits(shape[:-1]) else shape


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
    """Draw from the multinomial distribution: how many of n trials fall in each category.

    Args:
        key: a PRNG key.
        n: a whole number, at least 0.
        p: non-negative and not all zero, along the last axis, which is appended to `shape`. It is
            divided by its sum.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: a float by default, as for `binomial`, or an integer.
        unroll: passed to the `lax.scan` over the categories.
        out_sharding: where the draws live, on several devices.

    Returns:
        Counts of shape `(*shape, categories)` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> votes = random.multinomial(key, 100, [0.2, 0.3, 0.5], dtype=int)
    >>> print(votes)
    [19 37 44]
    """
    dtype = as_dtype(dtype, float, "float or integer")
    unroll = unroll if isinstance(unroll, bool) else as_size("unroll", unroll)
    p = as_array("p", p)
    event = p.shape[-1:]
    shape = None if shape is None else _batch_shape(as_lengths(shape), shape_of("n", n), p.shape)
    return _multinomial(
        key,
        n,
        p,
        shape=shape,
        dtype=dtype,
        out_sharding=out_sharding,
        event=event,
        out=dtype,
        unroll=unroll,
    )
