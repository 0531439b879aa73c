"""Uniform orthogonal and unitary matrices."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.dtypes import as_dtype
from ..._arguments.shapes import as_size
from ..._bits.stream import Stream
from ..._engine.pairs import in_pairs
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, Numbers, ShapeLike, Sharding
from .._continuous.normal import draw_normal

#: Up to this many, plain arithmetic beats a call to LAPACK for each matrix.
_FEW_ROWS = 4


def _mirror(x: Array, pivot: Numbers) -> tuple[Array, Array, Array]:
    """The direction u of x from its pivot on, the phase s there, and 1 + |u| there.

    The reflection along u + s e takes the pivot's axis e to -u / s, and cancels nothing.
    """
    column = lax.broadcasted_iota(np.int32, x.shape, x.ndim - 1)
    x = jnp.where(column >= pivot, x, 0)
    u = x / jnp.linalg.norm(x, axis=-1, keepdims=True)
    lead = jnp.where(column == pivot, u, 0).sum(axis=-1, keepdims=True)
    return u, jnp.where(lead == 0, 1, jnp.sign(lead)), 1 + abs(lead)


def _by_reflections(x: Array) -> Array:
    """Row i is a direction in the last n - i axes, reflected by all before it (Stewart, 1980).

    Unlike orthogonalising x, this does not magnify rounding where its rows are nearly parallel.
    """
    rows: list[Array] = []
    mirrors: list[tuple[Array, Array]] = []
    for i, axis in enumerate(np.eye(*x.shape[-2:], dtype=x.dtype)):
        u, phase, size = _mirror(x[..., i, :], i)
        row = u
        for v, half_square in mirrors[::-1]:
            row -= v * ((v.conj() * row).sum(axis=-1, keepdims=True) / half_square)
        rows.append(row)
        mirrors.append((u + phase * axis, size))
    return jnp.stack(rows, axis=-2)


def _by_lapack(x: Array) -> Array:
    """The same rows."""
    u, phase, size = _mirror(x, np.arange(x.shape[-2], dtype=np.int32)[:, None])
    taus = size[..., 0].astype(x.dtype)
    return -phase * lax.linalg.householder_product((u / (phase * size)).mT, taus).mT


@kernel_sampler("orthogonal")
def _orthogonal(stream: Stream, *, n: int, m: int, form: str) -> Array:
    entries = stream.expand(min(n, m)).expand(max(n, m))
    x = in_pairs(entries, functools.partial(draw_normal, form=form))
    rows = _by_reflections(x) if 0 < min(n, m) <= _FEW_ROWS else _by_lapack(x)
    return rows if n <= m else rows.mT


def orthogonal(
    key: Array,
    n: int,
    shape: ShapeLike = (),
    dtype: DType = None,
    m: int | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw uniform (Haar) orthogonal matrices, or unitary ones for a complex dtype.

    Args:
        key: a PRNG key.
        n, m: the numbers of rows and columns, which are appended to `shape`; m defaults to n. If
            they differ, the fewer of the rows and the columns are orthonormal.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, n, m)` and type `dtype`.

    >>> matrix = random.orthogonal(key, 2)
    >>> print(matrix)
    [[-0.81 -0.59]
     [ 0.59 -0.81]]
    """
    n = as_size("n", n)
    m = n if m is None else as_size("m", m)
    dtype = as_dtype(dtype, float, "float or complex")
    form = "complex" if dtype.kind == "c" else "real"
    return _orthogonal(
        key, shape=shape, dtype=dtype, out_sharding=out_sharding, event=(n, m), n=n, m=m, form=form
    )
