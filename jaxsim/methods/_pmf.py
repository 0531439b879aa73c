"""Inversion of a law on an unbounded range of integers, from its mass function."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import is_traced, on_host
from .._arguments.checks import checked, require
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless, flagged
from .._arguments.keys import as_key
from .._arguments.shapes import as_shape, as_size
from .._backend.modes import namespace
from .._distribution.base import Distribution
from .._distribution.convert import as_method
from .._engine.user_functions import compiled, elementwise
from .._types import Array, Elementwise, Numbers, Shape, ShapeLike, Sharding
from ._search import guide_table

#: How far from 1 the masses may sum, as the rounding of a float32 formula can make them.
_TOLERANCE = 1e-3
_NEGLIGIBLE = 2.0**-60


def _evaluated(pmf: Elementwise, start: int, terms: int) -> Numbers:
    """The masses, from integers; or from floats where those show that an integer overflowed."""
    dtype = as_dtype(None)
    with jax.ensure_compile_time_eval(), jax.debug_nans(False), jax.transfer_guard("allow"):
        k = start + jnp.arange(terms)
        mass = elementwise("pmf", pmf, k).astype(dtype)
        try:
            other = elementwise("pmf", pmf, k.astype(dtype)).astype(dtype)
        except (TypeError, IndexError, ValueError):  # It indexes with k, or reads its bits.
            other = mass
        is_exact = jnp.abs(k) <= 1 << np.finfo(dtype).nmant
        agrees = jnp.abs(mass - other) <= 0.01 * jnp.abs(other)
        mass = jnp.where(is_exact & jnp.isfinite(other) & ~agrees, other, mass)
    return mass if is_traced(mass) else on_host(mass)


def _masses(pmf: Elementwise, start: int, max_terms: int) -> Numbers:
    """All of them if they are traced; else 2^10, 2^15, ... of them, as leaves out no mass."""
    mass = _evaluated(pmf, start, max_terms)
    xp = namespace(mass)
    # A formula may overflow, or cancel, once all the mass is behind it.
    is_sound = xp.isfinite(mass) & (mass >= 0)
    spent = xp.cumsum(xp.where(is_sound, mass, 0)) > 1 - _TOLERANCE
    mass = xp.where(~is_sound & spent, 0, mass)
    terms = 1 << 10
    while terms < max_terms and not is_traced(mass):
        is_whole = not _goes_on(mass[:terms]) and abs(mass[:terms].sum() - 1) <= 1e-5
        if is_whole and not _NEGLIGIBLE < mass[terms:].sum() < _TOLERANCE:
            return mass[:terms]
        terms *= 32
    return mass


def _goes_on(mass: Numbers) -> Numbers:
    return mass[mass.size // 2 :].sum() > _NEGLIGIBLE


def _search(key: Array, pmf: Elementwise, *, shape: Shape, start: int, max_terms: int) -> Array:
    mass = _masses(pmf, start, max_terms)
    xp, total = namespace(mass), mass.sum()
    mass = checked(
        lambda p: p >= 0, "pmf must be non-negative, got {}. Check its formula.", mass, result=mass
    )

    def complete(total: Numbers) -> Numbers:
        return abs(total - 1) <= _TOLERANCE

    message = (
        f"pmf must sum to 1, but its {mass.size} terms from {start} sum to {{}}. Normalise it, "
        "or pass another start or a larger max_terms."
    )
    is_complete = require(complete, message, total)
    beyond = xp.where(_goes_on(mass), xp.maximum(1 - total, 0), 0).astype(mass.dtype)
    index = guide_table(xp.append(mass, beyond)).sample(key, shape)
    valid = is_complete & (index >= 0) & (index < mass.size)
    return flagged(fail_unless(valid, start + index), ~valid)


def search_pmf(
    key: Array,
    pmf: Elementwise | Distribution,
    shape: ShapeLike = (),
    *,
    start: int = 0,
    max_terms: int = 1 << 20,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from P(k) = pmf(k) on start, start + 1, ..., by searching its cumulative sum.

    The sum is kept in integers and shared by all draws. It runs to `max_terms`, and a draw beyond
    that is -1. The masses are computed once; but if `pmf` closes over traced values, they are
    computed in every call, so pass a smaller number.

    Args:
        key: a PRNG key.
        pmf: applied to an array of integers. It must sum to 1, within 1e-3.
        shape: the shape of the draws.
        start: the least value.
        max_terms: the number of masses that are summed.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape`.

    >>> tosses = methods.search_pmf(key, lambda k: 0.5**k, (8,), start=1)
    >>> print(tosses)
    [1 2 1 3 5 2 2 4]
    """
    max_terms = as_size("max_terms", max_terms, 1, 1 << 29)
    start = as_size("start", start, -(2**31), 2**31 - 1 - max_terms)
    shape = as_shape(shape)
    arguments = as_key(key), as_method("pmf", pmf, "pmf")
    return compiled(
        _search, out_sharding, shape, *arguments, shape=shape, start=start, max_terms=max_terms
    )
