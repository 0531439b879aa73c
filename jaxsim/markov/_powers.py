"""Powers of a stochastic matrix that stay on the simplex."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced
from .._backend.modes import varying_like
from .._types import Numbers
from ._matrix import Matrix, for_jax

_MOST_PRODUCTS = 2e8
_MOST_WORK = 2e11


def _product(a: Any, b: Any, project: bool) -> Any:
    """a b, with its rows scaled back to sum to 1.

    The derivative's own drift off the simplex doubles with each squaring, so in a high power
    the scaling is differentiated too, which projects the derivative back.
    """
    if isinstance(a, jax.Array) or isinstance(b, jax.Array):
        result = jnp.matmul(for_jax(a), for_jax(b), precision="highest")
        sums = result.sum(axis=-1, keepdims=True)
        return result / (sums if project else lax.stop_gradient(sums))
    if hasattr(a, "nnz") and np.diff(b.indptr)[a.indices].sum() > _MOST_PRODUCTS:
        raise ValueError(
            "This power of a large sparse matrix would be nearly dense. Use Chain.distribution "
            "for the rows you need."
        )
    result = a @ b
    scaled = result * (1 / result.sum(axis=-1))[..., None]
    return scaled.tocsr() if hasattr(scaled, "nnz") else scaled


def times_power(left: Any, matrix: Any, n: int) -> Any:
    """left matrix^n, by repeated squaring."""
    for bit in range(n.bit_length()):
        matrix = _product(matrix, matrix, bit > 10) if bit else matrix
        left = _product(left, matrix, bit > 10) if n >> bit & 1 else left
    return left


def evolve(law: Numbers, matrix: Matrix, n: int) -> Numbers:
    """law matrix^n. A large sparse matrix is applied n times, and never squared."""
    if not matrix.is_large:
        return times_power(law, matrix.dense("distribution"), n)
    if n * matrix.entries.size > _MOST_WORK:
        raise ValueError(
            f"n = {n} steps of a sparse chain with {matrix.entries.size} entries are more than "
            "2e11 operations. Use Chain.stationary for the long run, or Chain.simulate."
        )
    if not (matrix.is_traced or is_traced(law)):
        transposed = matrix.csr("distribution").T.tocsr()
        for _ in range(n):
            law = transposed @ law
        return law / law.sum()
    entries, rows = for_jax(matrix.entries), jnp.asarray(matrix.rows)

    def step(_: Numbers, law: Numbers) -> Numbers:
        law = jax.ops.segment_sum(law[rows] * entries, matrix.columns, matrix.size)
        return law / lax.stop_gradient(law.sum())

    return lax.fori_loop(0, n, step, varying_like(for_jax(law), entries))
