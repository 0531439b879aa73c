"""Mixtures of exponential laws."""

import jax.numpy as jnp

from ..._algorithms.one_off import draw_index
from ..._algorithms.weights import has_mass
from ..._arguments.arrays import as_array, as_float, clamp_rounding_negatives
from ..._arguments.domains import POSITIVE, WEIGHT_VECTOR, Relation
from ..._arguments.dtypes import as_dtype, precision_of
from ..._arguments.labels import aligned, labels_of
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.sampler import kernel_sampler
from ..._math.gradients import no_gradient
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_SOME_WEIGHT = Relation(("weights",), has_mass, "weights are all zero. Make one of them positive.")


@kernel_sampler(
    "hyperexponential", relations=[_SOME_WEIGHT], weights=WEIGHT_VECTOR, rates=POSITIVE.vector()
)
def _hyperexponential(stream: Stream, weights: Array, rates: Array) -> Array:
    picking, waiting = stream.split()
    phase, _ = draw_index(picking, weights)
    rates = rates.reshape((1,) * (phase.ndim + 1 - rates.ndim) + rates.shape)
    return variate.exponential(waiting) / jnp.take_along_axis(rates, phase[..., None], -1)[..., 0]


def hyperexponential(
    key: Array,
    weights: ArrayLike,
    rates: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the hyperexponential distribution, a mixture of exponentials.

    The rate is rates[i] with probability in proportion to weights[i].

    Args:
        key: a PRNG key.
        weights: non-negative and not all zero, along the last axis. They have no gradient.
        rates: positive, as many as the weights.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> service_times = random.hyperexponential(key, [0.9, 0.1], [1.0, 0.1], (4,))
    >>> print(service_times)
    [1.04 1.01 1.56 0.3 ]
    """
    dtype = as_dtype(dtype)
    with precision_of(dtype):
        rates = as_float("rates", aligned("rates", rates, labels_of(weights)))
        weights = as_float("weights", clamp_rounding_negatives(as_array("weights", weights)))
        weights = no_gradient("The weights of a mixture", weights)
    if weights.shape[-1:] != rates.shape[-1:]:
        raise ValueError(
            f"hyperexponential: weights and rates must have the same last axis, got shapes "
            f"{weights.shape} and {rates.shape}. Pass one rate for each weight."
        )
    return _hyperexponential(
        key, weights, rates, shape=shape, dtype=dtype, out_sharding=out_sharding
    )
