"""What the Poisson, binomial and hypergeometric samplers share.

Each draws small means by `short_inversion`, and the others by rejection from a skewed normal.
The rejection works with a count's deviation from its mean, which is exact in a float even when
the count itself is not.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from .._backend.target import target
from .._bits import variate
from .._bits.stream import Stream
from .._engine.loops import if_any
from .._engine.retry import retry
from .._math.elementary import by_precision
from .._types import Array, Numbers
from .bell import Bell, bell_trial

#: Means below this are small.
SMALL_MEAN = 10
_BLOCK = 6


def short_inversion(stream: Stream, ratio: Callable[[Numbers], Array]) -> Array:
    """Invert a law with a small mean, given by ratio(k) = P(k) / P(k - 1), without a loop.

    The masses are summed from the far end, so the tail keeps its relative precision. The end is
    at 42 in float32 and 54 in float64, which leaves out under 1e-14 and 1e-22 of the law. The
    search finds a block of counts and then the count, to keep the chains of arithmetic short.
    """
    before: list[Numbers] = [1.0]
    sums = []
    for first in range(1, by_precision(stream.dtype, 42, 54), _BLOCK):
        ratios = [ratio(k) for k in range(first, first + _BLOCK)]
        sums.append(before[-1] * functools.reduce(lambda later, r: r + r * later, ratios[::-1]))
        before.append(before[-1] * functools.reduce(operator.mul, ratios))
    tails = [*itertools.accumulate(sums[::-1])][::-1]
    level = variate.uniform(stream) * (1 + tails[0])

    block: Sequence[Numbers] = (0.0, 1.0, tails[1])
    for j, later in enumerate([*tails[2:], 0.0], 1):
        this, reached = (float(j * _BLOCK), before[j], later), level < tails[j]
        block = [jnp.where(reached, new, old) for new, old in zip(this, block, strict=True)]
    count, mass, tail = (x.astype(stream.dtype) for x in block)
    ratios = [ratio(count + k) for k in range(1, _BLOCK + 1)]
    for term in [*itertools.accumulate(ratios, operator.mul, initial=mass)][:0:-1]:
        tail += term
        count += level < tail
    return count


def small_or_large(
    stream: Stream,
    mean: Array,
    ratio: Callable[[Numbers], Array],
    bell: Callable[..., Bell],
    *parameters: Array,
) -> Array:
    """The count where the mean is small, and elsewhere its offset from floor(mean).

    The law is given twice: by `ratio` for small means, and by bell(mean, *parameters).
    """

    def is_large(mean: Array) -> Array:
        return (mean >= SMALL_MEAN) & (mean < np.inf)

    def trial(stream: Stream, mean: Array, *parameters: Array, squeeze: bool = False) -> Array:
        return jnp.where(is_large(mean), bell_trial(stream, bell(mean, *parameters), squeeze), 0)

    small, large = stream.split()
    unset = jnp.full((), np.nan, stream.dtype)
    rejection = functools.partial(
        retry, trial, large, mean, *parameters, has_squeeze=True, min_acceptance=0.9
    )
    if target().accelerator and mean.ndim:  # A branch there costs arrays, and a wait for the host.
        count = jnp.where(mean < SMALL_MEAN, short_inversion(small, ratio), unset)
        return jnp.where(is_large(mean), rejection(), count)
    offset = if_any(is_large(mean), rejection, unset, stream)
    return if_any(mean < SMALL_MEAN, lambda: short_inversion(small, ratio), offset, stream)
