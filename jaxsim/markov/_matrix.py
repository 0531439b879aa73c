"""A transition matrix, dense or sparse. Concrete entries stay on the host, in float64."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced
from .._arguments.dtypes import as_dtype
from .._backend.modes import namespace, standard_promotion, varying_like
from .._engine.devices import take
from .._math.gradients import with_derivative_of
from .._types import Array, Numbers

#: A sparse matrix with more states than this is never made dense.
MOST_DENSE = 2048


def for_jax(x: Numbers) -> Array:
    """A float result in JAX's default precision."""
    with np.errstate(over="ignore"):
        return x if isinstance(x, jax.Array) else jnp.asarray(x.astype(as_dtype(None)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    #: All the entries, or the stored ones of each row in turn.
    entries: Numbers
    #: If sparse: the column of each entry, ascending in a row, and where each row starts.
    columns: Numbers = None
    starts: Numbers = None

    @property
    def is_sparse(self) -> bool:
        return self.starts is not None

    @property
    def is_traced(self) -> bool:
        return any(map(is_traced, jax.tree.leaves(self)))

    @property
    def is_large(self) -> bool:
        return self.is_sparse and self.size > MOST_DENSE

    @property
    def size(self) -> int:
        return self.starts.shape[-1] - 1 if self.is_sparse else self.entries.shape[-1]

    @property
    def rows(self) -> Numbers:
        """The row of each stored entry."""
        if is_traced(self.starts):
            return jnp.searchsorted(self.starts, jnp.arange(self.entries.size), "right") - 1
        return np.repeat(np.arange(self.size), np.diff(np.asarray(self.starts)))

    def row_sums(self) -> Numbers:
        if not self.is_sparse:
            return self.entries.sum(axis=1)
        if self.is_traced:  # In any order, so its last digit may vary. No draw depends on it.
            return jax.ops.segment_sum(self.entries, self.rows, self.size)
        return np.bincount(self.rows, self.entries, self.size)

    def csr(self, method: str) -> Any:
        """The positive entries as a SciPy array, for a `method` that runs on the host."""
        from scipy import sparse

        if self.is_traced:
            raise TypeError(
                f"Chain.{method} of this chain runs on the host, and needs a concrete matrix. "
                "Call it outside jit, vmap and grad, or close over the chain."
            )
        entries = np.array(self.entries, float)
        if self.is_sparse:
            entries = (entries, np.array(self.columns), np.array(self.starts))  # type: ignore[assignment]
        result = sparse.csr_array(entries, shape=(self.size, self.size))
        if not np.isfinite(result.data).all():
            raise ValueError(
                "This chain was traced from a matrix that is not stochastic. Rebuild it."
            )
        result.eliminate_zeros()
        return result

    def dense(self, method: str) -> Numbers:
        """A NumPy array if concrete. A large sparse matrix must be concrete, and stays sparse."""
        if self.is_large:
            return self.csr(method)
        if not self.is_traced:
            return self.csr(method).toarray() if self.is_sparse else np.asarray(self.entries, float)
        if not self.is_sparse:
            return self.entries
        zeros = jnp.zeros((self.size, self.size), self.entries.dtype)
        return zeros.at[self.rows, self.columns].set(self.entries)

    @standard_promotion()
    def log_at(self, i: Array, j: Array) -> Array:
        """The logarithms of the entries in rows i and columns j.

        An entry near 1 has lost the digits of its logarithm, which the rest of its row still has.
        """
        xp, entries = jnp if self.is_traced else np, self.entries
        is_large = entries > 0.5
        rest = dataclasses.replace(self, entries=xp.where(is_large, 0, entries)).row_sums()
        rest = rest[self.rows] if self.is_sparse else rest[:, None]
        is_rest = is_large & (abs(entries + rest - 1) <= 2.0**-23)
        with np.errstate(all="ignore"):
            logs = xp.where(is_rest, xp.log1p(-rest), xp.log(entries))
        found = self._at(for_jax(logs), i, j, -np.inf)
        return (
            with_derivative_of(jnp.log(self._at(for_jax(entries), i, j, 0)), found)
            if self.is_traced
            else found
        )

    def _at(self, entries: Array, i: Array, j: Array, missing: float) -> Array:
        if not self.is_sparse:
            return take(entries.ravel(), i * self.size + j)
        columns, starts = jnp.asarray(self.columns), jnp.asarray(self.starts)

        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = low + (high - low) // 2
            before = take(columns, middle) < j
            return jnp.where(before, jnp.minimum(middle + 1, high), low), jnp.where(
                before, high, middle
            )

        bounds = varying_like((take(starts, i), take(starts, i + 1) - 1), j)
        found, _ = lax.fori_loop(0, self.size.bit_length(), halve, bounds)
        return jnp.where(take(columns, found) == j, take(entries, found), missing)

    def nan_unless(self, valid: Numbers) -> "Matrix":
        return dataclasses.replace(
            self, entries=namespace(valid).where(valid, self.entries, np.nan)
        )
