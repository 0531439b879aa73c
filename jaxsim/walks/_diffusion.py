"""Brownian motion, whose variance at time t is 2 diffusivity t in each coordinate."""

import math

import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, as_float, is_traced, shape_of
from .._arguments.checks import checked
from .._arguments.domains import FINITE, NONNEGATIVE, POSITIVE
from .._arguments.dtypes import as_dtype, working_dtype
from .._arguments.failures import fail_unless
from .._arguments.shapes import as_shape, as_size, widened
from .._backend.modes import namespace, standard_promotion
from .._bits import variate
from .._bits.stream import Stream
from .._engine.paths import step_numbers, sums_from_zero
from .._engine.sampler import kernel_sampler
from .._math.elementary import safe_sqrt
from .._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding


def _of_normals(
    z: Array,
    diffusivity: Array,
    drift: Array,
    start: Array,
    times: Array,
    gaps: Array,
    *,
    dim: int | None,
) -> Array:
    if dim is None:
        drift, start = drift[..., 0], start[..., 0]
    elif diffusivity.ndim:
        diffusivity = diffusivity[..., None]
    times, gaps = (x.reshape(-1, *[1] * (z.ndim - 1)) for x in (times, gaps))
    standard = sums_from_zero(z * safe_sqrt(gaps))[1:]
    path = start + drift * times + safe_sqrt(2 * diffusivity) * standard
    return fail_unless(NONNEGATIVE.holds(gaps).all(), path)


@kernel_sampler(
    "brownian",
    inverse=_of_normals,
    diffusivity=NONNEGATIVE,
    drift=FINITE.vector(),
    start=FINITE.vector(),
)
def _brownian(stream: Stream, *parameters: Array, dim: int | None) -> Array:
    coordinates = stream if dim is None else stream.expand(dim)
    steps = step_numbers(len(parameters[-1]), len(coordinates.shape))
    return _of_normals(variate.normal(coordinates.sequence().at(steps)), *parameters, dim=dim)


def brownian(
    key: Array,
    times: ArrayLike,
    shape: ShapeLike = (),
    *,
    diffusivity: ArrayLike = 0.5,
    drift: ArrayLike = 0.0,
    start: ArrayLike = 0.0,
    dim: int | None = None,
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw exact Brownian paths at the given times.

    X(t) is normal with mean start + drift t and variance 2 diffusivity t.

    Args:
        key: a PRNG key.
        times: non-negative and non-decreasing, at any spacing. X(0) is `start`, so begin with 0 to
            have it in the path.
        shape: the shape of the batch of paths.
        diffusivity: non-negative; it broadcasts against `shape`.
        drift, start: finite; they broadcast against `shape`, with `dim` appended if it is given.
        dim: the number of independent coordinates, which is appended to the shape.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(len(times), *shape)`, followed by `dim` if that is given.

    >>> path = walks.brownian(key, [0.0, 0.1, 1.0, 5.0])
    >>> print(path)
    [ 0.    0.31  1.58 -1.69]
    """
    dtype, times = as_dtype(dtype), as_array("times", times)
    if times.ndim != 1:
        raise ValueError(f"times must be a vector, got shape {times.shape}. Pass a list of times.")
    times = as_float("times", times) if is_traced(times) else np.asarray(times, float)
    gaps = namespace(times).diff(times, prepend=times.dtype.type(0))
    message = "times must be finite, non-negative and in order, got a step of {}. Sort them."
    gaps = checked(NONNEGATIVE.holds, message, gaps, result=gaps)
    event = () if dim is None else (as_size("dim", dim, 1),)

    def per_coordinate(name: str, value: Numbers) -> Numbers:
        array = as_array(name, value)
        array = array if event and array.ndim else array[..., None]
        as_shape(event or (1,), **{name: array.shape[-1:]})
        return array

    drift, start = per_coordinate("drift", drift), per_coordinate("start", start)
    shape = widened(
        shape,
        diffusivity=shape_of("diffusivity", diffusivity),
        drift=drift.shape[:-1],
        start=start.shape[:-1],
    )
    shared = [as_float("times", x, working_dtype(dtype)) for x in (times, gaps)]
    return _brownian(
        key,
        diffusivity,
        drift,
        start,
        shape=shape,
        dtype=dtype,
        out_sharding=out_sharding,
        shared=shared,
        leading=times.shape,
        event=event,
        dim=dim and math.prod(event),
    )


def heat_kernel(
    x: ArrayLike, t: ArrayLike, *, diffusivity: ArrayLike = 0.5, start: ArrayLike = 0.0
) -> Array:
    """Return the density of Brownian motion, exp(-(x - start)^2 / 4 k t) / sqrt(4 pi k t).

    Args:
        x: the position.
        t, diffusivity: positive. All four arguments broadcast together.
        start: the position at time 0.

    Returns:
        Floats in the shape of the arguments, broadcast together.

    >>> print(f"{walks.heat_kernel(0.0, t=1.0):.4f}")
    0.3989
    """
    x = as_float("x", x)
    t, k = (
        POSITIVE.read("heat_kernel", *named, x.dtype)
        for named in (("t", t), ("diffusivity", diffusivity))
    )
    start = FINITE.read("heat_kernel", "start", start, x.dtype)
    with standard_promotion():
        spread = jnp.where(POSITIVE.holds(t) & POSITIVE.holds(k), 4 * k * t, np.nan)
        return jnp.exp(-((x - start) ** 2) / spread) / jnp.sqrt(math.pi * spread)


def diffusivity(paths: ArrayLike, dt: ArrayLike) -> Array:
    """Estimate the diffusivity, E[dX^2] / (2 dt), over all steps, paths and coordinates.

    A drift is not removed: it adds drift^2 dt / 2.

    Args:
        paths: time-first, with at least two times.
        dt: the positive time between points: one number, or one for each step.

    Returns:
        A float scalar.

    >>> paths = walks.brownian(key, jnp.arange(101.0), (500,), diffusivity=2.0)
    >>> print(f"{walks.diffusivity(paths, dt=1.0):.1f}")
    2.0
    """
    paths = as_array("paths", paths)
    if not paths.ndim or len(paths) < 2 or not paths.size:
        raise ValueError(
            f"paths must have 2 or more times, got shape {paths.shape}. Put time first."
        )
    paths = paths if jnp.issubdtype(paths.dtype, jnp.signedinteger) else paths * 1.0
    moves = jnp.asarray(as_float("paths", paths[1:] - paths[:-1]))
    dt = POSITIVE.read("diffusivity", "dt", dt, moves.dtype)
    as_shape(len(moves), dt=dt.shape)
    squares = (moves**2).reshape(len(moves), -1).mean(axis=1)
    return jnp.mean(squares / jnp.where(POSITIVE.holds(dt), 2 * dt, np.nan))
