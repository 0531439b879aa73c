"""Sums of a given number of draws.

Term i of every sum is an element of the i-th array that the sampler draws. If the counts are about
equal, those arrays are drawn whole. Otherwise a CPU sorts the sums by their counts and cuts them
into tiles, and a tile draws only its own elements, for as long as its largest count lasts. An
accelerator always draws whole arrays, and many of them at once.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced, on_host
from .._arguments.domains import WHOLE
from .._arguments.failures import fail_unless, flagged
from .._arguments.keys import as_key
from .._arguments.shapes import widened
from .._backend.modes import size_bound, varying_like, zeros_like_output
from .._backend.workarounds import materialize
from .._bits.stream import threefry_key
from .._distribution.base import Distribution
from .._distribution.convert import as_sampler, batch_shape
from .._engine.loops import MOST_STEPS, any_in_batch, max_in_batch, select
from .._engine.paths import Sum
from .._engine.pieces import Piece, in_pieces, mapped
from .._engine.plan import terms_in_a_turn
from .._engine.subsets import NotElementwise, at_elements
from .._engine.user_functions import compiled, draw_from, summable
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, Numbers, Sampler, Shape, ShapeLike, Sharding

_TERMS = WHOLE.up_to(MOST_STEPS)
_TILE = 512
#: A term costs this many times as much in a tile, and sorting a sum costs this many terms.
_TILE_COST, _SORT_COST = 2, 24
#: A count's rank and the number of its sum share a word, of which the number has this many bits.
_NUMBER_BITS = 27


class _Plan(NamedTuple):
    """What concrete counts tell. With these lengths the loops have a reverse mode."""

    most: int
    #: The turns that all tiles take, and the order of the sums; None if tiles do not pay.
    turns: int | None = None
    order: np.ndarray | None = None


def _can_tile(counts: Shape, shape: Shape) -> bool:
    """The tiles are gathered from all over the array, which would be slow across devices."""
    has_size = 4 * _TILE <= size_bound(math.prod(shape)) <= 1 << _NUMBER_BITS
    return has_size and math.prod(counts) > 1 and not jax.sharding.get_abstract_mesh().axis_names


def _is_uneven(n: Numbers) -> Numbers:
    return n.max() > _TILE_COST * n.mean() + _SORT_COST


def _plan_on_host(n: np.ndarray, shape: Shape) -> _Plan:
    most = int(np.max(n, initial=0))
    if not (_can_tile(n.shape, shape) and _is_uneven(n)):
        return _Plan(most)
    counts = np.broadcast_to(n, shape).ravel().astype(np.min_scalar_type(most))
    order = np.argsort(most - counts, kind="stable").astype(np.uint32)
    turns = int(np.maximum(counts[order[::_TILE]], 1).sum())
    # Rounding the length up lets other counts use the same compiled program.
    unit = 1 << max(turns.bit_length() - 4, 0)
    return _Plan(most, -(-turns // unit) * unit, order)


def _roughly_sorted(n: Array) -> Array:
    """Return the order of the counts by their bit lengths. One array sorts far faster than two."""
    words = lax.clz(n.astype(np.uint32) | 1) << _NUMBER_BITS | lax.iota(np.uint32, n.size)
    return lax.sort(words, is_stable=False) & np.uint32((1 << _NUMBER_BITS) - 1)


def _term(drawn: tuple[Array, Array], is_used: Array) -> list[Array]:
    """Return what `Sum.plus` takes, from draws and the mask of those that have failed."""
    x, failed = drawn
    is_float = jnp.issubdtype(x.dtype, jnp.inexact)
    pair = [fail_unless(~failed, summable(x))] if is_float else [summable(x), failed]
    return select(is_used, pair, [*map(jnp.zeros_like, pair)])


def _added(total: Sum, draw: Any, is_used: Array) -> Sum:
    return total.plus(*materialize(lambda: _term(draw(), is_used)))


def _in_groups(most: int | None, term: Piece, together: int, n: Array, zero: Sum) -> Array:
    """Draw the arrays of many terms at once. `most` is the largest count, if that is known."""
    turns: Any = -(-(most or max_in_batch(n)) // together)
    length = -(-most // turns) if most else together

    def add(turn: Array, total: Sum) -> Sum:
        numbers = jnp.asarray(turn).astype(np.uint32) * length + lax.iota(np.uint32, length)
        terms = mapped(term, length, numbers)
        return jax.tree.map(lambda x: x[-1], total.running(*terms))

    return lax.fori_loop(0, turns, add, zero).value


def _in_tiles(draw: Any, n: Array, zero: Sum, order: Array | None, turns: int | None) -> Array:
    """One loop takes the tiles in turn, and adds a term to one of them at each step."""
    shape, counts = n.shape, n.ravel()
    order = _roughly_sorted(counts) if order is None else order
    tiles = jnp.pad(order, (0, -order.size % _TILE), "edge").reshape(-1, _TILE)
    counts, program = counts[tiles], jax.make_jaxpr(draw)(np.int32(0))
    lengths = jnp.maximum(counts.max(axis=1), 1)

    def add(_: Array, state: tuple[Array, Array, Sum, Array]) -> tuple[Array, Array, Sum, Array]:
        tile, i, total, results = state
        terms = functools.partial(at_elements, program, [i], shape, tiles[tile])
        total = _added(total, terms, i < counts[tile])
        is_next = (i + 1 >= lengths[tile]) & (tile + 1 < len(tiles))
        results = lax.dynamic_update_index_in_dim(results, total.value, tile, 0)
        total = jax.tree.map(lambda x: jnp.where(is_next, 0, x), total)
        return tile + is_next, jnp.where(is_next, 0, i + 1), total, results

    empty = jnp.zeros(tiles.shape, zero.total.dtype)
    start = np.int32(0), np.int32(0), Sum.zero(empty[0]), empty
    results = lax.fori_loop(0, turns or max_in_batch(lengths.sum()), add, start)[3]
    flat = zero.total.ravel().at[order].set(results.ravel()[: order.size], unique_indices=True)
    return flat.reshape(shape)


def _has_subsets(draw: Any, shape: Shape) -> bool:
    def some(i: Array, numbers: Array) -> Any:
        return at_elements(jax.make_jaxpr(draw)(i), [i], shape, numbers)

    try:
        jax.eval_shape(some, np.int32(0), np.zeros(_TILE, np.uint32))
    except NotElementwise:
        return False
    return True


def _convolve(
    key: Array, sampler: Sampler, n: Array, order: Array | None, *, shape: Shape, plan: _Plan | None
) -> Array:
    key, valid = threefry_key(key), _TERMS.holds(n)
    n = jnp.where(valid, no_gradient("The lengths of sums", n), 0).astype(np.int32)
    draw = jax.jit(lambda i: draw_from(sampler, key, i, shape))
    first, _ = zeros_like_output(draw, jnp.zeros((), np.int32))
    zero = varying_like(Sum.zero(summable(first)), first, n)

    def whole() -> Array:
        def add(i: Array, total: Sum) -> Sum:
            terms = functools.partial(draw, jnp.asarray(i, np.int32))
            return _added(total, terms, jnp.broadcast_to(i < n, shape))

        return lax.fori_loop(0, plan.most if plan else max_in_batch(n), add, zero).value

    def tiled() -> Array:
        return _in_tiles(draw, jnp.broadcast_to(n, shape), zero, order, plan and plan.turns)

    def on_cpu() -> Array:
        may_tile = plan.turns if plan else _can_tile(n.shape, shape)
        if not (may_tile and first.shape == shape and _has_subsets(draw, shape)):
            return whole()
        return tiled() if plan else lax.cond(any_in_batch(_is_uneven(n)), tiled, whole)

    def term(i: Array) -> list[Array]:
        return _term(draw(i.astype(np.int32)), jnp.broadcast_to(i.astype(np.int32) < n, shape))

    count = plan.most if plan else terms_in_a_turn(math.prod(first.shape))
    loop = functools.partial(_in_groups, plan and plan.most)
    total = in_pieces(loop, term, count, n, zero, on_cpu=on_cpu)
    valid = jnp.broadcast_to(valid, shape)
    is_float = jnp.issubdtype(first.dtype, jnp.inexact)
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

    Float sums are compensated, and an integer sum is -1 if it overflows or a term has failed. On a
    CPU the time follows the total of the counts, if the sampler is jaxsim's draws and elementwise
    arithmetic. Otherwise every element takes the time of the largest count.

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
    shape = widened(shape, n=n.shape, sampler=batch_shape(sampler))
    plan = None if is_traced(n) else _plan_on_host(on_host(n), shape)
    order, plan = (plan.order, plan._replace(order=None)) if plan else (None, None)
    arguments = as_key(key), as_sampler("sampler", sampler), n, order
    return compiled(_convolve, out_sharding, shape, *arguments, shape=shape, plan=plan)
