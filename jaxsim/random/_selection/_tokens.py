"""The cuts that language models make before they draw a token, found without sorting.

Each cut keeps the logits from some value up. Floats are ordered as their bits are, so that value
is settled a bit at a time, by a pass over the row for each.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.domains import NONNEGATIVE, POSITIVE_WHOLE, PROBABILITY, Domain
from ..._backend.modes import varying_like
from ..._math.ordinals import from_ordinal
from ..._math.rows import row_sum, signed_row_max
from ..._types import Array

CUTS: dict[str, Domain] = {
    "temperature": NONNEGATIVE,
    "top_k": POSITIVE_WHOLE,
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


def _nucleus(logits: Array, weights: Array, p: Array) -> Array:
    """The cut for top_p. Masses are added as integers, so every device finds the same one."""
    info = np.finfo(weights.dtype)
    with jax.enable_x64():
        # A weight of 1 is 2^(63 - room), and the others are shifted down by their exponents.
        raw, room = (
            weights.view(f"u{info.bits // 8}").astype(np.uint64),
            logits.shape[-1].bit_length(),
        )
        digits = raw << (63 - info.nmant) | np.uint64(1 << 63)
        masses = digits >> (room + info.maxexp - 1 - (raw >> info.nmant))
        # Measured from the rest, a p of 1 leaves out nothing.
        allowed = ((1 - p) * row_sum(masses).astype(p.dtype)).astype(np.uint64)

        def suffices(kept: Array) -> Array:
            return row_sum(jnp.where(kept, np.uint64(0), masses)) <= allowed

        return _highest_cut(logits, suffices)


def scaled_gaps(logits: Array, dtype: np.dtype, **cuts: Array) -> Array:
    """(logits - their largest) / temperature in `dtype`, and -inf for the tokens that are cut."""
    cuts = {name: x[..., None] for name, x in cuts.items()}
    top = signed_row_max(logits)
    gaps = logits.astype(dtype) - top.astype(dtype)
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

    def from_cut(gaps: Array, cut: Array) -> Array:
        return jnp.where(logits < jnp.fmin(cut, top), -np.inf, gaps)

    if "top_k" in cuts:
        k = jnp.minimum(cuts["top_k"], logits.shape[-1]).astype(np.int32)
        gaps = from_cut(
            gaps, _highest_cut(logits, lambda kept: row_sum(kept.astype(np.int32)) >= k)
        )
    if "top_p" in cuts:
        cut = _nucleus(logits, jnp.exp(gaps), cuts["top_p"])
        gaps = from_cut(gaps, jnp.where(cuts["top_p"] < 1, cut, -np.inf))
    if "min_p" in cuts:
        gaps = jnp.where(gaps < jnp.log(cuts["min_p"]), -np.inf, gaps)
    return gaps
