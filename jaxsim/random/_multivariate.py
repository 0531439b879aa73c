"""Vectors and matrices made of normals."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, as_float, as_option, as_size
from .._core.checks import FINITE, namespace, require
from .._core.elementary import safe_sqrt
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._normal import draw_normal

_CORRELATION = dataclasses.replace(FINITE, text="in [-1, 1]", holds=lambda x: abs(x) <= 1, safe=0)
#: Up to this many, plain arithmetic beats a call to LAPACK for each matrix.
_FEW_ROWS = 4


@law("bivariate_normal", rho=_CORRELATION)
def _bivariate_normal(stream: Stream, rho: Array) -> Array:
    first, second = (part.normal() for part in stream.split())
    mixed = rho * first + safe_sqrt((1 - rho) * (1 + rho)) * second
    return jnp.stack([first, mixed], axis=-1)


def bivariate_normal(
    key: Array,
    rho: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Pairs of standard normals with correlation rho, along a new last axis.

    Args:
        rho: in [-1, 1]. The gradient is unbiased inside that range, and finite at its ends.

    >>> random.bivariate_normal(key, 0.9, (5,)).shape
    (5, 2)
    """
    return _bivariate_normal(key, shape, as_dtype(dtype), out_sharding, rho, event=(2,))


def _transpose(x: ArrayLike) -> ArrayLike:
    return x.swapaxes(-1, -2)


def _is_symmetric(cov: ArrayLike) -> ArrayLike:
    """Loosely, so that a matrix computed in low precision passes."""
    return abs(cov - _transpose(cov)).max(axis=(-2, -1)) <= 0.02 * abs(cov).max(axis=(-2, -1))


def _is_semidefinite(eigenvalues: ArrayLike) -> ArrayLike:
    slack = 16 * eigenvalues.shape[-1] * float(np.finfo(eigenvalues.dtype).eps)
    return eigenvalues.min(axis=-1) >= -slack * eigenvalues.max(axis=-1)


def _is_covariance(cov: ArrayLike, method: str) -> ArrayLike:
    xp, symmetric = namespace(cov), cov / 2 + _transpose(cov) / 2
    if method != "cholesky":
        return _is_symmetric(cov) & _is_semidefinite(xp.linalg.eigvalsh(symmetric))
    try:
        return _is_symmetric(cov) & xp.isfinite(xp.linalg.cholesky(symmetric)).all(axis=(-2, -1))
    except np.linalg.LinAlgError:
        return np.False_


def _factor(cov: Array, method: str) -> Array:
    """F with F F' = cov; NaN if there is none."""
    if method == "cholesky":
        return jnp.linalg.cholesky(cov)
    cov = cov / 2 + _transpose(cov) / 2
    fixed = lax.stop_gradient(cov)
    if method == "eigh":
        values, vectors = jnp.linalg.eigh(fixed)
    else:
        vectors, values, right = jnp.linalg.svd(fixed)
        values = jnp.where((vectors * _transpose(right)).sum(axis=-2) < 0.5, -values, values)
    roots = safe_sqrt(values)[..., None, :]
    # Eigenvectors have no derivative at a repeated eigenvalue, but the law has: any dF with
    # dF F' + F dF' = d cov will do.
    inverse = vectors * jnp.where(roots > 0, 1 / roots, 0)
    factor = vectors * roots + jnp.matmul(cov - fixed, inverse, precision="highest") / 2
    return jnp.where(_is_semidefinite(values)[..., None, None], factor, jnp.nan)


@law("multivariate_normal", mean=FINITE.vector(), cov=dataclasses.replace(FINITE, rank=2))
def _multivariate_normal(stream: Stream, mean: Array, cov: Array, *, method: str) -> Array:
    factor = _factor(cov, method)
    usable = _is_symmetric(cov) & jnp.isfinite(factor).all(axis=(-2, -1))
    factor = jnp.where(usable[..., None, None], factor, jnp.nan)
    z = stream.expand(mean.shape[-1]).in_pairs(Stream.normal)
    return mean + jnp.einsum("...ij,...j->...i", factor, z, precision="highest")


def multivariate_normal(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    method: str = "cholesky",
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Normal vectors with this mean and covariance.

    Args:
        mean: of shape (..., n); the last axis is appended to `shape`.
        cov: symmetric, of shape (..., n, n).
        method: how to factor `cov`. "cholesky" needs it positive definite; "eigh" and "svd"
            take a singular one too.

    >>> random.multivariate_normal(key, [0, 5], [[2, 1], [1, 2]], (3,)).shape
    (3, 2)
    """
    as_option("method", method, ("cholesky", "eigh", "svd"))
    given = [x.dtype for x in (mean, cov) if jnp.issubdtype(getattr(x, "dtype", int), jnp.floating)]
    dtype = as_dtype(dtype, max(given, key=lambda d: d.itemsize, default=float))
    mean, cov = as_float("mean", mean), as_float("cov", cov)
    if not mean.ndim or cov.shape[-2:] != mean.shape[-1:] * 2:
        raise ValueError(
            f"multivariate_normal: mean and cov must have shapes (..., n) and (..., n, n), got "
            f"{mean.shape} and {cov.shape}. Pass a vector and a square matrix."
        )
    FINITE.read("multivariate_normal", "cov", cov, cov.dtype)
    message = "multivariate_normal: cov must be symmetric and positive "
    message += (
        'definite. Pass method="eigh" if it is singular.'
        if method == "cholesky"
        else "semidefinite. Check its eigenvalues."
    )
    require(lambda cov: _is_covariance(cov, method), message, cov)
    event = mean.shape[-1:]
    return _multivariate_normal(
        key, shape, dtype, out_sharding, mean, cov, event=event, method=method
    )


def _mirror(x: Array, pivot: ArrayLike) -> tuple[Array, Array, Array]:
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
    return -phase * _transpose(lax.linalg.householder_product(_transpose(u / (phase * size)), taus))


@law("orthogonal")
def _orthogonal(stream: Stream, *, n: int, m: int, form: str) -> Array:
    entries = stream.expand(min(n, m)).expand(max(n, m))
    x = entries.in_pairs(functools.partial(draw_normal, form=form))
    rows = _by_reflections(x) if 0 < min(n, m) <= _FEW_ROWS else _by_lapack(x)
    return rows if n <= m else _transpose(rows)


def orthogonal(
    key: Array,
    n: int,
    shape: ShapeLike = (),
    dtype: DType = None,
    m: int | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Uniform (Haar) orthogonal matrices, or unitary ones for a complex dtype.

    Args:
        n, m: the numbers of rows and columns, which are appended to `shape`; m defaults to n.
            If they differ, the fewer of the rows and the columns are orthonormal.

    >>> q = random.orthogonal(key, 3)
    >>> bool(jnp.allclose(q @ q.T, jnp.eye(3), atol=1e-5))
    True
    """
    n = as_size("n", n)
    m = n if m is None else as_size("m", m)
    dtype = as_dtype(dtype, float, "float or complex")
    form = "complex" if dtype.kind == "c" else "real"
    return _orthogonal(key, shape, dtype, out_sharding, event=(n, m), n=n, m=m, form=form)
