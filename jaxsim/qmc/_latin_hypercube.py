"""Latin hypercube designs."""

import jax.numpy as jnp
import numpy as np

from .._algorithms.shuffle import shuffled
from .._arguments.dtypes import as_dtype, working_dtype
from .._arguments.keys import as_key
from .._arguments.shapes import as_size, check_size
from .._bits.stream import threefry_key
from .._engine.keys import split
from .._engine.sampler import unit_uniform
from .._engine.user_functions import compiled
from .._types import Array, DType, Sharding
from ._rounding import stepped


def _points(key: Array, *, n: int, dim: int, dtype: np.dtype) -> Array:
    order, jitter = split(threefry_key(key))
    working = working_dtype(dtype)
    stratum = shuffled(order, n, (dim,)).astype(working)
    x = (stratum + unit_uniform(jitter, shape=(dim, n), dtype=working)) / max(n, 1)
    x = jnp.maximum(x.astype(dtype), jnp.finfo(dtype).tiny)
    for _ in range(3):  # Three roundings may have carried it over an edge.
        place = x.astype(working) * n
        x = stepped(x, place <= stratum, place >= stratum + 1)
    return x.T


def latin_hypercube(
    key: Array, n: int, dim: int, *, dtype: DType = None, out_sharding: Sharding = None
) -> Array:
    """Draw n uniform points, with one in each of n equal strata of every coordinate.

    The coordinates are independent (McKay, Beckman and Conover, 1979), and strictly inside their
    strata after rounding.

    Args:
        key: a PRNG key.
        n: up to 2^22 in float32, so that each stratum holds several floats; 2^31 - 1 in float64.
        dim: the number of coordinates.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(n, dim)` and type `dtype`.

    >>> design = qmc.latin_hypercube(key, 4, 2)
    >>> print(design)
    [[0.27 0.43]
     [0.52 0.8 ]
     [0.23 0.14]
     [0.98 0.7 ]]
    """
    dtype = as_dtype(dtype)
    n = as_size(f"n, in {dtype},", n, 0, min(1 << jnp.finfo(dtype).nmant - 1, 2**31 - 1))
    dim = as_size("dim", dim)
    check_size((n, dim))
    return compiled(_points, out_sharding, (n, dim), as_key(key), n=n, dim=dim, dtype=dtype)
