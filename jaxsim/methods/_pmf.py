"""Inversion of a law on an unbounded range of integers, from its mass function."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import is_traced
from .._arguments.checks import require
from .._arguments.dtypes import as_dtype
from .._arguments.keys import as_key
from .._arguments.marks import spoil
from .._arguments.options import as_function
from .._arguments.shapes import as_shape, as_size
from .._engine.composite import compiled
from .._math.modes import namespace
from .._types import Array, Elementwise, Numbers, Shape, ShapeLike, Sharding
from ._search import guide_table

#: How far from 1 the masses may sum, as the rounding of a float32 formula can make them.
_TOLERANCE = 1e-3
_NEGLIGIBLE = 2.0**-60


def _masses(pmf: Elementwise, start: int, terms: int) -> Numbers:
    with jax.ensure_compile_time_eval():
        k = start + jnp.arange(terms)
        mass: Numbers = jnp.broadcast_to(pmf(k), k.shape).astype(as_dtype(None))
    mass = mass if is_traced(mass) else np.asarray(mass)
    xp = namespace(mass)
    # A formula may overflow once all the mass is behind it.
    finite = xp.isfinite(mass)
    spent = xp.cumsum(xp.where(finite, mass, 0)) > 1 - _TOLERANCE
    return xp.where(~finite & spent, 0, mass)


def _search(key: Array, pmf: Elementwise, *, shape: Shape, start: int, max_terms: int) -> Array:
    mass = _masses(pmf, start, min(1 << 10, max_terms))

    def goes_on() -> Numbers:
        return mass[mass.size // 2 :].sum() > _NEGLIGIBLE

    while mass.size < max_terms and (is_traced(mass) or goes_on() or abs(mass.sum() - 1) > 1e-5):
        mass = _masses(pmf, start, max_terms if is_traced(mass) else min(32 * mass.size, max_terms))
    xp, total = namespace(mass), mass.sum()
    require(lambda p: p >= 0, "pmf must be non-negative, got {}. Check its formula.", mass)

    def complete(total: Numbers) -> Numbers:
        return abs(total - 1) <= _TOLERANCE

    message = (
        f"pmf must sum to 1, but its {mass.size} terms from {start} sum to {{}}. Normalise it, "
        "or pass another start or a larger max_terms."
    )
    require(complete, message, total)
    beyond = xp.where(goes_on(), xp.maximum(1 - total, 0), 0).astype(mass.dtype)
    index = guide_table(xp.append(mass, beyond)).sample(key, shape)
    return spoil(complete(total) & (index >= 0) & (index < mass.size), start + index)


def search_pmf(
    key: Array,
    pmf: Elementwise,
    shape: ShapeLike = (),
    *,
    start: int = 0,
    max_terms: int = 1 << 20,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from P(k) = pmf(k) on start, start + 1, ..., by searching its cumulative sum.

    The sum is kept in integers and shared by all draws. It runs until the masses die out, or to
    `max_terms`; a draw beyond that is -1. If `pmf` closes over traced values, all `max_terms`
    are computed in every call, so pass a smaller number.

    Args:
        pmf: applied to an array of integers. It must sum to 1, within 1e-3.

    >>> x = methods.search_pmf(key, lambda k: 0.5**k, (100_000,), start=1)
    >>> round(float(x.mean()), 1)
    2.0
    """
    max_terms = as_size("max_terms", max_terms, 1, 1 << 29)
    start, shape = as_size("start", start, -(2**31), 2**31 - 1 - max_terms), as_shape(shape)
    arguments = as_key(key), as_function("pmf", pmf)
    return compiled(
        _search, out_sharding, shape, *arguments, shape=shape, start=start, max_terms=max_terms
    )
