"""Choosing items, with or without weights and replacement."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import sharding as shardings
from .._core.arguments import as_array, as_axis, as_dtype, as_option, as_shape, as_size
from .._core.checks import NOT_NAN, Relation, namespace, require, spoil
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, Shape, ShapeLike, Sharding
from ..methods import _weights
from ..methods._search import draw_index, guide_table
from ._bits import randint
from ._exponential import GUMBEL_MODES, standard_gumbel
from ._permutation import as_items, shuffled

_LOGITS = dataclasses.replace(NOT_NAN, text="finite or -inf", holds=lambda x: x < np.inf, rank=1)
_POSSIBLE = Relation(
    ("logits",),
    lambda logits: (logits > -np.inf).any(axis=-1),
    "all logits are -inf, so no outcome is possible. Make at least one finite.",
)


@law("categorical", _POSSIBLE, discrete=True, logits=_LOGITS)
def _with_replacement(stream: Stream, logits: Array) -> Array:
    return draw_index(stream, jnp.exp(logits - logits.max(axis=-1, keepdims=True)))[0]


@law("categorical", _POSSIBLE, discrete=True, logits=_LOGITS)
def _without_replacement(stream: Stream, logits: Array, *, draws: Shape) -> Array:
    """The largest of the logits plus Gumbel noise, in order (Efraimidis and Spirakis, 2006)."""
    count = math.prod(draws)
    noise = standard_gumbel(stream.expand(logits.shape[-1]))
    scores, index = lax.top_k(logits - logits.max(axis=-1, keepdims=True) + noise, count)
    index = spoil((scores > -np.inf).all(axis=-1), index)
    return jnp.moveaxis(index, -1, 0).reshape(draws + stream.shape)


def _distinct(
    key: Array, logits: ArrayLike, shape: Shape, dtype: DType, sharding: Sharding
) -> Array:
    """Draws along the leading axes of `shape` that are distinct for each row of logits."""
    split = len(shape) - (logits.ndim - 1)
    draws, count = shape[:split], math.prod(shape[:split])
    message = (
        f"Cannot draw {count} items without replacement: fewer than that have a positive "
        "weight. Draw fewer, or pass replace=True."
    )
    if count > logits.shape[-1]:
        raise ValueError(message)
    require(lambda logits: (logits != -np.inf).sum(axis=-1) >= count, message, logits)
    return _without_replacement(
        key, shape[split:], dtype, sharding, logits, time=draws, draws=draws
    )


def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: ShapeLike | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """Indices with probabilities softmax(logits), in memory O(draws + categories).

    Probabilities are resolved to 2^-59, and a logit of -inf is never drawn.

    Args:
        logits: finite or -inf, with at least one finite along `axis`. The other axes broadcast
            against `shape`.
        replace: if false, the draws along the leading axes of `shape` are distinct.
        mode: accepted for `jax.random`'s sake; every mode is exact.

    >>> random.categorical(key, [-jnp.inf, 0.0, -jnp.inf], shape=(3,)).tolist()
    [1, 1, 1]
    """
    as_option("mode", mode, GUMBEL_MODES)
    logits = as_array("logits", logits)
    if logits.ndim:
        logits = namespace(logits).moveaxis(logits, as_axis(axis, logits.ndim), -1)
    dtype = as_dtype(dtype, int if replace else np.int32, "integer")
    if logits.ndim and logits.shape[-1] - 1 > min(jnp.iinfo(dtype).max, _weights.MOST_WEIGHTS):
        raise ValueError(
            f"categorical: {logits.shape[-1]} logits are more than 2^30, or than {dtype} can "
            "index. Pass a wider dtype, or fewer logits."
        )
    if replace:
        return _with_replacement(key, shape, dtype, out_sharding, logits)
    logits = _LOGITS.read("categorical", "logits", logits, as_dtype(None))
    return _distinct(key, logits, as_shape(shape, logits=logits.shape[:-1]), dtype, out_sharding)


def choice(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike = (),
    replace: bool = True,
    p: ArrayLike = None,
    axis: int = 0,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Items of `a` along an axis, or of arange(a) for an integer, in memory O(draws + items).

    Args:
        shape: the shape of the draws, which takes the place of `axis`.
        replace: if false, the draws are distinct, and there must be enough items of positive
            weight.
        p: weights, non-negative and not all zero; equal by default. A zero weight is never drawn.
        mode: accepted for `jax.random`'s sake; every mode is exact.

    >>> sorted(random.choice(key, 4, (2,), replace=False, p=[0, 10, 3, 0]).tolist())
    [1, 2]
    """
    as_option("mode", mode, GUMBEL_MODES)
    shape, items = as_shape(shape), None
    if np.ndim(a):
        items = as_items(a)
        axis = as_axis(axis, items.ndim)
        count, before, after = items.shape[axis], items.shape[:axis], items.shape[axis + 1 :]
    else:
        count, before, after = as_size("a", a), (), ()
    sharding = shardings.as_sharding(out_sharding, before + shape + after)
    own = sharding and shardings.part(sharding, len(before), len(shape))
    index = _choose(key, count, shape, replace, p, own)
    if items is None:
        return index
    return shardings.place(_gather(items, index, axis), sharding)


@jax.jit(static_argnums=2)
def _gather(items: Array, index: Array, axis: int) -> Array:
    chosen = spoil(index >= 0, shardings.take(jnp.moveaxis(items, axis, 0), index, "clip"))
    return jnp.moveaxis(chosen, range(index.ndim), range(axis, axis + index.ndim))


def _choose(
    key: Array, count: int, shape: Shape, replace: bool, p: ArrayLike, sharding: Sharding
) -> Array:
    draws, dtype = math.prod(shape), as_dtype(int, kinds="integer")
    if draws > count and not (replace and count):
        raise ValueError(
            f"Cannot draw {draws} of {count} items{'' if replace else ' without replacement'}. "
            "Draw fewer, or pass more items."
        )
    if p is None or not draws:
        if replace or not draws:
            return randint(key, shape, 0, max(count, 1), out_sharding=sharding)
        return shardings.place(
            shuffled(key, count)[:draws].reshape(shape), shardings.as_sharding(sharding, shape)
        )
    if np.shape(p) != (count,):
        raise ValueError(
            f"p must have one weight for each of the {count} items, got shape {np.shape(p)}. "
            "Pass a vector of that length."
        )
    p = _weights.read_weights("p", lax.stop_gradient(p) if isinstance(p, jax.Array) else p)
    if replace:
        return guide_table(p).sample(key, shape, out_sharding=sharding)
    xp = namespace(p)
    with np.errstate(divide="ignore"):
        return _distinct(key, xp.log(p), shape, dtype, sharding)
