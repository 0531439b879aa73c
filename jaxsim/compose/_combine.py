"""Mixtures and sums of samplers."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced, on_host, shape_of
from .._arguments.domains import WHOLE
from .._arguments.failures import as_counts, fail_unless, has_succeeded
from .._arguments.keys import as_key
from .._arguments.options import as_function
from .._arguments.shapes import as_shape, widened
from .._backend.modes import varying_like, zeros_like_output
from .._backend.workarounds import materialize
from .._bits.stream import threefry_key
from .._engine.loops import MOST_STEPS, max_in_batch, select
from .._engine.paths import Sum
from .._engine.user_functions import compiled, draw_from, draws_counts, summable
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, Sampler, Shape, ShapeLike, Sharding
from ..methods import AliasTable, alias_table


def _mix(key: Array, table: AliasTable, samplers: Sequence[Sampler], *, shape: Shape) -> Array:
    key = threefry_key(key)
    index = draw_from(table.sample, key, 0, shape)

    counts = [draws_counts(sampler, key, shape) for sampler in samplers]
    draw = [
        jax.jit(functools.partial(draw_from, s, key, i, shape)) for i, s in enumerate(samplers, 1)
    ]
    dtype = jnp.result_type(*(jax.eval_shape(component) for component in draw))

    def component(i: int) -> Array:
        x = draw[i]()
        return (
            fail_unless(has_succeeded(x, True), x.astype(dtype)) if counts[i] else x.astype(dtype)
        )

    def blend(i: int, so_far: Array) -> Array:
        draws = component(i)
        if draws.shape != so_far.shape:
            raise ValueError(
                f"samplers must all draw one shape, got {so_far.shape} and {draws.shape}. Mix "
                "laws on the same space."
            )
        return select(index == i, draws, so_far)

    mixed = component(0)
    for i in range(1, len(samplers)):
        # One after the other, so that only two components are ever in memory.
        mixed = materialize(functools.partial(blend, i, mixed))
    mixed = fail_unless(index >= 0, mixed)
    return as_counts(mixed) if all(counts) else mixed


def mixture(
    key: Array,
    weights: ArrayLike,
    samplers: Sequence[Sampler],
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Pick samplers[i] with probability in proportion to weights[i], and draw from it.

    Every component is drawn for every element, so the cost is the sum of theirs. Gradients reach
    the components' parameters; asking for one in the weights raises.

    >>> x = compose.mixture(key, [1, 3], [random.normal, random.exponential], (100_000,))
    >>> round(float(x.mean()), 2)
    0.75
    """
    if callable(samplers) or shape_of("weights", weights) != (len(samplers),):
        raise ValueError(
            f"mixture needs a list of samplers and one weight for each, got weights of shape "
            f"{shape_of('weights', weights)} and samplers {samplers!r}. Pass two sequences of "
            "one length."
        )
    parts, shape = [as_function("each sampler", s) for s in samplers], as_shape(shape)
    return compiled(
        _mix, out_sharding, shape, as_key(key), alias_table(weights), parts, shape=shape
    )


_TERMS = WHOLE.up_to(MOST_STEPS)


def _convolve(key: Array, sampler: Sampler, n: Array, *, shape: Shape, most: int | None) -> Array:
    key, valid = threefry_key(key), _TERMS.holds(n)
    n = jnp.where(valid, no_gradient("The lengths of sums", n), 0).astype(np.int32)
    counts = draws_counts(sampler, key, shape)
    draw = jax.jit(lambda i: draw_from(sampler, key, i, shape))
    first = zeros_like_output(draw, jnp.zeros((), np.int32))

    def add(i: Array, total: Sum) -> Sum:
        def term() -> Array:
            x = summable(draw(jnp.asarray(i, np.int32)), counts)
            return select(jnp.broadcast_to(i < n, shape), x, jnp.zeros_like(x))

        return total.plus(materialize(term), counts)

    start = varying_like(Sum.zero(summable(first, counts)), first, n)
    total = lax.fori_loop(0, max_in_batch(n) if most is None else most, add, start).value
    total = total.astype(first.dtype) if jnp.issubdtype(first.dtype, jnp.inexact) else total
    total = fail_unless(jnp.broadcast_to(valid, shape), total)
    return as_counts(total) if counts else total


def convolution(
    key: Array,
    sampler: Sampler,
    n: ArrayLike,
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The sum of n independent draws, in memory that does not grow with n.

    Float sums are compensated, and an integer sum is -1 if it overflows or a term has failed.

    Args:
        n: whole numbers up to 2^24 that broadcast against `shape`. Reverse-mode gradients need
            them concrete.

    >>> round(float(compose.convolution(key, random.uniform, 12, (100_000,)).std()), 1)
    1.0
    """
    n = _TERMS.read("convolution", "n", n, np.float32)
    shape, most = (
        widened(shape, n=n.shape),
        None if is_traced(n) else int(np.max(on_host(n), initial=0)),
    )
    arguments = as_key(key), as_function("sampler", sampler), n
    return compiled(_convolve, out_sharding, shape, *arguments, shape=shape, most=most)
