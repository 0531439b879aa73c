"""Order statistics of any law with a quantile function, at a cost that does not depend on n."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._algorithms.inversion import Quantiles, TwoSided, invert
from .._algorithms.order import beta_shares, read_rank
from .._arguments.arrays import is_traced
from .._arguments.checks import require
from .._arguments.domains import POSITIVE_WHOLE
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.shapes import widened
from .._backend.workarounds import accurate_log1p
from .._bits import variate
from .._bits.stream import Stream
from .._distribution.base import Distribution
from .._distribution.convert import as_quantiles, batch_shape
from .._engine.sampler import kernel_sampler
from .._engine.user_functions import compiled, elementwise
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, Elementwise, Numbers, Shape, ShapeLike, Sharding


@kernel_sampler("order_statistic", k=POSITIVE_WHOLE, above=POSITIVE_WHOLE)
def _extreme(stream: Stream, k: Array, above: Array, *, largest: bool) -> tuple[Array, Array]:
    """U^(1/n) and its complement, from the logarithm, where nothing rounds to 1."""
    upper, v = variate.tail(stream)
    power = jnp.where(upper == largest, accurate_log1p(-v), jnp.log(v)) / (k if largest else above)
    root, rest = jnp.exp(power), -jnp.expm1(power)
    return (root, rest) if largest else (rest, root)


def _near_one(k: Numbers, above: Numbers) -> Numbers:
    """Whether the level is typically within 1,024 floats of 1, whose spacing then shows."""
    return above < 1024 * float(np.finfo(k.dtype).epsneg) * k


def _is_flat_at_one(quantile: Any, shape: Shape, dtype: np.dtype) -> Array:
    """Whether the floats next to 1 resolve the quantile, as they do for most bounded distributions.

    The last step must be small beside the value, and also beside its distance from the median,
    because a large location would hide any step.
    """
    gap = float(np.finfo(dtype).epsneg)
    last, before, median = (
        elementwise("quantile", quantile, jnp.full((1,) * len(shape), u, dtype))
        for u in (1 - gap, 1 - 2 * gap, 0.5)
    )
    step, size = jnp.abs(last - before), jnp.abs(last)
    return (step <= 32 * gap * size) & (step <= 1e-3 * jnp.abs(last - median) + 2 * gap * size)


def _draw(
    key: Array,
    functions: Quantiles,
    k: Array,
    above: Array,
    *,
    shape: Shape,
    largest: bool | None,
    is_resolved: bool,
) -> Array:
    k, above = no_gradient("The rank and size of an order statistic", (k, above))
    sampler = beta_shares if largest is None else functools.partial(_extreme, largest=largest)
    u, rest = sampler(key, k, above, shape=shape, dtype=k.dtype)
    valid = ~jnp.isnan(u)
    if not is_resolved:
        valid &= ~_near_one(k, above) | _is_flat_at_one(functions[0], shape, k.dtype)
    return fail_unless(valid, invert(functions, u, rest))


def _order_statistic(
    key: Array,
    quantile: Elementwise | Distribution,
    k: Numbers,
    n: Numbers,
    shape: ShapeLike,
    isf: Elementwise | None,
    out_sharding: Sharding,
    largest: bool | None = None,
) -> Array:
    k, above = read_rank(k, n)
    dtype = as_dtype(None)
    shape = widened(shape, k=k.shape, n=above.shape, quantile=batch_shape(quantile))
    functions = as_quantiles(quantile, isf)
    has_isf = isf is not None or isinstance(functions, TwoSided)
    is_resolved = has_isf or largest is False or not (is_traced(above) or _near_one(k, above).any())
    if not is_resolved and not is_traced(above):
        with jax.ensure_compile_time_eval():
            flat = _is_flat_at_one(functions[0], shape, dtype)
        message = (
            f"n is so large that the level of this order statistic is too near 1 for {dtype}. Pass "
            "isf=, the inverse survival function v -> quantile(1 - v); or pass a table or a "
            "distribution itself in place of its quantile function."
        )
        require(lambda flat: flat, message, flat)
    arguments = as_key(key), functions, k, above
    return compiled(
        _draw,
        out_sharding,
        shape,
        *arguments,
        shape=shape,
        largest=largest,
        is_resolved=is_resolved,
    )


def order_statistic(
    key: Array,
    quantile: Elementwise | Distribution,
    k: ArrayLike,
    n: ArrayLike,
    shape: ShapeLike = (),
    *,
    isf: Elementwise | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the k-th smallest of n independent draws: quantile(B) for B ~ Beta(k, n + 1 - k).

    For a distribution, use `stats.order_statistic(law, k, n)`, which also has its CDF.

    Args:
        key: a PRNG key.
        quantile: a distribution such as `stats.gamma(2.0)`, or an elementwise quantile function.
        k, n: whole numbers with 1 <= k <= n, which broadcast against `shape`.
        shape: the shape of the draws.
        isf: for a quantile function, its inverse survival function v -> quantile(1 - v). It is
            required where B is too near 1 for a float to tell, as it is in float32 for the largest
            of 16,000 or more.
        out_sharding: where the draws live, on several devices.

    Returns:
        Draws of shape `shape`, in the type of the quantiles.

    >>> medians = compose.order_statistic(key, stats.expon(), 51, 101, (3,))
    >>> print(medians)
    [0.68 0.76 0.71]
    """
    return _order_statistic(key, quantile, k, n, shape, isf, out_sharding)


def minimum(
    key: Array,
    quantile: Elementwise | Distribution,
    n: ArrayLike,
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the smallest of n independent draws, from one uniform.

    For a distribution, use `stats.order_statistic(law, 1, n)`, which also has its CDF.

    Args:
        key: a PRNG key.
        quantile: a distribution such as `stats.gamma(2.0)`, or an elementwise quantile function.
        n: whole numbers, at least 1, that broadcast against `shape`.
        shape: the shape of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Draws of shape `shape`, in the type of the quantiles.

    >>> first_failures = compose.minimum(key, stats.expon(scale=1000), 500, (3,))
    >>> print(first_failures)
    [1.08 1.84 0.49]
    """
    return _order_statistic(key, quantile, 1, n, shape, None, out_sharding, largest=False)


def maximum(
    key: Array,
    quantile: Elementwise | Distribution,
    n: ArrayLike,
    shape: ShapeLike = (),
    *,
    isf: Elementwise | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the largest of n independent draws, from one uniform.

    For a distribution, use `stats.order_statistic(law, n, n)`, which also has its CDF.

    Args:
        key: a PRNG key.
        quantile: a distribution such as `stats.gamma(2.0)`, or an elementwise quantile function.
        n: whole numbers, at least 1, that broadcast against `shape`.
        shape: the shape of the draws.
        isf: as for `order_statistic`.
        out_sharding: where the draws live, on several devices.

    Returns:
        Draws of shape `shape`, in the type of the quantiles.

    Raises:
        ValueError: if n is too large for a quantile function that has no `isf`.

    >>> records = compose.maximum(key, stats.norm(), 10**12, (3,))
    >>> print(records)
    [7.05 7.13 6.97]
    """
    return _order_statistic(key, quantile, n, n, shape, isf, out_sharding, largest=True)
