"""Building a chain from a matrix."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from .._algorithms.weights import read_values
from .._arguments.arrays import (
    as_array,
    as_float,
    clamp_rounding_negatives,
    is_traced,
    on_device,
    on_host,
    rounding_of,
)
from .._arguments.checks import require
from .._arguments.domains import NONNEGATIVE
from .._arguments.labels import labels_of, squared_up
from .._engine.devices import replicated
from .._types import ArrayLike, Numbers, SparseMatrix
from ._chain import Chain, sums_to_one
from ._matrix import Matrix
from ._stepping import transitions


def _from_jax_sparse(matrix: Any) -> Any:
    """A SciPy array; or a dense one if it is traced, or has blocks or batches."""
    from scipy import sparse

    coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    is_plain = getattr(coo, "n_sparse", 0) == coo.ndim == 2
    if not is_plain or any(map(is_traced, jax.tree.leaves(coo))):
        return matrix.todense()
    entries, places = on_host(coo.data), on_host(coo.indices)
    stored = (places < coo.shape).all(axis=1)  # Unused room points past the end.
    entries = entries if entries.dtype.itemsize >= 4 else entries.astype(np.float32)
    return sparse.coo_array((entries[stored], tuple(places[stored].T)), shape=coo.shape)


def read_matrix(matrix: Any) -> Matrix:
    matrix = _from_jax_sparse(matrix) if hasattr(matrix, "nse") else squared_up("matrix", matrix)
    is_sparse = hasattr(matrix, "tocsr")
    matrix = matrix if is_sparse else clamp_rounding_negatives(as_array("matrix", matrix))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(
            f"matrix must be square and not empty, got shape {matrix.shape}. Pass one row for "
            "each state; use jax.vmap for a batch of chains."
        )
    if not is_sparse:
        traced = is_traced(matrix)
        return Matrix(replicated(as_float("matrix", matrix)) if traced else np.array(matrix, float))
    eps = min(rounding_of(matrix), 2.0**-23)
    matrix = matrix.tocsr(copy=True).astype(float)
    matrix.sum_duplicates()
    totals = np.repeat(np.ravel(abs(matrix).sum(axis=1)), np.diff(matrix.indptr))
    matrix.data[(matrix.data < 0) & (-matrix.data <= 2 * eps * totals) & (totals < np.inf)] = 0
    return Matrix(matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))


def _remedy(matrix: Matrix) -> str:
    if not matrix.is_traced and sums_to_one(matrix.csr("chain").sum(axis=0)).all():
        return (
            "Its columns sum to 1: pass its transpose, so that row i is the law of the step from i."
        )
    return "Pass normalize=True to divide each row by its sum."


def build(
    matrix: Matrix,
    values: Numbers = None,
    normalize: bool = False,
    labels: Sequence[Hashable] | None = None,
) -> Chain:
    message = "matrix must be non-negative and finite, got {}. Pass probabilities or counts."
    valid = require(NONNEGATIVE.holds, message, matrix.entries).all()
    rows, sums = np.arange(matrix.size, dtype=np.int32), matrix.row_sums()
    message = "Row {} of matrix is all zero. Give it an entry; a 1 on the diagonal absorbs."
    valid &= require(lambda _, sums: sums > 0, message, rows, sums).all()
    if normalize:
        divisor = sums[matrix.rows] if matrix.is_sparse else sums[:, None]
        matrix = dataclasses.replace(matrix, entries=matrix.entries / divisor)
        sums = matrix.row_sums()
    if is_traced(sums) or not sums_to_one(sums).all():
        shown = sums if is_traced(sums) else np.round(sums, 8)
        message = f"Row {{}} of matrix sums to {{}}, not 1. {_remedy(matrix)}"
        valid &= require(lambda _, sums: sums_to_one(sums), message, rows, shown).all()
        matrix = matrix.nan_unless(valid)
    steps, values = on_device(
        (transitions(matrix, valid), read_values(values, matrix.size, labels))
    )
    return Chain(matrix, steps, values, None if labels is None else tuple(labels))


def chain(
    matrix: ArrayLike | SparseMatrix, *, values: ArrayLike | None = None, normalize: bool = False
) -> Chain:
    """Build the Markov chain that steps from i to j with probability matrix[i, j].

    Args:
        matrix: square, non-negative, with rows that sum to 1 within 1e-5. A dense matrix may be
            traced; a bad one then gives paths of -1. A sparse matrix, SciPy's or JAX's, takes
            memory in proportion to its non-zeros. The two forms give different paths for one key. A
            frame's columns are matched to its rows by label.
        values: what `simulate` returns for each state, along the first axis.
        normalize: divide each row by its sum, for counts or percentages.

    Returns:
        A `Chain`, which is a pytree. Outside an estimate, its paths have no gradient in the matrix.

    Raises:
        ValueError: if a concrete matrix is not square, or a row is not a distribution.

    >>> weather = markov.chain([[0.7, 0.3], [0.5, 0.5]], values=[25, 15])
    >>> print(weather.simulate(key, 7, start=0))
    [25 25 25 15 25 25 25 15]
    """
    return build(read_matrix(matrix), values, normalize, labels_of(matrix))
