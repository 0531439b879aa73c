"""The Wishart law."""

import dataclasses
import functools

from ..._algorithms.bartlett import draw_factor, product
from ..._algorithms.covariance import square_root
from ..._arguments.arrays import as_array
from ..._arguments.domains import ANY, Domain
from ..._arguments.dtypes import as_dtype, precision_of
from ..._arguments.labels import squared_up
from ..._arguments.shapes import as_size
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import KernelSampler, kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


def _wishart(stream: Stream, df: Array, root: Array) -> Array:
    factor = draw_factor(stream, df, root)
    square = product(factor, factor.mT)
    return square / 2 + square.mT / 2


@functools.cache
def _sampler_for(dim: int) -> KernelSampler:
    df = Domain(
        f"finite and above {dim - 1}", lambda x: (x > dim - 1) & (x < float("inf")), dim + 1
    )
    return kernel_sampler(
        "wishart", traits=Trait.LOOPS, df=df, scale=dataclasses.replace(ANY, rank=2)
    )(_wishart)


def wishart(
    key: Array,
    df: ArrayLike,
    scale: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Wishart distribution of symmetric positive matrices, with mean df scale.

    For a whole df, this is the distribution of the sum of x x' over df normal vectors of covariance
    `scale`.

    Args:
        key: a PRNG key.
        df: any real number above dim - 1. Just above, draws are singular to within rounding.
        scale: symmetric and positive definite up to rounding, of shape (..., dim, dim). Its last
            two axes are appended to `shape`.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, dim, dim)` and type `dtype`. They are differentiable in both
        parameters.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> scatter = random.wishart(key, 5.5, [[2.0, 1.0], [1.0, 2.0]])
    >>> print(scatter)
    [[8.44 3.74]
     [3.74 4.72]]
    """
    dtype, scale = as_dtype(dtype), as_array("scale", squared_up("scale", scale))
    event = scale.shape[-2:]
    if len(event) < 2 or event[0] != event[1] or not as_size("The size of scale", event[0]):
        raise ValueError(
            f"wishart: scale must be a square matrix, got shape {scale.shape}. Pass one."
        )
    with precision_of(dtype):
        root = square_root("wishart", "scale", scale, dtype, "cholesky")
    return _sampler_for(event[0])(
        key, df, root, shape=shape, dtype=dtype, out_sharding=out_sharding, event=event
    )
