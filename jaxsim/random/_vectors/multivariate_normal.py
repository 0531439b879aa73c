"""The multivariate normal law."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.arrays import as_float
from ..._arguments.checks import require
from ..._arguments.domains import FINITE
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.law import law
from ..._engine.pairs import in_pairs
from ..._math.elementary import safe_sqrt
from ..._math.modes import namespace
from ..._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding


def _is_symmetric(cov: Numbers) -> Numbers:
    """Loosely, so that a matrix computed in low precision passes."""
    return abs(cov - cov.mT).max(axis=(-2, -1)) <= 0.02 * abs(cov).max(axis=(-2, -1))


def _is_semidefinite(eigenvalues: Numbers) -> Numbers:
    slack = 16 * eigenvalues.shape[-1] * float(np.finfo(eigenvalues.dtype).eps)
    return eigenvalues.min(axis=-1) >= -slack * eigenvalues.max(axis=-1)


def _is_covariance(cov: Numbers, method: str) -> Numbers:
    xp, symmetric = namespace(cov), cov / 2 + cov.mT / 2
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
    cov = cov / 2 + cov.mT / 2
    fixed = lax.stop_gradient(cov)
    if method == "eigh":
        values, vectors = jnp.linalg.eigh(fixed)
    else:
        vectors, values, right = jnp.linalg.svd(fixed)
        values = jnp.where((vectors * right.mT).sum(axis=-2) < 0.5, -values, values)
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
    z = in_pairs(stream.expand(mean.shape[-1]), variate.normal)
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
