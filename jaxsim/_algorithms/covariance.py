"""Square roots of covariance matrices: F with F F' = cov, or NaN if there is none.

A matrix is first held to tolerances that are measured against the variances of the two variables
concerned. If it fails those, it is still taken if its defect `_is_rounding_noise`.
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

from .._arguments.arrays import as_array, is_traced, on_host, rounding_of, within_reach
from .._arguments.checks import checked
from .._arguments.domains import FINITE
from .._arguments.dtypes import working_dtype
from .._arguments.failures import fail_unless
from .._backend.modes import is_symbolic, size_bound, standard_promotion
from .._engine.loops import any_in_batch, iterate
from .._math.elementary import safe_sqrt
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, DType, Numbers, PyTree

Factorization: TypeAlias = Literal["cholesky", "eigh", "svd", "sqrtm"]


#: A matrix may be this far from symmetric, so that one computed in low precision passes.
_ASYMMETRY = 0.02
#: What cancels in a conditional covariance is at the scale of the largest variance. So a matrix
#: that is semidefinite at that scale may be this far from it at each variable's own.
_CANCELLATION = 0.005
#: A matrix may be this far from semidefinite at its largest scale, and then be judged at each own.
_NEARLY = 1e-4
#: A symbolic size counts as this in tolerances.
_LARGEST = 1 << 14
#: Noise is *relatively small* up to this share of the largest variance.
_SMALL_NOISE = 0.05
#: It is *absolutely small* up to this many roundings of 1, times the root of the size.
_ROUNDINGS = 16
_TF32 = (
    'If it is a product that a GPU or a TPU computed, pass precision="highest" to that product, '
    "since the default there keeps at most 10 bits."
)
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


def _whole_or_nan(factor: Array) -> Array:
    return fail_unless(_each(jnp.isfinite(factor)), factor)


def _symmetric(cov: Array) -> Array:
    return cov / 2 + cov.mT / 2


def _is_symmetric(cov: Array, eps: float) -> Array:
    scales = _scales(cov, eps)
    return _each(abs(cov - cov.mT) <= _ASYMMETRY * scales * scales.mT)


def _is_rounding_noise(cov: Array, values: Array, eps: float) -> Array:
    """Whether the asymmetry and the negative eigenvalues look like what a subtraction left.

    A posterior covariance is a prior less nearly as much, so it is rounded at the scale of the
    prior, which we are not told. Such noise fills the matrix. We ask for that, and for two of three
    further signs: it is relatively small; it is absolutely small, as for a prior near 1; and it is
    spread over many entries or eigenvalues, where a mistake is usually in a few.
    """

    def count(flags: Array) -> Array:
        return flags.sum(axis=(-2, -1), keepdims=True)

    size, asymmetry = jnp.asarray(cov.shape[-1], cov.dtype), abs(cov - cov.mT)
    defect = jnp.maximum(asymmetry.max((-2, -1), keepdims=True), -values.min(-1, keepdims=True))
    is_spread = (count(values < 0) >= 2) & (count(abs(values) <= 3 * defect) >= 4)
    is_spread |= (count(asymmetry > defect / 16) >= size * size / 8) & (size >= 4)
    signs = (
        defect <= _SMALL_NOISE * _variances(cov).max(axis=-2, keepdims=True),
        defect <= _ROUNDINGS * eps * jnp.sqrt(size),
        is_spread,
    )
    return (count(cov != 0) >= 2 / 3 * size * size) & (sum(map(count, signs)) >= 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@standard_promotion()
def _by_cholesky(cov: Array, eps: float) -> Array:
    def shifted() -> Array:
        """Raise every variance by twice the most negative eigenvalue."""
        values = jnp.linalg.eigvalsh(_symmetric(cov))[..., None, :]
        least = eps * abs(values).max(axis=-1, keepdims=True) - values.min(axis=-1, keepdims=True)
        shift = 2 * jnp.maximum(least, 0) * jnp.eye(cov.shape[-1], dtype=cov.dtype)
        factor = jnp.linalg.cholesky(_symmetric(cov) + shift)
        return jnp.where(_is_rounding_noise(cov, values, eps), factor, np.nan)

    def mended() -> Array:
        factor = _jittered_cholesky(_symmetric(cov), plain, eps)
        is_good = _is_symmetric(cov, eps) & _each(jnp.isfinite(factor))
        return _whole_or_nan(_otherwise(is_good, factor, shifted))

    plain = lax.linalg.cholesky(_symmetric(cov), symmetrize_input=False)
    if is_symbolic(cov.shape[-1]):
        return mended()
    return _otherwise(_is_plainly_good(cov, plain), plain, mended)


def _is_plainly_good(cov: Array, factor: Array) -> Array:
    """Whether a matrix needs no mending, by a test of one pass that nearly all good ones meet.

    The diagonal of the factor is at most the standard deviations, and is NaN if there is none.
    """
    size = cov.shape[-1]
    flat = factor.reshape(*factor.shape[:-2], size * size)
    roots = lax.slice_in_dim(flat, 0, None, size + 1, flat.ndim - 1)[..., None]
    bound = _ASYMMETRY * roots * roots.mT
    return _each((abs(cov - cov.mT) <= bound) & (bound < np.inf))


def _jittered_cholesky(cov: Array, plain: Array, eps: float) -> Array:
    """If rounding has made it indefinite, its variances are raised by the least that mends it."""
    size, variances = cov.shape[-1], _variances(cov)

    def fails(factor: Array) -> Array:
        return ~_each(jnp.isfinite(factor))[..., 0, 0]

    def attempt(t: Array, _: Array) -> Array:
        is_constant = (cov == 0).all(axis=-1, keepdims=True)
        jitter = variances * jnp.minimum(4.0 ** t.astype(cov.dtype), most_units) * own_eps
        factor = jnp.linalg.cholesky(
            cov + jnp.eye(size, dtype=cov.dtype) * jnp.where(is_constant, 1, jitter)
        )
        return jnp.where(is_constant, 0, factor)

    # Rounding every entry moves an eigenvalue of the correlations by up to `size` units.
    own_eps = float(np.finfo(cov.dtype).eps)
    most_units = 4 * min(size_bound(size), _LARGEST) * eps / own_eps
    return iterate(attempt, plain, fails, math.ceil(math.log(most_units, 4)) + 1)


@_by_cholesky.defjvp
@standard_promotion()
def _cholesky_jvp(eps: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dL = L times the lower half of inverse(L) d cov inverse(L)' (Murray, 2016)."""
    factor = _by_cholesky(*primals, eps)
    solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    size, dtype = factor.shape[-1], factor.dtype
    half = jnp.tri(size, dtype=dtype) - jnp.eye(size, dtype=dtype) / 2
    return factor, _matmul(factor, solve(solve(_symmetric(tangents[0])).mT) * half)


def _with_fixed_signs(vectors: Array) -> Array:
    """Turn each column towards one direction. Each solver of a GPU has signs of its own.

    The direction has no symmetry, so that no eigenvector of a structured matrix is square to it.
    """
    places = lax.broadcasted_iota(vectors.dtype, vectors.shape, vectors.ndim - 2)
    leaning = (vectors * jnp.cos(jnp.sqrt(places + 2) * (places + 1))).sum(axis=-2, keepdims=True)
    return jnp.where(leaning < 0, -vectors, vectors)


class _Spectrum(NamedTuple):
    """cov = scales vectors diag(values) vectors' scales', with `values` as a row."""

    scales: Array
    vectors: Array
    values: Array

    @staticmethod
    def of(cov: Array, scales: Array, method: Factorization) -> "_Spectrum":
        scaled = cov / scales / scales.mT
        if method != "svd":
            values, vectors = jnp.linalg.eigh(scaled)
        else:
            vectors, values, right = jnp.linalg.svd(scaled)
            values = jnp.where((vectors * right.mT).sum(axis=-2) < 0.5, -values, values)
        # A CPU keeps LAPACK's signs, which decide the released values.
        vectors = lax.platform_dependent(vectors, cpu=lambda x: x, default=_with_fixed_signs)
        return _Spectrum(scales, vectors, values[..., None, :])

    @property
    def factor(self) -> Array:
        return self.scales * self.vectors * safe_sqrt(self.values)

    def turned_back(self, factor: Array, method: Factorization) -> Array:
        """For "sqrtm", rotate a factor so that it no longer depends on the choice of vectors."""
        return _matmul(factor, self.vectors.mT) if method == "sqrtm" else factor

    def is_semidefinite(self, slack: Numbers) -> Array:
        return _each(self.values >= -slack * self.values.max(axis=-1, keepdims=True))


def _spectrum(given: Array, eps: float, method: Factorization) -> _Spectrum:
    """Decompose the matrix itself, or its correlations if small variances would be lost."""
    cov, is_symmetric = _symmetric(given), _is_symmetric(given, eps)
    scales, size = _scales(cov, eps), min(size_bound(cov.shape[-1]), _LARGEST)
    slack = 16 * size * min(eps, 2.0**-23) + eps
    plain = _Spectrum.of(cov, jnp.ones_like(scales), method)
    miss = abs(_matmul(plain.factor, plain.factor.mT) - cov)

    def rescaled() -> _Spectrum:
        own = _Spectrum.of(cov, scales, method)
        is_near = plain.is_semidefinite(max(slack, _NEARLY))
        is_valid = own.is_semidefinite(jnp.where(is_near, max(slack, _CANCELLATION), slack))
        noisy = jnp.where(_is_rounding_noise(given, plain.values, eps), plain.scales, np.nan)
        choose = functools.partial(jnp.where, is_valid & is_symmetric)
        return jax.tree.map(choose, own, plain._replace(scales=noisy))

    is_close = _each(miss <= math.sqrt(eps) / 2 * scales * scales.mT)
    return _otherwise(is_symmetric & plain.is_semidefinite(slack) & is_close, plain, rescaled)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@standard_promotion()
def _by_spectrum(cov: Array, eps: float, method: Factorization) -> Array:
    spectrum = _spectrum(cov, eps, method)
    return spectrum.turned_back(spectrum.factor, method)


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
        turned = _matmul(_matmul((vectors / scales).mT, _symmetric(tangents[0])), vectors / scales)
        pair = spectrum.factor, _matmul(scales * vectors, turned * weights)
        return spectrum.turned_back(pair[0], method), spectrum.turned_back(pair[1], method)


@jax.jit(static_argnums=(1, 2))
@standard_promotion()
def _factor(cov: Array, eps: float, method: Factorization) -> Array:
    if method == "cholesky":
        return _by_cholesky(cov, eps)
    return _whole_or_nan(_by_spectrum(cov, eps, method))


def _what_is_wrong(cov: np.ndarray) -> str:
    """Say whether a refused matrix is further from symmetric or from semidefinite."""
    cov = cov.astype(float)
    values = np.linalg.eigvalsh(cov / 2 + cov.mT / 2)
    asymmetry = abs(cov - cov.mT).max()
    if asymmetry > -values[0]:
        return (
            f"It differs from its transpose by {asymmetry:.3g}. If it is a factor L, pass L @ L.T. "
            + _TF32
        )
    return (
        f"Its eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}. If it is a difference of "
        "much larger matrices, add to its diagonal or compute it in float64. " + _TF32
    )


def square_root(
    owner: str, name: str, cov: ArrayLike, dtype: DType, method: Factorization
) -> Array:
    """The factor of the user's matrices, of shape (..., n, n), checked."""
    given, working = as_array(name, cov), working_dtype(dtype)
    eps = max(rounding_of(given), float(np.finfo(working).eps))
    cov = FINITE.read(owner, name, given, working)
    if cov.shape[-1] == 0:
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
    if is_traced(factor):
        message += f" Check its transpose and its eigenvalues. {_TF32}"
        return checked(lambda x: x == x, message, factor, result=factor)
    held = within_reach(factor)
    if on_host((held != held).any()):
        is_bad = np.isnan(on_host(held)).any(axis=(-2, -1))
        raise ValueError(f"{message} {_what_is_wrong(on_host(cov)[is_bad][0])}")
    return factor
