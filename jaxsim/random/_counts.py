"""What the Poisson, binomial and hypergeometric samplers share.

Each draws small means by `short_inversion` and the others by rejection against `scaled_mass`.
Both work with a count's deviation from its mean, which a float holds where the count it cannot.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import variates
from .._core.elementary import by_precision, log1pmx, stirling_error
from .._core.fusion import shared
from .._core.retry import accept, if_any, retry
from .._core.stream import Stream
from .._core.types import Array, ArrayLike

#: Means below this are small.
SMALL_MEAN = 10
_BLOCK = 6
ROOT_TWO_PI = math.sqrt(2 * math.pi)


def short_inversion(stream: Stream, ratio: Callable[[ArrayLike], Array]) -> Array:
    """Invert a law with a small mean, given by ratio(k) = P(k) / P(k - 1), without a loop.

    The masses are summed from the far end, so the tail keeps its relative precision. The end is
    at 42 in float32 and 54 in float64, which leaves out under 1e-14 and 1e-22 of the law. The
    search finds a block of counts and then the count, to keep the chains of arithmetic short.
    """
    before: list[ArrayLike] = [1.0]
    sums = []
    for first in range(1, by_precision(stream.dtype, 42, 54), _BLOCK):
        ratios = [ratio(k) for k in range(first, first + _BLOCK)]
        sums.append(before[-1] * functools.reduce(lambda later, r: r + r * later, ratios[::-1]))
        before.append(before[-1] * functools.reduce(operator.mul, ratios))
    tails = [*itertools.accumulate(sums[::-1])][::-1]
    level = stream.uniform() * (1 + tails[0])

    block: Sequence[ArrayLike] = (0.0, 1.0, tails[1])
    for j, later in enumerate([*tails[2:], 0.0], 1):
        this, reached = (float(j * _BLOCK), before[j], later), level < tails[j]
        block = [jnp.where(reached, new, old) for new, old in zip(this, block, strict=True)]
    count, mass, tail = (x.astype(stream.dtype) for x in block)
    ratios = [ratio(count + k) for k in range(1, _BLOCK + 1)]
    for term in [*itertools.accumulate(ratios, operator.mul, initial=mass)][:0:-1]:
        tail += term
        count += level < tail
    return count


def scaled_mass(cells: Sequence[tuple[Array, Array]]) -> Array:
    """The product over (mean, deviation) of sqrt(2 pi mean) times that Poisson mass.

    A binomial is two Poisson cells given their sum, and a hypergeometric is four given their
    margins. This is the saddle-point form (Loader, 2000), in which nothing large cancels; it is
    taken at count + 1, so that a count of 0 needs no case of its own.
    """
    exponents, ratios, possible = [], [], []
    for mean, deviation in cells:
        x = shared(mean + (deviation + 1))
        reciprocal = shared(1 / x)
        ratios.append(mean * reciprocal)
        deviance = x * log1pmx(-(deviation + 1) * reciprocal, ratios[-1])
        exponents.append(deviance - stirling_error(reciprocal))
        possible.append(x > 0.5)
    mass = jnp.exp(sum(exponents)) * lax.rsqrt(functools.reduce(operator.mul, ratios))
    return jnp.where(functools.reduce(operator.and_, possible), mass, 0)


def transformed_trial(
    stream: Stream,
    hat: tuple[Array, Array, ArrayLike, Array],
    fraction: Array,
    mass: Callable[[Array], Array],
) -> Array:
    """One trial of Hörmann's (1993) transformed rejection, as an offset from floor(mean).

    Args:
        hat: (a, b, shift, height). The candidate is mean + shift + (2 a / s + b) U, rounded
            down, for U uniform on (-1/2, 1/2) and s = 1/2 - |U|.
        fraction: mean - floor(mean).
        mass: the mass at a deviation from the mean, on the scale of `height`.
    """
    a, b, shift, height = hat
    first, second = stream.two_bits()
    upper, s = variates.tail(first, stream.dtype)
    reciprocal = shared(1 / s)
    size = (2 * a * reciprocal + b) * (0.5 - s)
    offset = jnp.floor(jnp.where(upper, size, -size) + (fraction + shift))
    level = variates.uniform(second, stream.dtype) * height
    return accept(level < mass(offset - fraction) * (a * reciprocal * reciprocal + b), offset)


def small_or_large(
    stream: Stream,
    mean: Array,
    ratio: Callable[[ArrayLike], Array],
    trial: Callable[..., Array],
    *parameters: Array,
) -> Array:
    """The count itself where the mean is small, and elsewhere trial(stream, mean, *parameters)."""

    def is_large(mean: Array) -> Array:
        return (mean >= SMALL_MEAN) & (mean < np.inf)

    def large_only(stream: Stream, mean: Array, *parameters: Array) -> Array:
        return jnp.where(is_large(mean), trial(stream, mean, *parameters), 0)

    small, large = stream.split()
    unset = jnp.full((), np.nan, stream.dtype)
    count = if_any(mean < SMALL_MEAN, lambda: short_inversion(small, ratio), unset, stream)
    return if_any(
        is_large(mean), lambda: retry(large_only, large, mean, *parameters), count, stream
    )
