"""Probabilities from logits along the last axis. A logit of -inf leaves every gradient finite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import size_bound, standard_promotion
from .._types import Array

#: Up to this many categories are picked from by a masked sum, whose gradient needs no scatter.
_FEW = 64


def picked(rows: Array, index: Array) -> Array:
    """Return the entries of the rows at these indices, which broadcast against them."""
    shape = jnp.broadcast_shapes(index.shape, rows.shape[:-1])
    if size_bound(rows.shape[-1]) <= _FEW:
        return jnp.where(jnp.arange(rows.shape[-1]) == index[..., None], rows, 0).sum(axis=-1)
    rows, index = (lax.broadcast_to_rank(x, len(shape) + 1) for x in (rows, index[..., None]))
    return jnp.take_along_axis(rows, index, -1, mode="clip")[..., 0]


def _from_top(logits: Array) -> tuple[Array, Array, Array]:
    """Return the largest logit, the gaps to it, and the log of the sum of their exponentials.

    The 1 that the largest adds is kept out of the sum, which saves the digits of a tiny rest.
    """
    top = logits.max(axis=-1, keepdims=True)
    is_top = logits == top
    gaps = jnp.where(is_top, 0, logits - top)
    terms = jnp.where(is_top, 0, jnp.exp(gaps)), is_top.astype(logits.dtype)
    zeros = (logits.dtype.type(0),) * 2
    rest, ties = lax.reduce(terms, zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), [top.ndim - 1])
    return top, gaps, jnp.log1p(rest + (ties - 1))[..., None]


@jax.custom_jvp
def log_softmax(logits: Array) -> Array:
    """Logits of +inf share all the probability. A row with a NaN, or with only -inf, is NaN."""
    top, gaps, log_total = _from_top(logits)
    return gaps - jnp.where(top > -np.inf, log_total, np.nan)


@log_softmax.defjvp
@standard_promotion()
def _log_softmax_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_p = log_softmax(primals[0])
    return log_p, tangents[0] - (jnp.exp(log_p) * tangents[0]).sum(axis=-1, keepdims=True)


def log_weighted_mean(terms: Array, logits: Array) -> Array:
    """Return log(sum(softmax(logits) exp(terms))), with the derivative 0 where that is infinite.

    The logits are measured from the largest, so that a huge one takes no digits from the terms.
    """
    top = lax.stop_gradient(logits).max(axis=-1, keepdims=True)
    gaps = jnp.where(logits == np.inf, 0, logits - top)
    weighted = jnp.where(gaps == -np.inf, -np.inf, terms + gaps)
    peak = lax.stop_gradient(weighted).max(axis=-1, keepdims=True)
    is_infinite = jnp.isinf(peak)
    total = jnp.exp(jnp.where(is_infinite, 0, weighted - peak)).sum(axis=-1)
    ratio = jnp.where(is_infinite[..., 0], 1, total / jnp.exp(gaps).sum(axis=-1))
    return jnp.log(ratio) + peak[..., 0]
