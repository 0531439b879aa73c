"""Mixtures of samplers."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._arguments.arrays import shape_of
from .._arguments.failures import fail_unless, flagged
from .._arguments.keys import as_key
from .._arguments.shapes import as_shape, widened
from .._backend.workarounds import materialize
from .._bits.stream import threefry_key
from .._distribution.base import Distribution
from .._distribution.convert import as_sampler, batch_shape
from .._engine.keys import fold_in
from .._engine.loops import select
from .._engine.user_functions import compiled, draw_from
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

    For distributions, use `stats.mixture`. This function also mixes plain samplers, and discrete
    components with continuous ones.

    Every component is drawn for every element, so the cost is the sum of theirs. The draws are
    differentiable in the components' parameters. A gradient in the weights works inside an estimate
    of `montecarlo`, and raises elsewhere.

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
    parts = [as_sampler("each sampler", s) for s in samplers]
    shape = as_shape(shape)
    shape = widened(shape, **{f"samplers[{i}]": batch_shape(s) for i, s in enumerate(samplers)})
    return compiled(
        _mix, out_sharding, shape, as_key(key), alias_table(weights), parts, shape=shape
    )
