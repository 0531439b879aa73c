"""Square roots of covariance matrices: F with F F' = cov, or NaN if there is none.

Every tolerance is measured against the variances of the two variables concerned.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_array, is_traced, on_host, rounding_of
from .._arguments.checks import checked
from .._arguments.domains import FINITE
from .._arguments.dtypes import working_dtype
from .._arguments.failures import fail_unless
from .._backend.modes import standard_promotion
from .._engine.loops import any_in_batch, iterate
from .._math.elementary import safe_sqrt
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, DType, Numbers, PyTree

Factorization: TypeAlias = Literal["cholesky", "eigh", "svd"]


#: A matrix may be this far from symmetric, so that one computed in low precision passes.
_ASYMMETRY = 0.02
#: What cancels in a conditional covariance is at the scale of the largest variance. So a matrix
#: that is semidefinite at that scale may be this far from it at each variable's own.
_CANCELLATION = 0.005
_matmul = functools.partial(jnp.matmul, precision="highest")


def _each(flags: Array) -> Array:
    return flags.all(axis=(-2, -1), keepdims=True)


def _variances(cov: Array) -> Array:
    return jnp.diagonal(cov, axis1=-2, axis2=-1)[..., None]


def _scales(cov: Array, eps: float) -> Array:
    """A column of standard deviations. Rounding may have left a variance of 0 just below it."""
    variances = _variances(cov)
    noise = (
        4 * eps * jnp.maximum(variances.max(axis=-2, keepdims=True), np.finfo(cov.dtype).tiny / eps)
    )
    has_cancelled = ((variances <= 0) & (variances >= -noise) & (cov != 0)).any(
        axis=(-2, -1), keepdims=True
    )
    floor = jnp.where(has_cancelled | (variances == 0), noise / _CANCELLATION, 0)
    return jnp.sqrt(jnp.maximum(abs(variances), floor))


def _otherwise(is_good: Array, first: PyTree, second: Callable[[], PyTree]) -> PyTree:
    def mended() -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(is_good, a, b), first, second())

    return lax.cond(any_in_batch(~is_good), mended, lambda: first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_cholesky(cov: Array, eps: float) -> Array:
    """If rounding has made it indefinite, its variances are raised by the least that mends it."""
    size, variances = cov.shape[-1], _variances(cov)

    def fails(factor: Array) -> Array:
        return ~_each(jnp.isfinite(factor))[..., 0, 0]

    def attempt(t: Array, _: Array) -> Array:
        is_constant = (cov == 0).all(axis=-1, keepdims=True)
        jitter = variances * jnp.minimum(4.0 ** t.astype(cov.dtype), most_units) * own_eps
        factor = jnp.linalg.cholesky(
            cov + np.eye(size, dtype=cov.dtype) * jnp.where(is_constant, 1, jitter)
        )
        return jnp.where(is_constant, 0, factor)

    # Rounding every entry moves an eigenvalue of the correlations by up to `size` units.
    own_eps = float(np.finfo(cov.dtype).eps)
    most_units = 4 * size * eps / own_eps
    return iterate(attempt, jnp.linalg.cholesky(cov), fails, math.ceil(math.log(most_units, 4)) + 1)


@_by_cholesky.defjvp
def _cholesky_jvp(eps: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dL = L times the lower half of inverse(L) d cov inverse(L)' (Murray, 2016)."""
    factor = _by_cholesky(*primals, eps)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    half = (
        np.tri(factor.shape[-1], dtype=factor.dtype)
        - np.eye(factor.shape[-1], dtype=factor.dtype) / 2
    )
    with standard_promotion():
        return factor, _matmul(factor, solve(solve(tangents[0]).mT) * half)


class _Spectrum(NamedTuple):
    """cov = scales vectors diag(values) vectors' scales', with `values` as a row."""

    scales: Array
    vectors: Array
    values: Array

    @staticmethod
    def of(cov: Array, scales: Array, method: Factorization) -> "_Spectrum":
        scaled = cov / scales / scales.mT
        if method == "eigh":
            values, vectors = jnp.linalg.eigh(scaled)
        else:
            vectors, values, right = jnp.linalg.svd(scaled)
            values = jnp.where((vectors * right.mT).sum(axis=-2) < 0.5, -values, values)
        return _Spectrum(scales, vectors, values[..., None, :])

    @property
    def factor(self) -> Array:
        return self.scales * self.vectors * safe_sqrt(self.values)

    def is_semidefinite(self, slack: Numbers) -> Array:
        return _each(self.values >= -slack * self.values.max(axis=-1, keepdims=True))


def _spectrum(cov: Array, eps: float, method: Factorization) -> _Spectrum:
    """That of the matrix itself, or of its correlations if small variances would be lost."""
    scales, size = _scales(cov, eps), cov.shape[-1]
    slack = 16 * size * min(eps, 2.0**-23) + eps
    plain = _Spectrum.of(cov, jnp.ones_like(scales), method)
    miss = abs(_matmul(plain.factor, plain.factor.mT) - cov)
    passes = plain.is_semidefinite(slack)

    def rescaled() -> _Spectrum:
        own = _Spectrum.of(cov, scales, method)
        is_valid = own.is_semidefinite(jnp.where(passes, max(slack, _CANCELLATION), slack))
        return own._replace(scales=jnp.where(is_valid, scales, np.nan))

    return _otherwise(
        passes & _each(miss <= math.sqrt(eps) / 2 * scales * scales.mT), plain, rescaled
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _by_spectrum(cov: Array, eps: float, method: Factorization) -> Array:
    return _spectrum(cov, eps, method).factor


@_by_spectrum.defjvp
def _spectrum_jvp(
    eps: float, method: Factorization, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """Eigenvectors have no derivative at a repeated eigenvalue, but the law has.

    Any dF with dF F' + F dF' = d cov will do. In the eigenvectors' basis this one is d cov[i, j]
    root[j] / (value[i] + value[j]), which stays finite where one of the two values is 0.
    """
    cov = no_gradient(f'The first derivatives of draws by method="{method}"', primals[0])
    with standard_promotion():
        scales, vectors, values = spectrum = _spectrum(cov, eps, method)
        values = jnp.maximum(values, 0)
        weights = jnp.sqrt(values) / jnp.maximum(values + values.mT, np.finfo(cov.dtype).tiny)
        turned = _matmul(_matmul((vectors / scales).mT, tangents[0]), vectors / scales)
        return spectrum.factor, _matmul(scales * vectors, turned * weights)


@jax.jit(static_argnums=(1, 2))
@standard_promotion()
def _factor(cov: Array, eps: float, method: Factorization) -> Array:
    scales, symmetric = lax.stop_gradient(_scales(cov, eps)), cov / 2 + cov.mT / 2
    is_symmetric = _each(abs(cov - cov.mT) <= _ASYMMETRY * scales * scales.mT)
    factor = (
        _by_cholesky(symmetric, eps)
        if method == "cholesky"
        else _by_spectrum(symmetric, eps, method)
    )
    return fail_unless(is_symmetric & _each(jnp.isfinite(factor)), factor)


def square_root(
    owner: str, name: str, cov: ArrayLike, dtype: DType, method: Factorization
) -> Array:
    """The factor of the user's matrices, of shape (..., n, n), checked."""
    given, working = as_array(name, cov), working_dtype(dtype)
    eps = max(rounding_of(given), float(np.finfo(working).eps))
    cov = FINITE.read(owner, name, given, working)
    if not cov.shape[-1]:
        return cov
    message = f"{owner}: {name} must be symmetric and positive "
    message += "definite, up to rounding." if method == "cholesky" else "semidefinite."
    now = contextlib.nullcontext() if is_traced(cov) else jax.core.eval_context()
    with (
        now,
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.transfer_guard_host_to_device("allow"),
    ):
        factor = _factor(cov, eps, method)
    factor = factor if is_traced(factor) else on_host(factor)
    return checked(lambda x: x == x, f"{message} Check its eigenvalues.", factor, result=factor)
