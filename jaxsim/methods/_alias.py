"""Tables for Walker's alias method."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from .._algorithms.alias import alias_columns, column_bits, draw_column
from .._algorithms.masses import TOTAL
from .._algorithms.weights import (
    from_words,
    label,
    read_values,
)
from .._arguments.arrays import on_device
from .._arguments.labels import labels_of
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.job import Trait
from .._engine.sampler import kernel_sampler
from .._types import Array, ArrayLike
from ._finite import FiniteTable, draws_at, read_table_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AliasTable(FiniteTable):
    """A finite distribution that draws in constant time. Build one with `alias_table`.

    >>> methods.alias_table([1, 0, 3]).probabilities.tolist()
    [0.25, 0.0, 0.75]
    """

    _columns: U64
    _valid: Array
    _values: Array | None
    _count: int = dataclasses.field(metadata={"static": True})
    _weights: Array | None = None
    _name = "methods.alias_table"
    _RECORDS: ClassVar = {"_columns": U64}

    def _sampler(self) -> Any:
        return _scalars if self._values is None or self._values.ndim == 1 else _vectors

    def _masses(self) -> Array:
        bits = column_bits(self._count)
        head, low = self._columns
        keep = from_words(U64(head >> bits, low))
        mass = keep.at[head & ((1 << bits) - 1)].add((TOTAL >> np.uint64(bits)) - keep)
        return mass[: self._count]


def _draw(stream: Stream, table: AliasTable) -> Array:
    return label(draw_column(stream, table._columns, table._count), table._valid, table._values)


_scalars = kernel_sampler("alias_table", traits=Trait.PAIRED | Trait.LOOKUP, inverse=draws_at)(
    _draw
)
_vectors = kernel_sampler("alias_table", inverse=draws_at)(_draw)


def alias_table(weights: ArrayLike, values: ArrayLike | None = None) -> AliasTable:
    """Tabulate P(i) = weights[i] / sum(weights) for draws in constant time.

    Each probability is stored as a multiple of 2^-63, and is right to within 2^-59; that of the
    largest weight to within len(weights) 2^-62. A zero weight is never drawn.

    Args:
        weights: up to 2^30 non-negative numbers, not all zero; concrete or traced. Bad traced
            weights give a table whose draws are all -1, or NaN.
        values: what to return in place of the indices, along its first axis.

    Returns:
        A table, which is a `stats.Distribution` and a pytree. Its `sample(key, shape)` draws from
        it.

    Raises:
        ValueError: if concrete weights are negative, not finite, or all zero.

    >>> die = methods.alias_table([1, 1, 1, 1, 1, 5], values=[1, 2, 3, 4, 5, 6])
    >>> print(die.sample(key, (8,)))
    [4 6 2 6 6 6 5 6]
    """
    given = weights
    weights, live = read_table_weights(weights)
    values = read_values(values, weights.size, labels_of(given))
    table, valid = alias_columns(weights)
    return on_device(AliasTable(table, valid, values, weights.size, live), given)
