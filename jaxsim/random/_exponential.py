"""The exponential law, and the laws that are a function of one exponential."""

import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_dtype, as_float, as_option, widened
from .._core.checks import NONNEGATIVE, POSITIVE, Relation
from .._core.elementary import log
from .._core.gradients import no_gradient, scaled_exp
from .._core.law import law
from .._core.retry import accept, iterate, retry
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ..methods._search import draw_index
from ..methods._weights import has_mass

#: A run of falling uniforms is longer than this with probability 1 / 32!, or 4e-36.
_LONGEST_RUN = 32


@law("exponential", paired=True)
def _inversion(stream: Stream) -> Array:
    return stream.exponential()


def _von_neumann_trial(stream: Stream, failed_runs: Array) -> Array:
    """Draw U1, U2, ... up to the first rise, at N, and keep U1 if N is even."""

    def draw(n: ArrayLike) -> Array:
        return stream.branch(n, _LONGEST_RUN).uniforms()[0]

    def extend(n: Array, run: tuple[Array, ...]) -> tuple[Array, ...]:
        previous, _, even = run
        u = draw(n)
        return u, u <= previous, ~even

    first, falling = draw(0), jnp.ones(stream.shape, bool)
    start = (first, falling, ~falling)
    *_, even = iterate(extend, start, lambda run: run[1], _LONGEST_RUN, start=1)
    return accept(even, first + failed_runs.astype(stream.dtype))


@law("exponential", loops=True)
def _von_neumann(stream: Stream) -> Array:
    return retry(_von_neumann_trial, stream, counted=True)


_METHODS = {None: _inversion, "inversion": _inversion, "von_neumann": _von_neumann}


def exponential(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    method: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """The law with density exp(-x) on x > 0, from 2^-65 out to 45. Divide by a rate to scale it.

    Args:
        method: "inversion", the default, or "von_neumann", which takes no logarithm and
            compares 4.30 uniforms a draw.

    >>> round(float(random.exponential(key, (100_000,)).mean()), 1)
    1.0
    """
    return _METHODS[as_option("method", method, _METHODS)](
        key, shape, as_dtype(dtype), out_sharding
    )


@law("weibull_min", paired=True, scale=NONNEGATIVE, concentration=POSITIVE)
def _weibull_min(stream: Stream, scale: Array, concentration: Array) -> Array:
    return scaled_exp(log(stream.exponential()), concentration, scale)


def weibull_min(
    key: Array,
    scale: ArrayLike,
    concentration: ArrayLike,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The Weibull law, with CDF 1 - exp(-(x / scale)^concentration).

    Args:
        scale: non-negative.
        concentration: positive; often called the shape.

    >>> random.weibull_min(key, 2.0, 1.5, (3,)).shape
    (3,)
    """
    shape = widened(shape, scale=np.shape(scale), concentration=np.shape(concentration))
    return _weibull_min(key, shape, as_dtype(dtype), out_sharding, scale, concentration)


@law("rayleigh", paired=True, scale=NONNEGATIVE)
def _rayleigh(stream: Stream, scale: Array) -> Array:
    return scale * jnp.sqrt(2 * stream.exponential())


def rayleigh(
    key: Array,
    scale: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The Rayleigh law, with CDF 1 - exp(-x^2 / (2 scale^2)).

    Args:
        scale: non-negative.

    >>> random.rayleigh(key, [1.0, 2.0]).shape
    (2,)
    """
    return _rayleigh(key, shape, as_dtype(dtype), out_sharding, scale)


@law("pareto", paired=True, b=POSITIVE)
def _pareto(stream: Stream, b: Array) -> Array:
    return scaled_exp(stream.exponential(), b)


def pareto(
    key: Array,
    b: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The Pareto law, with density b / x^(b + 1) on x >= 1.

    Args:
        b: positive. A draw beyond the largest float is infinite.

    >>> bool((random.pareto(key, 3.0, (100,)) >= 1).all())
    True
    """
    return _pareto(key, shape, as_dtype(dtype), out_sharding, b)


@law("gumbel", paired=True)
def _gumbel(stream: Stream) -> Array:
    return standard_gumbel(stream)


def standard_gumbel(stream: Stream) -> Array:
    return -log(stream.exponential())


GUMBEL_MODES = (None, "low", "high", "highest")


def gumbel(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    mode: str | None = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The Gumbel law, with CDF exp(-exp(-x)), from -3.8 out to 45.

    Args:
        mode: accepted for `jax.random`'s sake; every mode has the full range.

    >>> round(float(random.gumbel(key, (100_000,)).mean()), 1)
    0.6
    """
    as_option("mode", mode, GUMBEL_MODES)
    return _gumbel(key, shape, as_dtype(dtype), out_sharding)


_SOME_WEIGHT = Relation(("weights",), has_mass, "weights are all zero. Make one of them positive.")


@law("hyperexponential", _SOME_WEIGHT, weights=NONNEGATIVE.vector(), rates=POSITIVE.vector())
def _hyperexponential(stream: Stream, weights: Array, rates: Array) -> Array:
    picking, waiting = stream.split()
    phase, _ = draw_index(picking, weights)
    rates = rates.reshape((1,) * (phase.ndim + 1 - rates.ndim) + rates.shape)
    return waiting.exponential() / jnp.take_along_axis(rates, phase[..., None], -1)[..., 0]


def hyperexponential(
    key: Array,
    weights: ArrayLike,
    rates: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """An exponential whose rate is rates[i] with probability in proportion to weights[i].

    Args:
        weights: non-negative and not all zero, along the last axis. They have no gradient.
        rates: positive, as many as the weights.

    >>> random.hyperexponential(key, [0.9, 0.1], [1.0, 0.01], (5,)).shape
    (5,)
    """
    weights, rates = as_float("weights", weights), as_float("rates", rates)
    if weights.shape[-1:] != rates.shape[-1:]:
        raise ValueError(
            f"hyperexponential: weights and rates must have the same last axis, got shapes "
            f"{weights.shape} and {rates.shape}. Pass one rate for each weight."
        )
    weights = no_gradient("The weights of a mixture", weights)
    return _hyperexponential(key, shape, as_dtype(dtype), out_sharding, weights, rates)
