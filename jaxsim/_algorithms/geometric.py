"""Whole numbers from a float that is too coarse to tell them apart."""

import math

import jax.numpy as jnp
import numpy as np

from .._backend.modes import size_bound
from .._backend.target import target
from .._backend.workarounds import accurate_log1p
from .._bits import variate
from .._bits.stream import Stream
from .._engine.count import ExactCount
from .._engine.loops import branch_if_any, if_any
from .._engine.pairs import in_pairs
from .._math.elementary import by_precision, frexp
from .._types import Array

#: From this chance on, `fine_floor` has blocks of one integer, and every count fits an int32.
_LEAST_PLAIN_CHANCE = 2.0**-11
#: From this many elements on, leaving out `fine_floor` pays for a branch.
_SHORTCUT_FROM = 32


def fine_floor(stream: Stream, x: Array, decay: Array, scale: Array) -> ExactCount:
    """floor(x), where a float x is too coarse to tell neighbouring integers apart.

    x only chooses a block of integers, a small fraction of `scale` long. The place in the block
    is drawn afresh, from a density that falls at the rate `decay`, as that of x does there.
    """
    digits = np.finfo(stream.dtype).nmant
    _, exponent = frexp(jnp.clip(scale * 2.0 ** -(digits // 2 + 1), 1, 2.0**digits))
    block = (1 << (exponent - 1).astype(by_precision(stream.dtype, np.int32, np.int64))).astype(
        x.dtype
    )

    def place() -> Array:
        high, low = stream.words()
        if stream.dtype == np.float64:
            u = (high.astype(x.dtype) + (low >> 12).astype(x.dtype) * 2.0**-20) * 2.0**-32
            finer = (low & 0xFFF).astype(x.dtype) * 2.0**-64
        else:
            u = (high >> 9).astype(x.dtype) * 2.0**-23
            finer = low.astype(x.dtype) * 2.0**-55
        whole = jnp.floor(block * u)
        # The density exp(-decay y) on the block has the quantile block (u - bend), to a relative
        # (decay block)^2, which is below rounding. See docs/derivations.md.
        bend = decay * block * u * (1 - u) / 2
        return jnp.clip(
            whole + jnp.floor((block * u - whole) + block * (finer - bend)), 0, block - 1
        )

    zero = jnp.zeros((), x.dtype)
    offset = if_any(block > 1, place, zero, stream, cheap=True)
    return ExactCount(jnp.floor(x / block) * block, offset)


def first_success(stream: Stream, rate: Array) -> ExactCount:
    """floor(E / rate) + 1: geometric, with the probability of failure exp(-rate)."""
    coarse, fine = stream.split()
    size = variate.exponential(coarse) if rate.ndim else in_pairs(coarse, variate.exponential)
    failures = fine_floor(fine, size / rate, jnp.minimum(rate, 1), 1 / rate)
    return ExactCount(failures.centre, failures.offset + 1)


def trials_to_success(stream: Stream, p: Array, out: np.dtype) -> Array:
    """Return `first_success` for the chance p, as counts of the type `out`."""

    def general() -> Array:
        return first_success(stream.replay(), -accurate_log1p(-p)).astype(out)

    def shortcut() -> Array:
        size = in_pairs(stream.replay().split()[0], variate.exponential)
        return ((size / -accurate_log1p(-p)).astype(np.int32) + 1).astype(out)

    is_many = target().local and size_bound(math.prod(stream.shape)) >= _SHORTCUT_FROM
    if is_many and out.itemsize >= 4:
        return branch_if_any(p < _LEAST_PLAIN_CHANCE, general, shortcut)
    return general()
