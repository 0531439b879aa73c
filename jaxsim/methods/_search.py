"""Inversion of a finite law: guide tables, and binary, linear and reordered search."""

import dataclasses
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms.guide import build_guide, guided_search
from .._algorithms.search import binary_search, cumulative, draw_position, read_ends
from .._algorithms.weights import (
    from_words,
    label,
    less,
    read_values,
    to_words,
)
from .._arguments.arrays import is_off_host, on_device
from .._arguments.domains import PROBABILITY
from .._arguments.dtypes import as_dtype
from .._arguments.labels import labels_of
from .._arguments.options import as_option
from .._backend.modes import namespace, standard_promotion
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.job import Trait
from .._engine.loops import iterate
from .._engine.sampler import kernel_sampler
from .._types import Array, ArrayLike, Numbers
from ._finite import FiniteTable, draws_at, read_table_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InversionTable(FiniteTable):
    """A finite distribution that draws by inversion, from `guide_table` or `search_table`.

    >>> methods.guide_table([1, 0, 3]).quantile([0.1, 0.25, 0.3]).tolist()
    [0, 0, 2]
    """

    _ends: U64
    _valid: Array
    _values: Array | None
    _guide: Array | None
    #: The outcomes in the order of `_ends`, if that is not their own.
    _order: Array | None
    _search: str = dataclasses.field(metadata={"static": True})
    _weights: Array | None = None
    _name = "methods.search_table"
    _RECORDS: ClassVar = {"_ends": U64}

    def _sampler(self) -> Any:
        return _draw

    def quantile(self, u: ArrayLike) -> Array:
        """Return the first outcome whose cumulative probability reaches u.

        Args:
            u: probabilities in [0, 1].

        Returns:
            Indices in the order of the weights, or the values given for them, in the shape of `u`.
        """
        return _quantile(self._fixed(), PROBABILITY.read("quantile", "u", u, as_dtype(None)))

    def _masses(self) -> Array:
        ends = from_words(self._ends)
        mass = jnp.diff(ends, prepend=np.uint64(0))
        return mass if self._order is None else jnp.zeros_like(mass).at[self._order].set(mass)


@jax.jit
def _quantile(table: FiniteTable, u: Array) -> Array:
    with jax.enable_x64(), standard_promotion():
        ends = to_words(jnp.cumsum(table._masses()))
        # Where u equals a cumulative probability, the rounding of the masses must not decide.
        slack = np.uint64(32 * ends.high.size)
        target = (lax.stop_gradient(u) * 2.0**63).astype(np.uint64)
        position = to_words(jnp.maximum(target, slack) - slack)
    valid = table._valid & PROBABILITY.holds(u)
    return label(binary_search(ends, position), valid, table._values)


def _linear_search(stream: Stream, table: InversionTable) -> Array:
    position = draw_position(stream, table._ends.high.size)

    def short(index: Array) -> Array:
        return ~less(position, read_ends(table._ends, index))

    start = jnp.zeros(stream.shape, np.uint32)
    return iterate(lambda _, index: index + 1, start, short, table._ends.high.size, like=stream)


@kernel_sampler("table", traits=Trait.LOOPS, inverse=draws_at)
def _draw(stream: Stream, table: InversionTable) -> Array:
    if table._guide is not None:
        index = guided_search(stream, table._ends, table._guide)
    elif table._search == "binary":
        index = binary_search(table._ends, draw_position(stream, table._ends.high.size))
    else:
        index = _linear_search(stream, table)
    index = index if table._order is None else take(table._order, index)
    return label(index, table._valid, table._values)


def _build(weights: Numbers, search: str) -> tuple[Any, ...]:
    xp, order = namespace(weights), None
    if search == "reordered":
        order = xp.argsort(-weights, stable=True).astype(np.uint32)
        weights = weights[order]
    ends, valid = cumulative(weights)
    return ends, valid, build_guide(ends) if search == "guide" else None, order


def _table(weights: Numbers, values: Numbers, search: str) -> InversionTable:
    given = weights
    weights, live = read_table_weights(weights)
    values = read_values(values, weights.size, labels_of(given))
    build = jax.jit(_build, static_argnums=1) if is_off_host(weights) else _build
    ends, valid, guide, order = build(weights, search)
    return on_device(InversionTable(ends, valid, values, guide, order, search, live), given)


def guide_table(weights: ArrayLike, values: ArrayLike | None = None) -> InversionTable:
    """Tabulate P(i) = weights[i] / sum(weights) for inversion in constant expected time.

    Use `alias_table` unless the draw must be non-decreasing in the uniform behind it, as it is here
    (Chen and Asau, 1974). One key then gives coupled draws from two distributions. The limits and
    the accuracy are those of `alias_table`.

    Args:
        weights: non-negative numbers, not all zero.
        values: what to return in place of the indices, along its first axis.

    Returns:
        A table, which is a `stats.Distribution` and a pytree. Its `sample(key, shape)` draws from
        it.

    >>> table = methods.guide_table([0.5, 0.25, 0.25])
    >>> print(table.sample(key, (8,)))
    [0 1 0 2 2 1 1 2]
    """
    return _table(weights, values, "guide")


def search_table(
    weights: ArrayLike,
    values: ArrayLike | None = None,
    *,
    search: Literal["binary", "linear", "reordered"] = "binary",
) -> InversionTable:
    """Tabulate P(i) = weights[i] / sum(weights) for inversion by searching the cumulative sum.

    `alias_table` draws faster, and this table takes less memory. The limits and the accuracy of
    the two are the same.

    Args:
        weights: non-negative numbers, not all zero.
        values: what to return in place of the indices, along its first axis.
        search: "binary" takes log2 len(weights) comparisons; "linear" takes i + 1 for outcome i;
            "reordered" is linear with the largest probability first. The first two give the same
            draws as `guide_table`.

    Returns:
        A table, which is a `stats.Distribution` and a pytree. Its `sample(key, shape)` draws from
        it.

    >>> table = methods.search_table([3, 1], values=[2.5, 7.5], search="linear")
    >>> print(table.sample(key, (5,)))
    [2.5 2.5 2.5 7.5 7.5]
    """
    return _table(weights, values, as_option("search", search, ("binary", "linear", "reordered")))
