"""The normal law and its absolute value, by four methods."""

import math
from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.retry import accept, retry
from ..._engine.sampler import KernelSampler, kernel_sampler
from ..._math.elementary import raw_log
from ..._types import Array, DType, ShapeLike, Sharding
from .._modes import JaxMode

NormalMethod: TypeAlias = Literal["box_muller", "inversion", "polar", "rejection"]


def _by_inversion(stream: Stream) -> Array:
    return transforms.normal(variate.bits(stream), stream.dtype)


def _polar_trial(stream: Stream, side: Array) -> Array:
    """Marsaglia's method. The coordinates are never 0, so neither is s."""
    (right, x), (up, y) = (transforms.tail(bits, stream.dtype) for bits in variate.two_bits(stream))
    x, y = jnp.where(right, 2 * x, -2 * x), jnp.where(up, 2 * y, -2 * y)
    s = x * x + y * y
    inside = (s < 1) & (s >= np.finfo(stream.dtype).tiny)
    return accept(inside, jnp.where(side == 0, x, y) * lax.rsqrt(s) * jnp.sqrt(-2 * raw_log(s)))


def _by_polar(stream: Stream) -> Array:
    return retry(_polar_trial, *stream.paired(), min_acceptance=0.75)


def _exponential_trial(stream: Stream) -> Array:
    """An exponential Y, kept with probability exp(-(Y - 1)^2 / 2)."""
    y, threshold = (transforms.exponential(bits, stream.dtype) for bits in variate.two_bits(stream))
    return accept(threshold > (y - 1) ** 2 / 2, y)


def _by_rejection(stream: Stream) -> Array:
    size, sign = stream.split()
    return variate.signed(sign, retry(_exponential_trial, size, min_acceptance=0.75))


_ALGORITHMS = {
    None: variate.normal,
    "box_muller": variate.normal,
    "inversion": _by_inversion,
    "polar": _by_polar,
    "rejection": _by_rejection,
}


def draw_normal(stream: Stream, *, method: str | None = None, form: str = "real") -> Array:
    draw = _ALGORITHMS[method]
    if form == "complex":
        return lax.complex(*(draw(part) * math.sqrt(0.5) for part in stream.split()))
    return jnp.abs(draw(stream)) if form == "half" else draw(stream)


def _family(*, method: str | None, form: str) -> str | None:
    return {"real": "normal", "half": "half_normal"}.get(form)


_direct, _looping = (
    kernel_sampler("normal", traits=Trait.PAIRED, family=_family)(draw_normal),
    kernel_sampler("normal", traits=Trait.LOOPS, family=_family)(draw_normal),
)


def _sampler_for(method: NormalMethod | None) -> KernelSampler:
    as_option("method", method, _ALGORITHMS)
    return _looping if method in ("polar", "rejection") else _direct


def normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    mode: JaxMode = None,
    method: NormalMethod | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the standard normal distribution, out to 9 in size.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        mode: accepted for `jax.random`'s sake; every mode has the full range.
        method: "box_muller", the default; "inversion", which is non-decreasing in its uniform;
            "polar"; or "rejection" from an exponential, at 1.3155 trials a draw.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`. Complex draws have E|Z|^2 = 1.

    >>> heights = 170 + 10 * random.normal(key, (4,))
    >>> print(heights)
    [161.6  163.85 172.33 163.42]
    """
    as_option("mode", mode, JaxMode)
    dtype = as_dtype(dtype, float, "float or complex")
    form = "complex" if dtype.kind == "c" else "real"
    return _sampler_for(method)(
        key, shape=shape, dtype=dtype, out_sharding=out_sharding, method=method, form=form
    )


def half_normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    method: NormalMethod | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the half-normal distribution: |Z| for a standard normal Z.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        method: as for `normal`.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> scales = random.half_normal(key, (4,))
    >>> print(scales)
    [0.84 0.61 0.23 0.66]
    """
    return _sampler_for(method)(
        key,
        shape=shape,
        dtype=as_dtype(dtype),
        out_sharding=out_sharding,
        method=method,
        form="half",
    )
