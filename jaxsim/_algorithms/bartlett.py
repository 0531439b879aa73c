"""The Cholesky factor of a Wishart matrix (Bartlett, 1933)."""

import jax.numpy as jnp
import numpy as np

from .._bits import variate
from .._bits.stream import Stream
from .._engine.pairs import in_pairs
from .._types import Array
from .gamma import draw_gamma


def product(a: Array, b: Array) -> Array:
    """a @ b. A library call for each of many tiny matrices would cost more than their sums."""
    if a.shape[-1] > 4:
        return jnp.matmul(a, b, precision="highest")
    return sum(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))  # type: ignore[return-value]


def draw_factor(stream: Stream, df: Array, root: Array) -> Array:
    """root A, where A has normals below its diagonal and roots of chi-squares on it."""
    diagonal, below = stream.split()
    dim = root.shape[-1]
    diagonal = diagonal.expand(dim)
    shapes = (df[..., None] - np.arange(dim, dtype=df.dtype)) / 2
    base, exponent = draw_gamma(diagonal, jnp.broadcast_to(shapes, diagonal.shape))
    chi = jnp.sqrt(2 * base) * jnp.exp(exponent / 2)
    z = in_pairs(below.expand(dim).expand(dim), variate.normal)
    return product(root, jnp.where(np.eye(dim, dtype=bool), chi[..., None], jnp.tril(z)))
