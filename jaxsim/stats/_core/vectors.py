"""What the families with a vector or a matrix among their parameters share."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms.covariance import square_root
from ..._arguments.arrays import as_array, is_traced, within_reach
from ..._arguments.checks import checked
from ..._arguments.domains import FINITE
from ..._arguments.dtypes import as_dtype, is_kind, jax_float
from ..._arguments.failures import fail_unless
from ..._arguments.labels import aligned, labels_of, squared_up
from ..._backend.modes import standard_promotion
from ..._backend.workarounds import with_stored_gradient
from ..._distribution import calls
from ..._engine import keyless
from ..._types import Array, ArrayLike, Numbers, PyTree, Shape

#: XLA's product of matrices with so few terms is slow, so they are written out.
_SHORT = 4
#: A variance, given the earlier components, must be so many roundings of the variance itself.
_LEAST_ROUNDINGS = 4


def float_type(*values: ArrayLike) -> np.dtype:
    """Return the widest float type among the arguments, and at least float32."""
    kinds: list[Any] = [getattr(x, "dtype", None) for x in values]
    given = [jax_float(x) for x in kinds if isinstance(x, np.dtype) and is_kind(x, "float")]
    return max(given, key=lambda dtype: dtype.itemsize, default=as_dtype(None))


def logs_if_tiny(name: str, weights: ArrayLike) -> np.ndarray | None:
    """Return the logarithms of valid host weights, if the share of one would underflow."""
    given = as_array(name, weights)
    if isinstance(given, jax.Array) or given.dtype != np.float64 or not (given.ndim and given.size):
        return None
    with np.errstate(all="ignore"):
        logs = np.log(given) - np.log(given.max(axis=-1, keepdims=True))
    is_tiny = (logs > -np.inf) & (logs < np.log(np.finfo(as_dtype(None)).tiny) + 8)
    return logs if is_tiny.any() and not np.isnan(logs).any() else None


def elementwise(function: Callable[..., Array], *arrays: Numbers) -> Array:
    """Apply a formula as a family's are, so that a NaN which it does not select does no harm."""
    dtype = jnp.result_type(*arrays)
    given = [jnp.asarray(x, dtype) for x in arrays]
    return keyless.evaluate(function, given, has_loops=False, results=1)


def with_stored_gradients(tree: PyTree) -> PyTree:
    def stored(x: Any) -> Any:
        is_float = isinstance(x, jax.core.Tracer) and is_kind(x.dtype, "float") and x.ndim
        return with_stored_gradient(x) if is_float else x

    return jax.tree.map(stored, tree)


def require_event(owner: str, x: Array, event: Shape) -> None:
    if x.shape[x.ndim - len(event) :] != event:
        raise ValueError(
            f"{owner}: x must end in the event shape {event}, got shape {x.shape}. Put the "
            "components along the last axis."
        )


def _is_factor(x: Numbers) -> Numbers:
    size = x.shape[-1]
    is_above = np.triu(np.ones((size, size), bool), 1)
    return FINITE.holds(x) & ~(is_above & (x != 0)) & ~(np.eye(size, dtype=bool) & (x == 0))


@jax.jit
@standard_promotion()
def _flaw(matrix: Array) -> Array:
    """Return NaN for a matrix that rounding leaves no determinant or inverse, and else 0."""
    matrix = lax.stop_gradient(matrix)
    factor = lax.linalg.cholesky(matrix / 2 + matrix.mT / 2, symmetrize_input=False)
    least = _LEAST_ROUNDINGS * np.finfo(matrix.dtype).eps * diagonal(matrix)
    is_resolved = (diagonal(factor) ** 2 > least).all(axis=-1)
    return jnp.where(is_resolved, jnp.zeros((), matrix.dtype), np.nan)


def read_centre_and_factor(
    owner: str, names: Sequence[str], centre: Any, matrix: Any, factor: Any
) -> tuple[Numbers, Numbers, Numbers]:
    """Return a vector, the lower triangular factor of a matrix, and the flaw of that matrix.

    Either the matrix or its factor is given.

    `names` are those of the vector and the matrix.
    """
    if (matrix is None) == (factor is None):
        raise TypeError(f"{owner}: pass either {names[1]} or scale_tril.")
    name, given = (names[1], matrix) if factor is None else ("scale_tril", factor)
    dtype = float_type(centre, given)
    if factor is None and getattr(centre, "ndim", 0) == 1:
        given = aligned(name, given, labels_of(centre))
    vector = as_array(names[0], centre)
    square = as_array(name, squared_up(name, given))
    if not vector.ndim or not vector.shape[-1] or square.shape[-2:] != vector.shape[-1:] * 2:
        raise ValueError(
            f"{owner}: {names[0]} and {name} must have shapes (..., n) and (..., n, n), got "
            f"{vector.shape} and {square.shape}. Pass a vector and a square matrix."
        )
    vector = FINITE.read(owner, names[0], vector, dtype)
    if factor is None:
        factor = square_root(owner, name, square, dtype, "cholesky")
        square = FINITE.read(owner, name, square, dtype)
        now = contextlib.nullcontext() if is_traced(square) else calls.now()
        with now, calls.host_arrays_allowed(), jax.debug_nans(False):
            return vector, factor, _flaw(square)
    square = FINITE.read(owner, name, square, dtype)
    message = (
        f"{owner}: scale_tril must be lower triangular with no 0 on its diagonal, but it has the "
        f"entry {{}} where it must not. Pass jnp.tril of it, or pass {names[1]}."
    )
    factor = with_stored_gradients(checked(_is_factor, message, square, result=square))
    return vector, factor, np.zeros(factor.shape[:-2], dtype)


def diagonal(factor: Array) -> Array:
    """A strided slice, whose gradient is far cheaper than that of a gather."""
    size = factor.shape[-1]
    flat = factor.reshape(*factor.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, None, size + 1, flat.ndim - 1)


def log_determinant(factor: Array) -> Array:
    """Return log |det factor|, or NaN if a traced factor is not lower triangular and regular."""
    size, log = factor.shape[-1], jnp.log(abs(diagonal(factor))).sum(axis=-1)
    # A sum of floats is far quicker than a test of flags. An infinite entry makes it NaN.
    above = np.triu(np.ones((size, size), factor.dtype), 1).ravel()
    stray = (abs(lax.stop_gradient(factor)).reshape(*log.shape, size * size) * above).sum(axis=-1)
    return fail_unless((stray == 0) & (log > -np.inf), log)


def coloured(factor: Array, z: Array) -> Array:
    """Return factor @ z for vectors z."""
    if factor.shape[-1] <= _SHORT or factor.shape[:-2] == z.shape[:-1]:
        return (factor * z[..., None, :]).sum(axis=-1)
    return jnp.einsum("...ij,...j->...i", factor, z, precision="highest")


def whitened(factor: Array, x: Array) -> Array:
    """Solve factor @ z = x for vectors x. Those that share a factor are solved together."""
    batch = jnp.broadcast_shapes(factor.shape[:-2], x.shape[:-1])
    own, size = batch[len(batch) - (factor.ndim - 2) :], x.shape[-1]
    rows = jnp.broadcast_to(x, (*batch, size))
    columns = jnp.moveaxis(lax.collapse(rows, 0, len(batch) - len(own)), 0, -1)
    factor = jnp.broadcast_to(factor, (*own, size, size)).astype(jnp.result_type(factor, x))
    z = lax.linalg.triangular_solve(
        factor, columns.astype(factor.dtype), left_side=True, lower=True
    )
    return jnp.moveaxis(z, -1, 0).reshape(*batch, size)


def outer_square(factor: Array) -> Array:
    return jnp.matmul(factor, factor.mT, precision="highest")


def sum_of_others(shares: Array) -> Array:
    """Return 1 - shares. For one near 1, the sum of the others has more digits."""
    is_large = shares > 0.75
    return jnp.where(
        is_large, jnp.where(is_large, 0, shares).sum(axis=-1, keepdims=True), 1 - shares
    )


def share_covariance(shares: Array) -> Array:
    """Return the covariance of a one-hot vector with these probabilities."""
    is_own = np.eye(shares.shape[-1], dtype=bool)
    return shares[..., None] * jnp.where(
        is_own, sum_of_others(shares)[..., None], -shares[..., None, :]
    )


def is_known_equal(x: Numbers, y: Numbers) -> bool:
    """Whether two parameters are surely equal: one and the same, or concrete and equal."""
    if x is y or is_traced(x) or is_traced(y):
        return x is y
    return bool(np.all(within_reach(x) == within_reach(y)))
