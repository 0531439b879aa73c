"""The scores of the discrete draws that several samplers make. See `_engine/marks.py`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import size_bound
from .._engine.marks import Kind, Score, at_zero, times_log
from .._math.softmax import log_softmax, picked
from .._types import Array, Numbers

#: An index among more outcomes than this gets no deviation, which is a number for each.
_MOST_ONE_HOT = 64


def of_trials(hits: Array, n: Numbers, p: Array) -> Score:
    """For the successes in n trials. An n that is an earlier draw moves only the mean."""
    hits, n = hits.astype(p.dtype), jnp.asarray(n).astype(p.dtype)
    log_mass = times_log(hits, p) + times_log(lax.stop_gradient(n) - hits, 1 - p)
    edges = n + lax.stop_gradient(n) * (at_zero(p) + at_zero(1 - p))
    return Score(log_mass, hits - n * p, edges)


def of_coin(is_hit: Array, p: Array) -> Score:
    """For the event U < p, where p may be any number."""
    return of_trials(is_hit, 1, jnp.where(p < 0, 0, jnp.where(p > 1, 1, p)))


def of_waiting(failures: Array, n: Numbers, p: Array, q: Array) -> Score:
    """For the failures before n successes, of probability p = 1 - q."""
    k = failures.astype(p.dtype)
    log_mass = n * jnp.log(p) + times_log(k, q)
    if isinstance(n, jax.Array):
        log_mass += lax.lgamma(k + n) - lax.lgamma(n)
    return Score(log_mass, k - n * q / p, at_zero(q))


def of_logits(index: Array, logits: Array) -> Score:
    """For indices drawn by these logits, along their last axis."""
    logits, count = logits.astype(jnp.promote_types(logits.dtype, np.float32)), logits.shape[-1]
    is_masked = logits == -np.inf
    log_p = log_softmax(jnp.where(is_masked, -np.inf, logits))
    score = Score(picked(log_p, jnp.maximum(index, 0)), log_edges=jnp.where(is_masked, logits, 0))
    if size_bound(count) > _MOST_ONE_HOT:
        return score
    one_hot = index[..., None] == jnp.arange(count)
    return score._replace(deviation=one_hot - jnp.exp(log_p), kind=Kind.INDEX)


def _logits(weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -np.inf)


def of_weights(index: Array, weights: Array) -> Score:
    """For indices drawn in proportion to these weights."""
    weights = weights.astype(jnp.promote_types(weights.dtype, np.float32))
    edges = at_zero(weights) / lax.stop_gradient(weights.sum(axis=-1, keepdims=True))
    return of_logits(index, _logits(weights))._replace(edges=edges, log_edges=None)


def of_ranking(indices: Array, logits: Array) -> Score:
    """For distinct indices along the first axis, each drawn from those that are left."""
    is_masked = logits == -np.inf
    lowest = np.finfo(logits.dtype).min / 4
    rows = jnp.broadcast_to(
        jnp.where(is_masked, lowest, logits), indices.shape[1:] + logits.shape[-1:]
    )
    places = jnp.maximum(jnp.moveaxis(indices, 0, -1), 0)
    chosen = jnp.take_along_axis(rows, places, -1)
    others = jax.nn.logsumexp(jnp.put_along_axis(rows, places, lowest, -1, inplace=False), -1)
    left = jnp.logaddexp(lax.cumlogsumexp(chosen, chosen.ndim - 1, True), others[..., None])
    return Score(chosen - left, log_edges=jnp.where(is_masked, logits, 0))


def of_ranking_by_weights(indices: Array, weights: Array) -> Score:
    weights = weights.astype(jnp.promote_types(weights.dtype, np.float32))
    edges = at_zero(weights) / lax.stop_gradient(weights.sum())
    return of_ranking(indices.ravel(), _logits(weights))._replace(edges=edges, log_edges=None)
