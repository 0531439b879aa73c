"""Sequential search and tabulation, which the Poisson and binomial laws both offer by name."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._algorithms.alias import draw_column
from ..._arguments.arrays import is_traced, on_host
from ..._arguments.dtypes import working_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.loops import MOST_STEPS, iterate
from ..._engine.sampler import kernel_sampler
from ..._math.exact import compensated_add
from ..._types import Array, Numbers, ShapeLike, Sharding
from ...methods import AliasTable, alias_table

#: The largest mean for a search from 0, which takes that many steps.
MOST_SEARCHED = MOST_STEPS // 2
_MOST_TABULATED = 1 << 22
_RESCALE = 2.0**30


class _Sum(NamedTuple):
    """The mass at k and the sum of the masses up to k, both over _RESCALE^scale."""

    k: Array
    mass: Array
    total: Array
    error: Array
    scale: Array


def search_from_zero(stream: Stream, like: Array, ratio: Callable[[Array], Array]) -> Array:
    """Sequential inversion of the law with ratio(k) = P(k) / P(k - 1).

    P(0) may underflow, so the recurrence starts from 1 and is rescaled on the way. A first run
    finds the total, so the search cannot run off the end of a sum that falls short of 1.
    """

    def step(_: Array, s: _Sum) -> _Sum:
        mass = s.mass * ratio(s.k + 1)
        total, error = compensated_add(s.total, s.error, mass)
        large = total > _RESCALE
        shrink = jnp.where(large, 1 / _RESCALE, 1).astype(mass.dtype)
        return _Sum(s.k + 1, mass * shrink, total * shrink, error * shrink, s.scale + large)

    def run(shape: tuple[int, ...], running: Callable[[_Sum], Array]) -> _Sum:
        zero = jnp.zeros(shape, stream.dtype)
        start = _Sum(zero, zero + 1, zero + 1, zero, zero)
        return iterate(step, start, running, MOST_STEPS, like=stream)

    end = run(like.shape, lambda s: s.mass > s.total * 2.0**-66)
    upper, v = variate.tail(stream)

    def short(s: _Sum) -> Array:
        behind = end.scale - s.scale
        unit = jnp.where(behind < 3, _RESCALE**-behind, 0)
        beyond = (end.total - s.total * unit) + (end.error - s.error * unit)
        return jnp.where(upper, beyond > v * end.total, s.total * unit < v * end.total) & (
            s.k < end.k
        )

    return run(stream.shape, short).k


def concrete(name: str, value: Numbers) -> float:
    """A parameter of method="table"."""
    if is_traced(value) or np.ndim(value):
        raise TypeError(
            f'method="table" needs a concrete scalar {name}, got {value}. Use the default method.'
        )
    return float(value)


def tabulate(mean: float, variance: float, ratio: Callable[[Any], Any]) -> tuple[AliasTable, int]:
    """An alias table that leaves out under 1e-19 of the law, and the first count in it."""
    reach = 9.5 * math.sqrt(variance) + 35
    first, last = max(math.floor(mean - reach), 0), math.ceil(mean + reach)
    if last - first > _MOST_TABULATED:
        raise ValueError(
            f'method="table" holds at most 2^22 counts, and a variance of {variance} needs '
            f"{last - first}. Use the default method."
        )
    # Multiplied out from the ratios of neighbours, which keep their digits at any mean.
    with np.errstate(divide="ignore"):
        steps = np.log(np.maximum(ratio(np.arange(first + 1, last + 1, dtype=float)), 0))
    logs = np.concatenate([[0], np.cumsum(steps)])
    # Callers cache the table, so it must belong to no device or mesh.
    return jax.tree.map(on_host, alias_table(np.exp(logs - logs.max()))), first


@kernel_sampler("table", traits=Trait.PAIRED | Trait.LOOKUP | Trait.COUNTS)
def _from_table(stream: Stream, table: AliasTable, first: Any, *, sign: int) -> Array | ExactCount:
    offset = sign * draw_column(stream, table._columns, table._count).astype(np.int32)
    if isinstance(first, ExactCount):
        return ExactCount(first.centre, first.offset + offset.astype(stream.dtype))
    return first + offset


def from_table(
    key: Array,
    shape: ShapeLike | None,
    dtype: np.dtype,
    out_sharding: Sharding,
    table: AliasTable,
    first: int,
    sign: int = 1,
) -> Array:
    """first + sign * (an index drawn from the table)."""
    centre = working_dtype(dtype).type(first)
    fits = dtype.itemsize >= 4 and first < 1 << 30  # Then no count needs a check, or two floats.
    start = np.int32(first) if fits else ExactCount(centre, type(centre)(first - int(centre)))
    return _from_table(
        key, shape=shape, dtype=dtype, out_sharding=out_sharding, shared=[table, start], sign=sign
    )
