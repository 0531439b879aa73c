"""The Dirichlet law."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from ..._algorithms.gamma import Gamma, draw_gamma
from ..._arguments.checks import checked
from ..._arguments.domains import GAMMA_SHAPE, GAMMA_SHAPE_OR_ZERO
from ..._arguments.dtypes import as_dtype, working_dtype
from ..._arguments.shapes import as_shape
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_parts = kernel_sampler("dirichlet", traits=Trait.LOOPS, alpha=GAMMA_SHAPE_OR_ZERO)(draw_gamma)


@functools.partial(jax.jit, static_argnums=1)
def _normalised(parts: Gamma, dtype: DType) -> Array:
    base, exponent = (lax.stop_gradient(x.max(axis=-1, keepdims=True)) for x in parts)
    shares = parts.base / base * jnp.exp(parts.exponent - exponent)
    shares /= shares.sum(axis=-1, keepdims=True)
    excess = lax.stop_gradient(jnp.maximum(shares - 1, 0))  # A GPU's x / x can be above 1.
    return (shares - excess).astype(dtype)


def dirichlet(
    key: Array,
    alpha: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Dirichlet distribution of vectors that sum to 1.

    Its density is in proportion to the product of x[i]^(alpha[i] - 1).

    Args:
        key: a PRNG key.
        alpha: non-negative and not all 0, along the last axis, which is appended to `shape`.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, len(alpha))` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> shares = random.dirichlet(key, [1.0, 2.0, 3.0])
    >>> print(shares)
    [0.06 0.1  0.83]
    """
    dtype = as_dtype(dtype)
    alpha = GAMMA_SHAPE_OR_ZERO.vector().read("dirichlet", "alpha", alpha, working_dtype(dtype))
    message = f"dirichlet: some alpha must be {GAMMA_SHAPE.text}. Raise one of them."
    alpha = checked(
        lambda alpha: GAMMA_SHAPE.holds(alpha).any(axis=-1), message, alpha, result=alpha
    )
    shape = as_shape(shape, alpha=alpha.shape[:-1]) + alpha.shape[-1:]
    return _normalised(
        _parts(key, alpha, shape=shape, dtype=dtype, out_sharding=out_sharding, cast=False), dtype
    )
