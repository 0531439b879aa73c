"""The von Mises-Fisher law of directions: an angle from the mean, and a uniform way to turn."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.arrays import shape_of
from ..._arguments.domains import FINITE, NONNEGATIVE, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.shapes import as_size
from ..._backend.workarounds import opaque
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.pairs import in_pairs
from ..._engine.retry import accept, retry
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import by_precision, raw_log, raw_log1pmx
from ..._math.gradients import implicit
from ..._math.quadrature import integral
from ..._math.rows import signed_row_sum
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


def _trial(dim: int, stream: Stream, b: Array) -> Array:
    """tan(angle / 2)^2, by Wood's method (1994): that of a uniform direction, times b.

    The uniform direction's cosine c is drawn as by Ulrich (1984). Both 1 + c and 1 - c are kept
    to full precision, and the log of the acceptance reduces to (dim - 1) (log(1 + v) - v).
    """
    shape, level = stream.split()
    dtype = stream.dtype
    radius, turn = variate.two_bits(shape)
    cos, sin = (transforms.circular(turn, quarters, dtype) for quarters in (0, 1))
    inner = -jnp.expm1(-2 * transforms.exponential(radius, dtype) / (dim - 2)) if dim > 2 else 1
    outer = jnp.exp(-2 * transforms.exponential(radius, dtype) / (dim - 2)) if dim > 2 else 0
    c = opaque(jnp.sqrt(inner) * cos)
    large = 1 + abs(c)
    small = opaque(jnp.maximum((outer + inner * sin * sin) / large, np.finfo(dtype).eps ** 4))
    plus, minus = jnp.where(c > 0, large, small), jnp.where(c > 0, small, large)
    reciprocal = opaque(1 / (minus + b * plus))
    fits = raw_log(variate.uniform(level)) < (dim - 1) * raw_log1pmx(
        (1 - b) * c * reciprocal, (1 + b) * reciprocal
    )
    return accept(fits, b * plus / minus)


def _derivative(dim: int, tangent: Array, kappa: Array) -> tuple[Array]:
    """Return d tan(angle / 2) / d kappa, by quadrature.

    The angle's density is sin^(dim - 2) exp(kappa cos), so its score is cos less its mean.
    """

    def rise(start: Array, step: Array) -> Array:
        """cos(start + step) - cos(start)."""
        return -2 * jnp.sin(start + step / 2) * jnp.sin(step / 2)

    def density(start: Array, step: Array) -> Array:
        """At start + step, over that at start."""
        exponent = kappa * rise(start, step)
        if dim > 2:
            growth = 2 * jnp.cos(start + step / 2) * jnp.sin(step / 2) / jnp.sin(start)
            exponent += (dim - 2) * jnp.log1p(jnp.maximum(growth, -1))
        return jnp.exp(exponent)

    def toward(sign: Array | int, start: Array, power: int, offset: Array | int = 0) -> Array:
        """The integral of (rise + offset)^power, from `start` to where the density is spent."""
        length = jnp.minimum(reach, jnp.where(sign > 0, math.pi - start, start))
        return integral(
            lambda s: (rise(start, sign * s) + offset) ** power * density(start, sign * s), length
        )

    q = jnp.maximum((dim - 2) / 2 + jnp.hypot((dim - 2) / 2, kappa), 1e-20)
    mode = jnp.arctan2(jnp.sqrt((dim - 2) / q), kappa / q)
    reach = by_precision(kappa.dtype, 9, 13) / jnp.sqrt(q + kappa * (kappa / q))
    mean = (toward(1, mode, 1) + toward(-1, mode, 1)) / (toward(1, mode, 0) + toward(-1, mode, 0))
    angle = jnp.clip(2 * jnp.arctan(tangent), 1e-30, math.pi * (1 - np.finfo(kappa.dtype).eps))
    score = rise(mode, angle - mode) - mean
    return (-abs(toward(jnp.where(score < 0, 1, -1), angle, 1, score)) * (1 + tangent**2) / 2,)


def _unit(x: Array) -> Array:
    x = x / abs(x).max(axis=-1, keepdims=True)
    return x / jnp.sqrt((x * x).sum(axis=-1, keepdims=True))


_HAS_DIRECTION = Relation(
    ("mu",),
    lambda mu: (abs(mu) >= jnp.finfo(mu.dtype).tiny).any(axis=-1),
    "mu is zero, and so has no direction. Pass a unit vector, and kappa=0 for the uniform law.",
)


@kernel_sampler(
    "vonmises_fisher",
    traits=Trait.LOOPS,
    relations=[_HAS_DIRECTION],
    mu=FINITE.vector(),
    kappa=NONNEGATIVE,
)
def _vonmises_fisher(stream: Stream, mu: Array, kappa: Array) -> Array:
    tilting, turning = stream.split()
    dim = mu.shape[-1]
    mu = _unit(mu)
    half = (dim - 1) / 4
    b = half / (kappa / 2 + jnp.hypot(kappa / 2, half))
    root = jnp.sqrt(retry(functools.partial(_trial, dim), tilting, b, min_acceptance=0.6))
    tangent = implicit(functools.partial(_derivative, dim), root, kappa)[..., None]

    # Turn at a right angle to the first axis, and reflect that axis onto the line of mu.
    is_first = np.arange(dim) == 0
    z = jnp.where(is_first, 0, in_pairs(turning.expand(dim), variate.normal))
    z *= lax.rsqrt(signed_row_sum(z * z))
    mirror = mu + is_first * jnp.where(mu[..., :1] < 0, -1, 1)
    z -= mirror * (signed_row_sum(mu * z) / abs(mirror[..., :1]))
    return ((1 - tangent**2) * mu + 2 * tangent * z) * (1 / (1 + tangent**2))


def vonmises_fisher(
    key: Array,
    mu: ArrayLike,
    kappa: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the von Mises-Fisher distribution of unit vectors.

    Its density is in proportion to exp(kappa mu . x). Draws are differentiable in both parameters.

    The angle from mu comes from the rejection method of Wood (1994).

    Args:
        key: a PRNG key.
        mu: the mean direction, along the last axis, which is appended to `shape`. It has at least 2
            entries, and is divided by its length.
        kappa: non-negative and finite; 0 gives the uniform distribution on the sphere.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, dim)` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> direction = random.vonmises_fisher(key, [0, 0, 1], 50.0)
    >>> print(direction)
    [ 0.01 -0.09  1.  ]
    """
    event = shape_of("mu", mu)[-1:]
    if not event or as_size("The dimension of mu", event[0]) < 2:
        raise ValueError(
            f"vonmises_fisher: mu must have at least 2 entries along its last axis, got shape "
            f"{shape_of('mu', mu)}. Pass a vector; for an angle, use vonmises."
        )
    return _vonmises_fisher(
        key, mu, kappa, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding, event=event
    )
