"""Choosing items, with or without weights and replacement."""

import contextlib
import dataclasses
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms import by_normals, scores
from ..._algorithms.one_off import index_by_weights
from ..._algorithms.shuffle import shuffled_start
from ..._algorithms.subset import sparse_subset
from ..._algorithms.weights import (
    MOST_UNROLLED,
    noting_counts,
    read_weights,
)
from ..._arguments.arrays import (
    as_array,
    as_items,
    clamp_rounding_negatives,
    is_off_host,
    is_traced,
    on_host,
    placed_like,
    shape_of,
)
from ..._arguments.domains import ANY
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import fail_unless
from ..._arguments.labels import aligned, labels_of
from ..._arguments.options import as_option
from ..._arguments.shapes import as_axis, as_length, as_shape
from ..._arguments.shardings import as_sharding
from ..._backend import internals
from ..._backend.modes import is_symbolic, namespace
from ..._bits.stream import Stream
from ..._engine import devices, marks
from ..._engine.job import Trait
from ..._engine.plan import Table, choose_table
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, Numbers, Shape, ShapeLike, Sharding
from ...methods import InversionTable, guide_table, search_table
from .._discrete.randint import randint
from .._modes import JaxMode
from .categorical import distinct_indices


def _inverse(z: Array, p: Array) -> Array:
    p = clamp_rounding_negatives(p)
    return by_normals.index(z, jnp.where(p < 0, np.nan, p))


@kernel_sampler(
    "choice",
    traits=Trait.SCALAR | Trait.DISCRETE | Trait.COUNTS,
    inverse=_inverse,
    p=dataclasses.replace(ANY, rank=1),
)
def _one_off(stream: Stream, p: Array) -> Array:
    return index_by_weights(stream, p)


def choice(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike = (),
    replace: bool = True,
    p: ArrayLike | None = None,
    axis: int = 0,
    mode: JaxMode = None,
    *,
    method: Literal["sparse"] | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw items of `a` along an axis, or of arange(a) for an integer.

    To draw again and again by the same weights, build a `methods.alias_table` once.

    Args:
        key: a PRNG key.
        a: an array of items, or their number.
        shape: the shape of the draws, which takes the place of `axis`.
        replace: if false, the draws are distinct, and there must be enough items of positive
            weight.
        p: weights, non-negative and not all zero; equal by default. A zero weight is never drawn.
            Outside an estimate they are constants to a gradient, as in `jax.random`.
        axis: the axis along which the items lie.
        mode: accepted for `jax.random`'s sake; every mode is exact.
        method: "sparse" draws distinct items of equal weight in time that follows the number drawn,
            and not the number of items, which may be up to 2^31 - 1. Its values differ from the
            default's, which takes a step for every item.
        out_sharding: where the draws live, on several devices.

    Returns:
        Items in the type of `a`, and in its shape with `shape` in place of `axis`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> print(random.choice(key, jnp.array([10, 20, 30]), (5,), p=[0.1, 0.2, 0.7]))
    [30 30 20 30 30]
    >>> print(random.choice(key, 2 * 10**9, (3,), replace=False, method="sparse"))
    [ 836914223  432590909 1930642922]
    """
    as_option("mode", mode, JaxMode)
    if as_option("method", method, (None, "sparse")) and (replace or p is not None):
        raise ValueError(
            'choice: method="sparse" draws distinct items of equal weight. Pass replace=False and '
            "no p, or use the default method."
        )
    shape, p = as_shape(shape), aligned("p", p, labels_of(a))
    items = None if isinstance(a, int) or is_symbolic(a) else as_items("a", a)
    if items is not None and items.ndim:
        axis = as_axis(axis, items.ndim)
        count, before, after = items.shape[axis], items.shape[:axis], items.shape[axis + 1 :]
    else:
        items, count, before, after = None, as_length("a", a), (), ()
    sharding = as_sharding(out_sharding, before + shape + after)
    own = sharding and devices.part(sharding, len(before), len(shape))
    index = _choose(key, count, shape, replace, p, method, own)
    if items is None:
        return index
    sharding = sharding or devices.like_other_axes(items, axis, len(shape))
    with jax.transfer_guard_host_to_device("allow"):
        chosen = _gather(items, index, axis, may_fail=p is not None)
        return noting_counts(devices.place(chosen, sharding), items)


@jax.disable_jit(False)
@jax.jit(static_argnums=2, static_argnames="may_fail")
def _gather(items: Array, index: Array, axis: int, may_fail: bool) -> Array:
    chosen = devices.take(jnp.moveaxis(devices.replicated(items), axis, 0), index, "clip")
    chosen = fail_unless(index >= 0, chosen) if may_fail else chosen
    return jnp.moveaxis(chosen, range(index.ndim), range(axis, axis + index.ndim))


def _choose(
    key: Array,
    count: int,
    shape: Shape,
    replace: bool,
    p: Numbers,
    method: Literal["sparse"] | None,
    sharding: Sharding,
) -> Array:
    draws = math.prod(shape)
    is_known = not (is_symbolic(draws) or is_symbolic(count))
    if (is_known and draws > count and not replace) or (count == 0 and draws != 0):
        raise ValueError(
            f"Cannot draw {draws} of {count} items{'' if replace else ' without replacement'}. "
            "Draw fewer, or pass more items."
        )
    if p is None or draws == 0:
        if replace or draws == 0:
            return randint(key, shape, 0, 1 if count == 0 else count, out_sharding=sharding)
        distinct = sparse_subset if method == "sparse" else shuffled_start
        return devices.place(
            distinct(key, count, draws).reshape(shape), as_sharding(sharding, shape)
        )
    if shape_of("p", p) != (count,):
        raise ValueError(
            f"p must have one weight for each of the {count} items, got shape {shape_of('p', p)}. "
            "Pass a vector of that length."
        )
    given = as_array("p", p)

    def draw(p: Numbers) -> Array:
        return _by_weights(key, p, shape, replace, sharding)

    if not is_traced(given):
        return draw(given)
    return marks.scored(
        key, draw, scores.of_weights if replace else scores.of_ranking_by_weights, given
    )


def _by_weights(
    key: Array, given: Numbers, shape: Shape, replace: bool, sharding: Sharding
) -> Array:
    draws, dtype = math.prod(shape), as_dtype(int, kinds="integer")
    if replace and (table := _table(key, given, draws)):  # Any search finds the same index.
        return table.sample(key, shape, out_sharding=sharding)
    p = _read(given, clamp=not replace)
    if replace:
        return _one_off(key, placed_like(p, given), shape=shape, dtype=dtype, out_sharding=sharding)
    with np.errstate(divide="ignore", invalid="ignore"):
        logits = namespace(p).log(p)
        if not is_off_host(p):  # A weight too small for a float32 still comes next.
            exact = np.log(on_host(given).astype(float))
            exact += logits.max() - np.nanmax(exact)
            logits = np.where((p < np.finfo(p.dtype).tiny) & (exact > -np.inf), exact, logits)
    return distinct_indices(key, placed_like(logits, given), shape, dtype, sharding)


def _read(p: Numbers, clamp: bool = True) -> Numbers:
    p = lax.stop_gradient(p) if is_traced(p) else p
    return read_weights("p", p, may_be_symbolic=True, clamp=clamp)


def _table(key: Array, p: Numbers, draws: int) -> InversionTable | None:
    """Return a table of p if that pays. It is built before a loop that closes over p."""
    if is_symbolic(p.size):
        return None
    is_constant = isinstance(key, jax.core.Tracer) and not is_traced(p) and p.size > MOST_UNROLLED
    outside = None if marks.wanted() else internals.before_the_loop(p)
    table = choose_table(p.size, draws, is_constant, leaves_a_loop=bool(outside))
    if table is Table.NONE:
        return None
    build = guide_table if table is Table.GUIDE else search_table
    with outside or contextlib.nullcontext():
        return build(placed_like(_read(p), p))
