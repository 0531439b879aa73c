"""Indices drawn by their logits."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms import by_normals, scores
from ..._algorithms.one_off import index_or_failure
from ..._algorithms.weights import MOST_UNROLLED, MOST_WEIGHTS
from ..._arguments.arrays import as_array, shape_of
from ..._arguments.checks import checked
from ..._arguments.domains import Conversion, Domain, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import fail_unless
from ..._arguments.options import as_option
from ..._arguments.shapes import as_axis, as_shape
from ..._backend.modes import is_symbolic, namespace, size_bound, varying_like
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.loops import any_in_batch, select
from ..._engine.marks import Score
from ..._engine.pairs import in_pairs
from ..._engine.sampler import KernelSampler, kernel_sampler
from ..._math.exact import two_sum
from ..._types import Array, ArrayLike, DType, Numbers, Shape, ShapeLike, Sharding
from .._modes import JaxMode
from ._tokens import CUTS, Ties, scaled_gaps

#: A bad row shows in the sums that the kernels take anyway, so it needs no pass of its own.
_LOGITS = Domain(
    "numbers or infinities",
    lambda x: x == x,
    rank=1,
    conversion=Conversion.NARROW_FLOAT,
    engine_checks=False,
)
_WIDEST_GAP = 128
#: Further than this below the top, a float32 score has under 13 bits of its noise left.
_COARSE = 1024


_POSSIBLE = Relation(
    ("logits",),
    lambda logits: (logits > -np.inf).any(axis=-1),
    "all logits are -inf, so no outcome is possible. Make at least one finite.",
)


def _without_replacement(stream: Stream, gaps: Array, logits: Array, draws: Shape) -> Array:
    """The largest of the logits plus Gumbel noise, in order (Efraimidis and Spirakis, 2006)."""
    count, outcomes = math.prod(draws), stream.expand(logits.shape[-1])

    def noise() -> Array:
        return in_pairs(outcomes.replay(), variate.gumbel)

    def exactly() -> Array:
        """Rank by the unrounded sums, which a huge logit or mask does not drown."""
        finite_above = jnp.minimum(logits, np.finfo(logits.dtype).max)
        total, lost = two_sum(jnp.broadcast_to(finite_above, outcomes.shape), noise())
        places = lax.broadcasted_iota(np.int32, outcomes.shape, len(stream.shape))
        total, _, order = lax.sort(varying_like((-total, -lost, places)), num_keys=2)
        order = fail_unless((total[..., :count] < np.inf).all(axis=-1), order[..., :count])
        return select(is_coarse, order, index)

    scores, index = lax.top_k(gaps + noise(), count)
    is_coarse = (scores < -_COARSE).any(axis=-1)
    index = lax.cond(any_in_batch(is_coarse), exactly, lambda: index)
    index = fail_unless(jnp.broadcast_to(~jnp.isnan(gaps.sum(axis=-1)), stream.shape), index)
    return jnp.moveaxis(index, -1, 0).reshape(draws + stream.shape)


@functools.cache
def _sampler_for(replace: bool, *names: str, is_searched: bool = False) -> KernelSampler:
    """The law with the cuts of these names. A long row that many draws share is searched."""

    def kernel(
        stream: Stream, logits: Array, *cuts: Array, draws: Shape = (), ties: Ties = "all"
    ) -> Array:
        if replace and not cuts:
            return index_or_failure(
                stream, logits, lambda x: jnp.exp(scaled_gaps(x, stream.dtype)), are_logits=True
            )
        gaps = scaled_gaps(logits, stream.dtype, ties, **dict(zip(names, cuts, strict=True)))
        if replace:
            return index_or_failure(stream, gaps, jnp.exp, are_logits=True)
        return _without_replacement(
            stream, gaps, gaps if cuts else logits.astype(gaps.dtype), draws
        )

    def score(
        x: Array, logits: Array, *cuts: Array, draws: Shape = (), ties: Ties = "all"
    ) -> Score:
        """The cuts decide which tokens are possible, and only the temperature moves their odds."""
        logits = logits.astype(jnp.promote_types(logits.dtype, np.float32))
        if named := dict(zip(names, cuts, strict=True)):
            is_kept = lax.stop_gradient(scaled_gaps(logits, logits.dtype, ties, **named)) > -np.inf
            heat = named.get("temperature", jnp.ones((), logits.dtype))[..., None]
            scaled = jnp.where(is_kept, logits, 0) / jnp.where(heat > 0, heat, 1)
            logits = jnp.where(is_kept, scaled, -np.inf)
        if replace:
            return scores.of_logits(x, logits)
        return scores.of_ranking(x.reshape(-1, *x.shape[len(draws) :]), logits)

    def inverse(z: Array, logits: Array, *cuts: Array, ties: Ties = "all") -> Array:
        logits, named = lax.stop_gradient((logits, dict(zip(names, cuts, strict=True))))
        return by_normals.index(z, jnp.exp(scaled_gaps(logits, z.dtype, ties, **named)))

    traits = Trait.DISCRETE | Trait.COUNTS | (Trait.SCALAR if replace else Trait.NONE)
    traits |= Trait.LOOPS if names or is_searched or not replace else Trait.NONE
    domains: dict[str, Any] = {name: CUTS[name] for name in names}
    return kernel_sampler(
        "categorical",
        traits=traits,
        relations=[_POSSIBLE],
        score=score,
        inverse=inverse if replace else None,
        logits=_LOGITS,
        **domains,
    )(kernel)


def distinct_indices(
    key: Array,
    logits: Numbers,
    shape: Shape,
    dtype: DType,
    sharding: Sharding,
    ties: Ties = "all",
    **cuts: ArrayLike,
) -> Array:
    """Draws along the leading axes of `shape` that are distinct for each row of logits."""
    split = len(shape) - len(_rows(None, logits, cuts))
    draws, count = shape[:split], math.prod(shape[:split])
    message = (
        f"Cannot draw {count} items without replacement: fewer than that have a positive "
        "weight. Draw fewer, or pass replace=True."
    )
    if size_bound(count) > size_bound(logits.shape[-1]) and not is_symbolic(count):
        raise ValueError(message)
    logits = checked(
        lambda logits: (logits != -np.inf).sum(axis=-1) >= count, message, logits, result=logits
    )
    parameters = logits, *cuts.values()
    return _sampler_for(False, *cuts)(
        key,
        *parameters,
        shape=shape[split:],
        dtype=dtype,
        out_sharding=sharding,
        leading=draws,
        draws=draws,
        ties=ties,
    )


def _rows(shape: ShapeLike | None, logits: Numbers, cuts: dict[str, ArrayLike]) -> Shape:
    shapes = {name: shape_of(name, x) for name, x in cuts.items()}
    return as_shape(shape, logits=logits.shape[:-1], **shapes)


def _warn_of_columns(logits: Numbers, cuts: dict[str, ArrayLike]) -> None:
    """Hand-written code divides logits by a column. Here a column would multiply the tokens."""
    rows = logits.shape[:-1]
    for name, value in cuts.items():
        if shape_of(name, value) == (*rows, 1) and math.prod(rows) != 1:
            warnings.warn(
                f"categorical: {name} has the shape {(*rows, 1)}, so each of its values is applied "
                f"to every row of logits. For one value a row, pass the shape {rows}.",
                stacklevel=3,
            )


def _with_their_digits(logits: Numbers, widest: float) -> Numbers:
    """Host logits whose differences survive rounding to float32.

    Only a row that needs it is changed: its gaps are measured from the top, and any gap too wide
    to be crossed, whether by noise or by a 64-bit uniform, is narrowed to one that still is.
    """
    if isinstance(logits, jax.Array) or logits.dtype.itemsize < 4 or logits.dtype == np.float32:
        return logits
    with np.errstate(all="ignore"):
        wide = logits.astype(float)
        is_rounded = abs(wide - wide.astype(np.float32)) > 2.0**-16
        if not (logits.ndim and is_rounded.any() and (wide < np.inf).all()):
            return logits
        order = np.argsort(-wide, axis=-1)
        ranked, is_rounded = (np.take_along_axis(x, order, -1) for x in (wide, is_rounded))
        gaps = -np.diff(ranked, prepend=ranked[..., :1])
        is_close = (gaps > 0) & (gaps < _WIDEST_GAP) & (is_rounded | np.roll(is_rounded, 1, -1))
        overflows = np.isfinite(ranked) & np.isinf(ranked.astype(np.float32))
        narrowed = np.where(ranked > -np.inf, -np.cumsum(np.minimum(gaps, widest), -1), ranked)
    needs_it = (is_close | overflows).any(axis=-1, keepdims=True)
    np.put_along_axis(wide, order, np.where(needs_it, narrowed, ranked), -1)
    return wide


def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: ShapeLike | None = None,
    replace: bool = True,
    mode: JaxMode = None,
    *,
    temperature: ArrayLike = 1.0,
    top_k: ArrayLike | None = None,
    top_p: ArrayLike | None = None,
    min_p: ArrayLike | None = None,
    ties: Ties = "all",
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the categorical distribution: index i with probability softmax(logits)[i].

    Probabilities are resolved to 2^-59, and a logit of -inf is never drawn. The memory follows the
    number of draws plus the number of categories.

    The four cuts apply in the order below. Each may be traced, and may have one value for each row.
    The likeliest token is always kept.

    Args:
        key: a PRNG key.
        logits: with at least one above -inf along `axis`. Logits of +inf share all the probability.
            The other axes broadcast against `shape`.
        axis: the axis of the categories.
        shape: the shape of the draws; by default, that of the parameters.
        replace: if false, the draws along the leading axes of `shape` are distinct.
        mode: accepted for `jax.random`'s sake; every mode is exact.
        temperature: at least 0; it divides the logits. 0 gives the argmax.
        top_k: keep the k likeliest tokens. 0 and -1 keep all.
        top_p: in [0, 1]; keep the smallest set of likeliest tokens that has this share of what is
            left (Holtzman and others, 2020).
        min_p: in [0, 1]; keep the tokens with at least this multiple of the top probability.
        ties: "all" keeps every token that ties at the cut of `top_k` or `top_p`. "first" keeps only
            as many as the cut needs, from the lowest index up.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape`, which defaults to that of `logits` without `axis`. A traced row
        with a NaN, or with only -inf, gives -1.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> logits = jnp.array([0.0, 2.0, 1.0, -1.0])
    >>> print(random.categorical(key, logits, shape=(8,)))
    [1 1 1 2 2 1 1 2]
    >>> print(random.categorical(key, logits, shape=(8,), temperature=0.8, top_k=2))
    [1 1 1 2 2 1 1 2]
    """
    as_option("mode", mode, JaxMode)
    as_option("ties", ties, Ties)
    logits = as_array("logits", logits)
    if logits.ndim and as_axis(axis, logits.ndim) != logits.ndim - 1:
        logits = namespace(logits).moveaxis(logits, as_axis(axis, logits.ndim), -1)
    is_plain = type(temperature) in (int, float) and temperature == 1
    given = zip(CUTS, (None if is_plain else temperature, top_k, top_p, min_p), strict=True)
    cuts = {name: x for name, x in given if x is not None}
    if shape is None:
        _warn_of_columns(logits, cuts)
    logits = _with_their_digits(logits, _WIDEST_GAP if is_plain else np.inf)
    dtype = as_dtype(dtype, int if replace else np.int32, "integer")
    count = logits.shape[-1] if logits.ndim and not is_symbolic(logits.shape[-1]) else 1
    if count > 128 and count - 1 > min(jnp.iinfo(dtype).max, MOST_WEIGHTS):
        raise ValueError(
            f"categorical: {logits.shape[-1]} logits are more than 2^30, or than {dtype} can "
            "index. Pass a wider dtype, or fewer logits."
        )
    if replace:
        is_searched = logits.ndim == 1 and count > MOST_UNROLLED and shape is not None
        return _sampler_for(True, *cuts, is_searched=is_searched)(
            key,
            logits,
            *cuts.values(),
            shape=shape,
            dtype=dtype,
            out_sharding=out_sharding,
            ties=ties,
        )
    logits = _LOGITS.read("categorical", "logits", logits, as_dtype(None))
    return distinct_indices(
        key, logits, _rows(shape, logits, cuts), dtype, out_sharding, ties, **cuts
    )
