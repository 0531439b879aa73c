"""The cuts that language models make before they draw a token, found without sorting.

Each cut keeps the logits from some value up. Floats are ordered as their bits are, so a CPU
settles that value a bit at a time, by a pass over the row for each. An accelerator finds the same
value in three passes, by `radix_select.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms.radix_select import highest_reaching
from ..._algorithms.weights import MOST_WEIGHTS
from ..._arguments.domains import NONNEGATIVE, PROBABILITY, WHOLE, Domain
from ..._backend.modes import bit_length, varying_like
from ..._backend.target import target
from ..._math.ordinals import from_ordinal
from ..._math.rows import row_max, row_sum, signed_row_max
from ..._types import Array

Ties: TypeAlias = Literal["all", "first"]

CUTS: dict[str, Domain] = {
    "temperature": NONNEGATIVE,
    "top_k": dataclasses.replace(
        WHOLE,
        text="a whole number, at least 1; or 0 or -1 for no cut",
        holds=lambda k: WHOLE.holds(k) | (k + 1 == 0),
    ),
    "top_p": PROBABILITY,
    "min_p": PROBABILITY,
}


def _highest_cut(logits: Array, suffices: Callable[[Array], Array]) -> Array:
    """The highest value for which suffices(logits >= value), as a column; NaN if all do."""
    word = np.dtype(f"u{logits.dtype.itemsize}")

    def settle(ordinal: Array, bit: Array) -> tuple[Array, None]:
        cut = from_ordinal(ordinal | bit, logits.dtype)
        is_low = jnp.isnan(cut) & jnp.signbit(cut)
        return jnp.where(is_low | suffices(logits >= cut), ordinal | bit, ordinal), None

    bits = word.type(1) << np.arange(8 * word.itemsize, dtype=word)[::-1]
    start = varying_like(jnp.zeros((*logits.shape[:-1], 1), word), suffices(logits >= 0))
    return from_ordinal(lax.scan(settle, start, bits)[0], logits.dtype)


def _nucleus(logits: Array, weights: Array, p: Array) -> tuple[Array, Array]:
    """Return the cut for top_p, and how many of the tokens that tie at it could be left out too.

    Masses are added as integers, so every device finds the same cut.
    """
    info = np.finfo(weights.dtype)
    with jax.enable_x64():
        # A weight of 1 is 2^(63 - room), and the others are shifted down by their exponents.
        raw = weights.view(f"u{info.bits // 8}").astype(np.uint64)
        room = bit_length(logits.shape[-1])
        digits = raw << (63 - info.nmant) | np.uint64(1 << 63)
        masses = digits >> (room + info.maxexp - 1 - (raw >> info.nmant))

        def share_left_out(total: Array) -> Array:
            """Measured from the rest, a p of 1 leaves out nothing."""
            return ((1 - p) * total.astype(p.dtype)).astype(np.uint64)

        def share_kept(total: Array) -> Array:
            return total - jnp.minimum(share_left_out(total), total - 1)

        def suffices(kept: Array) -> Array:
            return row_sum(jnp.where(kept, np.uint64(0), masses)) <= allowed

        allowed = share_left_out(row_sum(masses))
        if target().accelerator:
            cut = highest_reaching(logits, masses, share_kept)
        else:
            cut = jnp.fmin(_highest_cut(logits, suffices), signed_row_max(logits))
        spare = allowed - row_sum(jnp.where(logits < cut, masses, np.uint64(0)))
        each = jnp.maximum(row_max(jnp.where(logits == cut, masses, np.uint64(0))), 1)
        return cut, jnp.minimum(spare // each, MOST_WEIGHTS).astype(np.int32)


def scaled_gaps(logits: Array, dtype: np.dtype, ties: Ties = "all", **cuts: Array) -> Array:
    """(logits - their largest) / temperature in `dtype`, and -inf for the tokens that are cut."""
    cuts = {name: x[..., None] for name, x in cuts.items()}
    top = signed_row_max(logits)
    gaps = jnp.where(logits == np.inf, 0, logits.astype(dtype) - top.astype(dtype))
    if not cuts:
        return gaps
    logits = jnp.broadcast_to(
        logits, jnp.broadcast_shapes(logits.shape, *map(jnp.shape, cuts.values()))
    )
    if "temperature" in cuts:
        is_cold = cuts["temperature"] < np.finfo(dtype).tiny
        is_first = (
            lax.broadcasted_iota(np.int32, logits.shape, logits.ndim - 1)
            == lax.argmax(logits, logits.ndim - 1, np.int32)[..., None]
        )
        gaps = jnp.where(
            is_cold,
            jnp.where(is_first | jnp.isnan(gaps), gaps, -np.inf),
            gaps / cuts["temperature"],
        )

    def from_cut(gaps: Array, cut: Array, tied_to_keep: Callable[[Array], Array]) -> Array:
        """Keep the tokens from the cut up. tied_to_keep(how many tie at it) serves ties="first"."""
        is_out = logits < cut
        if ties == "first":
            is_tied = (logits == cut) & (gaps > -np.inf)
            place = jnp.cumsum(is_tied, axis=-1, dtype=np.int32)
            is_out |= is_tied & (place > jnp.maximum(tied_to_keep(place[..., -1:]), 1))
        return jnp.where(is_out, -np.inf, gaps)

    def count(flags: Array) -> Array:
        return row_sum(flags.astype(np.int32))

    if "top_k" in cuts:
        k, size = cuts["top_k"], jnp.asarray(logits.shape[-1]).astype(np.int32)
        k = jnp.where((k > 0) & (k < size), k, size).astype(np.int32)
        if target().accelerator:
            kth = highest_reaching(logits, jnp.ones((), np.int32), lambda _: k)
        else:
            kth = jnp.fmin(_highest_cut(logits, lambda kept: count(kept) >= k), top)
        gaps = from_cut(gaps, kth, lambda _: k - count(logits > kth))
    if "top_p" in cuts:
        cut, spare = _nucleus(logits, jnp.exp(gaps), cuts["top_p"])
        gaps = from_cut(gaps, jnp.where(cuts["top_p"] < 1, cut, -np.inf), lambda tied: tied - spare)
    if "min_p" in cuts:
        gaps = jnp.where(gaps < jnp.log(cuts["min_p"]), -np.inf, gaps)
    return gaps
