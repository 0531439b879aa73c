"""Mixtures and sums of samplers."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced, on_host, shape_of
from .._arguments.domains import WHOLE
from .._arguments.failures import fail_unless, flagged
from .._arguments.keys import as_key
from .._arguments.shapes import as_shape, widened
from .._backend.modes import varying_like, zeros_like_output
from .._backend.workarounds import materialize
from .._bits.stream import threefry_key
from .._distribution.base import Distribution
from .._distribution.convert import as_sampler, batch_shape
from .._engine.keys import fold_in
from .._engine.loops import MOST_STEPS, max_in_batch, select
from .._engine.paths import Sum
from .._engine.user_functions import compiled, draw_from, summable
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, Sampler, Shape, ShapeLike, Sharding
from ..methods import AliasTable, alias_table


def _mix(key: Array, table: AliasTable, samplers: Sequence[Sampler], *, shape: Shape) -> Array:
    key = threefry_key(key)
    index = table.sample(fold_in(key, 0), shape)
    draw = [
        jax.jit(functools.partial(draw_from, s, key, i, shape)) for i, s in enumerate(samplers, 1)
    ]
    dtype = jnp.result_type(*(jax.eval_shape(component)[0] for component in draw))
    is_float = jnp.issubdtype(dtype, jnp.inexact)

    def component(i: int) -> list[Array]:
        """Floats carry their failures themselves, which saves storing the mask."""
        x, failed = draw[i]()
        return [fail_unless(~failed, x.astype(dtype)), *([] if is_float else [failed])]

    def blend(i: int, so_far: list[Array]) -> list[Array]:
        new = component(i)
        if new[0].shape != so_far[0].shape:
            raise ValueError(
                f"samplers must all draw one shape, got {so_far[0].shape} and {new[0].shape}. Mix "
                "distributions on the same space."
            )
        return select(index == i, new, so_far)

    mixed = component(0)
    for i in range(1, len(samplers)):
        # One after the other, so that only two components are ever in memory.
        mixed = materialize(functools.partial(blend, i, mixed))
    x = fail_unless(index >= 0, mixed[0])
    return x if is_float else flagged(x, ~fail_unless(index >= 0, ~mixed[1]))


def mixture(
    key: Array,
    weights: ArrayLike,
    samplers: Sequence[Sampler | Distribution],
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Pick samplers[i] with probability in proportion to weights[i], and draw from it.

    Every component is drawn for every element, so the cost is the sum of theirs. Gradients reach
    the components' parameters; asking for one in the weights raises.

    Args:
        key: a PRNG key.
        weights: non-negative numbers, not all zero.
        samplers: one distribution or sampler for each weight.
        shape: the shape of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Draws of shape `shape`, in the components' common type.

    >>> x = compose.mixture(key, [1, 3], [random.normal, stats.expon(10)], (4,))
    >>> print(x)
    [11.06  0.21 12.12 10.03]
    """
    if (
        callable(samplers)
        or isinstance(samplers, Distribution)
        or shape_of("weights", weights) != (len(samplers),)
    ):
        raise ValueError(
            f"mixture needs a list of samplers and one weight for each, got weights of shape "
            f"{shape_of('weights', weights)} and samplers {samplers!r}. Pass two sequences of "
            "one length."
        )
    parts, shape = [as_sampler("each sampler", s) for s in samplers], as_shape(shape)
    shape = widened(shape, **{f"samplers[{i}]": batch_shape(s) for i, s in enumerate(samplers)})
    return compiled(
        _mix, out_sharding, shape, as_key(key), alias_table(weights), parts, shape=shape
    )


_TERMS = WHOLE.up_to(MOST_STEPS)


def _convolve(key: Array, sampler: Sampler, n: Array, *, shape: Shape, most: int | None) -> Array:
    key, valid = threefry_key(key), _TERMS.holds(n)
    n = jnp.where(valid, no_gradient("The lengths of sums", n), 0).astype(np.int32)
    draw = jax.jit(lambda i: draw_from(sampler, key, i, shape))
    first, _ = zeros_like_output(draw, jnp.zeros((), np.int32))
    is_float = jnp.issubdtype(first.dtype, jnp.inexact)

    def add(i: Array, total: Sum) -> Sum:
        def term() -> list[Array]:
            x, failed = draw(jnp.asarray(i, np.int32))
            pair = [fail_unless(~failed, summable(x))] if is_float else [summable(x), failed]
            return select(jnp.broadcast_to(i < n, shape), pair, [*map(jnp.zeros_like, pair)])

        return total.plus(*materialize(term))

    start = varying_like(Sum.zero(summable(first)), first, n)
    total = lax.fori_loop(0, max_in_batch(n) if most is None else most, add, start).value
    valid = jnp.broadcast_to(valid, shape)
    total = fail_unless(valid, total.astype(first.dtype) if is_float else total)
    return flagged(total, ~fail_unless(valid, jnp.ones_like(total, bool)))


def convolution(
    key: Array,
    sampler: Sampler | Distribution,
    n: ArrayLike,
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the sum of n independent draws, in memory that does not grow with n.

    Float sums are compensated, and an integer sum is -1 if it overflows or a term has failed.

    Args:
        key: a PRNG key.
        sampler: a distribution, or a function that is called as `sampler(key, shape=shape)`.
        n: whole numbers up to 2^24 that broadcast against `shape`. Reverse-mode gradients need them
            concrete.
        shape: the shape of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Sums of shape `shape`, in the type of the terms.

    >>> three_dice = compose.convolution(key, stats.randint(1, 7), 3, (5,))
    >>> print(three_dice)
    [11 14 11 13 10]
    """
    n = _TERMS.read("convolution", "n", n, np.float32)
    shape, most = (
        widened(shape, n=n.shape, sampler=batch_shape(sampler)),
        None if is_traced(n) else int(np.max(on_host(n), initial=0)),
    )
    arguments = as_key(key), as_sampler("sampler", sampler), n
    return compiled(_convolve, out_sharding, shape, *arguments, shape=shape, most=most)
