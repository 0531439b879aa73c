"""Building a chain from a matrix, or from observed paths."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._algorithms.weights import read_values
from .._arguments.arrays import as_array, as_float, is_traced, on_device
from .._arguments.checks import require
from .._arguments.domains import NONNEGATIVE
from .._arguments.dtypes import as_dtype
from .._arguments.shapes import as_size
from .._engine.devices import replicated
from .._types import ArrayLike, Numbers
from ._chain import Chain, read_states, sums_to_one
from ._matrix import MOST_DENSE, Matrix
from ._stepping import is_state, transitions


def _read(matrix: Any) -> Matrix:
    is_sparse = hasattr(matrix, "tocsr")
    matrix = matrix if is_sparse else as_array("matrix", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(
            f"matrix must be square and not empty, got shape {matrix.shape}. Pass one row for "
            "each state; use jax.vmap for a batch of chains."
        )
    if not is_sparse:
        traced = is_traced(matrix)
        return Matrix(replicated(as_float("matrix", matrix)) if traced else np.array(matrix, float))
    matrix = matrix.tocsr(copy=True).astype(float)
    matrix.sum_duplicates()
    return Matrix(matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))


def _remedy(matrix: Matrix) -> str:
    if not matrix.is_traced and sums_to_one(matrix.csr("chain").sum(axis=0)).all():
        return (
            "Its columns sum to 1: pass its transpose, so that row i is the law of the step from i."
        )
    return "Pass normalize=True to divide each row by its sum."


def build(matrix: Matrix, values: Numbers = None, normalize: bool = False) -> Chain:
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
        matrix = matrix.spoiled_unless(valid)
    return Chain(matrix, *on_device((transitions(matrix, valid), read_values(values, matrix.size))))


def chain(matrix: Any, *, values: ArrayLike | None = None, normalize: bool = False) -> Chain:
    """The Markov chain that steps from i to j with probability matrix[i, j].

    Args:
        matrix: square, non-negative, with rows that sum to 1 within 1e-5. A dense matrix may be
            traced; a bad one then gives paths of -1. A SciPy sparse matrix takes memory in
            proportion to its non-zeros. The two forms give different paths for one key.
        values: what `simulate` returns for each state, along the first axis.
        normalize: divide each row by its sum, for counts or percentages.

    >>> flip = markov.chain([[0, 7], [2, 0]], values=[-1.0, 1.0], normalize=True)
    >>> flip.simulate(key, 3, start=0).tolist()
    [-1.0, 1.0, -1.0, 1.0]
    """
    return build(_read(matrix), values, normalize)


def fit(paths: ArrayLike, n_states: int, *, pseudocount: float = 0.0) -> Chain:
    """The chain of greatest likelihood: the share of the steps from i that went to j.

    Args:
        paths: time-first indices of states.
        n_states: above 2,048, concrete paths give a sparse chain.
        pseudocount: added to the count of every pair, which makes the chain dense. Without it,
            a state that the paths never leave has no estimate, and is an error.

    >>> markov.fit([0, 0, 1, 0, 0, 0], 2).matrix.tolist()
    [[0.75, 0.25], [1.0, 0.0]]
    """
    from scipy import sparse

    size = as_size("n_states", n_states, 1, 2**31 - 1)
    paths = read_states("paths", paths, size)
    if not paths.ndim or len(paths) < 2:
        raise ValueError(
            f"paths must have 2 or more times, got shape {paths.shape}. Put time first."
        )
    extra = NONNEGATIVE.read("fit", "pseudocount", pseudocount, as_dtype(None))
    if is_traced(paths):
        steps = paths[:-1].astype(np.int32), paths[1:].astype(np.int32)
        counts = jnp.zeros((size, size), np.uint32).at[steps].add(1).astype(extra.dtype) + extra
        counts = jnp.where(is_state(paths, size).all(), counts, np.nan)
    else:
        paths = np.asarray(paths, int)
        steps = paths[:-1].ravel(), paths[1:].ravel()
        counts = sparse.csr_array((np.ones(steps[0].size), steps), shape=(size, size))
        if size <= MOST_DENSE or is_traced(extra) or extra:
            counts = counts.toarray() + extra
    message = "State {} is never left in paths, so it has no estimate. Pass a positive pseudocount."
    require(lambda _, seen: seen > 0, message, np.arange(size, dtype=np.int32), counts.sum(axis=1))
    return chain(counts, normalize=True)
