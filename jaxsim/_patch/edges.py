"""JAX's answers at the edges of a parameter's range, where `jaxsim.random` gives a failure value.

Each function has the signature of its namesake in `jax.random`, and gets traced parameters. Within
the range it gives the values of `jaxsim.random`. A sampler with no function here gives NaN outside.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import random
from .._arguments.domains import GAMMA_SHAPE, NONNEGATIVE
from .._arguments.dtypes import as_dtype, is_kind, jax_float, working_dtype
from .._arguments.failures import has_failure_value
from .._arguments.shapes import as_shape
from .._backend.modes import size_bound
from .._engine.loops import any_in_batch
from .._types import Array, DType, Numbers, Shape

_FEW_OUTCOMES = 32


def _as_floats(*values: Array) -> list[Array]:
    return [x if is_kind(x.dtype, "float") else x.astype(as_dtype(None)) for x in values]


def _largest(dtype: Any) -> Any:
    return np.array(np.inf if is_kind(dtype, "float") else jnp.iinfo(dtype).max, dtype)


def uniform(key: Array, minval: Numbers = 0.0, maxval: Numbers = 1.0, **options: Any) -> Array:
    """Reversed bounds give minval, and an infinite bound gives what JAX's arithmetic does."""
    x = random.uniform(key, minval=minval, maxval=maxval, **options)
    low, high = (jnp.asarray(bound).astype(x.dtype) for bound in (minval, maxval))
    return jnp.where(jnp.isnan(x), jnp.maximum(low, (high - low) / 2 + low), x)


def randint(key: Array, minval: Array, maxval: Array, dtype: DType = None, **options: Any) -> Array:
    """Bounds are rounded towards 0 and clipped to the dtype. An empty range gives minval."""
    wanted = jnp.iinfo(as_dtype(dtype, int, "integer"))

    def clipped(x: Array, largest: int) -> Array:
        x = x if is_kind(x.dtype, "integer") else x.astype(int)
        own = jnp.iinfo(x.dtype)
        return jnp.clip(x, *np.array([max(wanted.min, own.min), min(largest, own.max)], x.dtype))

    minval, maxval = clipped(minval, wanted.max), clipped(maxval, wanted.max + 1)
    return random.randint(key, minval=minval, maxval=maxval, dtype=dtype, **options)


_inverted_normal = functools.partial(random.truncated_normal, method="inversion")


def truncated_normal(key: Array, lower: Array, upper: Array, **options: Any) -> Array:
    """An empty interval gives the float just below `upper`."""
    x = _inverted_normal(key, lower, upper, **options)
    low, high = (lax.stop_gradient(bound).astype(x.dtype) for bound in (lower, upper))
    return jnp.where(low >= high, jnp.nextafter(high, jnp.full_like(high, -np.inf)), x)


def triangular(key: Array, left: Array, mode: Array, right: Array, **options: Any) -> Array:
    """A range of no width gives its one point, and a mode outside the range is moved to its end."""
    inside = jnp.where(mode < left, left, jnp.where(mode > right, right, mode))
    x = random.triangular(key, left, inside, right, **options)
    x = jnp.where(left == right, right.astype(x.dtype), x)
    x = jnp.where((left == -np.inf) | (right == -np.inf), -np.inf, x)
    return jnp.where(jnp.isinf(mode), mode.astype(x.dtype), x)


def categorical(key: Array, logits: Array, axis: int = -1, **options: Any) -> Array:
    """A row with a NaN or with no finite logit gives its argmax."""
    index = random.categorical(key, logits, axis, **options)
    if size_bound(logits.shape[axis]) <= _FEW_OUTCOMES:  # Selections fuse with the draw.
        answer: Numbers = 0
        for i, logit in reversed([*enumerate(jnp.unstack(logits, axis=axis))]):
            answer = jnp.where(logit < np.inf, answer, i)
        return jnp.where(index < 0, answer, index)
    return _where_failed(index, lambda: jnp.argmax(logits, axis))


def _where_failed(index: Array, answer: Callable[[], Array]) -> Array:
    """Replace each -1 by the answer, which a CPU computes only if there is one."""

    def mended() -> Array:
        return jnp.where(index < 0, answer().astype(index.dtype), index)

    def if_needed() -> Array:
        return lax.cond(any_in_batch(index < 0), mended, lambda: index)

    return lax.platform_dependent(cpu=if_needed, default=mended)


def choice(
    key: Array, a: Any, p: Array | None = None, shape: Shape = (), axis: int = 0, **options: Any
) -> Array:
    """The first weight that is infinite or NaN always wins. If all are 0, the first item does."""
    if p is None:
        return random.choice(key, a, shape, axis=axis, **options)
    count = a.shape[axis] if np.ndim(a) else a
    index = random.choice(key, count, shape, p=jnp.maximum(p, 0), **options)
    index = _where_failed(index, lambda: jnp.argmax(~(p < np.inf)))
    return jnp.take(a, index, axis, mode="clip") if np.ndim(a) else index


def poisson(key: Array, lam: Array, **options: Any) -> Array:
    """A count too large for the dtype saturates, unless the rate is infinite."""
    count = random.poisson(key, lam, **options)
    return jnp.where(
        has_failure_value(count) & (lam > 0) & (lam < np.inf), _largest(count.dtype), count
    )


def geometric(key: Array, p: Array, **options: Any) -> Array:
    """A count too large for the dtype saturates, and a finite p outside [0, 1] gives 0."""
    count = random.geometric(key, p, **options)
    answer = jnp.where(
        (p >= 0) & (p <= 1), _largest(count.dtype), (p == -np.inf).astype(count.dtype)
    )
    return jnp.where(has_failure_value(count), answer, count)


def binomial(key: Array, n: Array, p: Array, **options: Any) -> Array:
    """A fractional n is rounded down, and an infinite one gives infinity."""
    if not is_kind(n.dtype, "float"):
        return random.binomial(key, n, p, **options)
    count = random.binomial(key, jnp.floor(n), p, **options)
    return jnp.where((n == np.inf) & (p >= 0) & (p <= 1), _largest(count.dtype), count)


def multinomial(
    key: Array,
    n: Array,
    p: Array,
    shape: Shape | None = None,
    categories_in_shape: bool = False,
    **options: Any,
) -> Array:
    """A row of p that is all 0 gives zeros, and a negative entry counts as 0."""
    if shape is not None and categories_in_shape:
        p, shape = jnp.broadcast_to(p, shape), None
    n, p = jnp.floor(n) if is_kind(n.dtype, "float") else n, jnp.maximum(p, 0)
    counts = random.multinomial(key, n, p, shape=shape, **options)
    return jnp.where((p == 0).all(axis=-1, keepdims=True), 0, counts)


def dirichlet(key: Array, alpha: Array, **options: Any) -> Array:
    """A bad row is NaN, and adds nothing to a gradient."""
    (alpha,) = _as_floats(alpha)
    is_valid = NONNEGATIVE.holds(alpha).all(-1) & GAMMA_SHAPE.holds(alpha).any(-1)
    x = random.dirichlet(key, jnp.where(is_valid[..., None], alpha, 1), **options)
    return jnp.where(is_valid[..., None], x, np.nan)


def _size(x: Array) -> Array:
    """Return |x|, with the derivative 1 at 0."""
    return jnp.where(x < 0, -x, x)


def rayleigh(key: Array, scale: Array, **options: Any) -> Array:
    """The draws are linear in the scale, as JAX's are, so a negative one mirrors them."""
    dtype = as_dtype(options.get("dtype"))
    options |= {
        "dtype": working_dtype(dtype),
        "shape": as_shape(options.get("shape"), scale=np.shape(scale)),
    }
    unit = random.rayleigh(key, 1.0, **options)
    return (lax.broadcast_to_rank(jnp.asarray(scale, unit.dtype), unit.ndim) * unit).astype(dtype)


def lognormal(key: Array, sigma: Numbers = 1.0, **options: Any) -> Array:
    """The sign of sigma does not matter, and an infinite one gives 0 or infinity."""
    return random.lognormal(key, _exponent(_size(jnp.asarray(sigma))), **options)


def double_sided_maxwell(key: Array, loc: Array, scale: Array, **options: Any) -> Array:
    """The sign of the scale does not matter."""
    finite = [jnp.where(jnp.isinf(x), y, x) for x, y in ((loc, 0), (_size(scale), 1))]
    x = random.double_sided_maxwell(key, finite[0], finite[1], **options)
    x = jnp.where(jnp.isinf(scale), jnp.where(x < finite[0], -np.inf, np.inf), x)
    return _unless_infinite(loc, x).astype(jnp.result_type(x, loc, scale))


def _unless_infinite(parameter: Array, x: Array) -> Array:
    """Return the draws, or the parameter itself where that is infinite."""
    return jnp.where(jnp.isinf(parameter), lax.stop_gradient(parameter).astype(x.dtype), x)


def gamma(key: Array, a: Array, **options: Any) -> Array:
    """An infinite shape gives itself."""
    return _unless_infinite(a, random.gamma(key, a, **options))


def loggamma(key: Array, a: Array, **options: Any) -> Array:
    return _unless_infinite(jnp.maximum(a, 0), random.loggamma(key, a, **options))


def chisquare(key: Array, df: Array, **options: Any) -> Array:
    return _unless_infinite(jnp.maximum(df, 0), random.chisquare(key, df, **options))


def _exponent(p: Array) -> Array:
    """Replace an infinite exponent by one so large that it gives the limit."""
    return jnp.where(jnp.isinf(p), 1e18, _as_floats(p)[0].astype(jax_float(p.dtype)))


def generalized_normal(key: Array, p: Array, **options: Any) -> Array:
    """An exponent of 0 gives an infinity of either sign."""
    x = random.generalized_normal(key, jnp.where(p == 0, 1, _exponent(p)), **options)
    x = jnp.where(p == 0, jnp.where(x < 0, -np.inf, np.inf), x)
    return x.astype(jnp.result_type(x, p))


def ball(key: Array, p: Array | None = None, **options: Any) -> Array:
    x = random.ball(key, p=2 if p is None else _exponent(p), **options)
    return x if p is None else x.astype(jnp.result_type(x, p))


def _finite_size(x: Array) -> Array:
    (x,) = _as_floats(x)
    return jnp.clip(_size(x), jnp.finfo(x.dtype).tiny, jnp.finfo(x.dtype).max)


def pareto(key: Array, b: Array, **options: Any) -> Array:
    """The draws are exp(E / b) for any b, as in JAX."""
    x = random.pareto(key, _finite_size(b), **options)
    return jnp.where(b < 0, 1 / x, x)


def weibull_min(key: Array, scale: Array, concentration: Array, **options: Any) -> Array:
    """The draws are scale E^(1 / concentration) for any parameters, as in JAX."""
    ones = jnp.ones(scale.shape)
    x = random.weibull_min(key, ones, _finite_size(concentration), **options)
    is_mirrored = concentration < 0
    return (
        jnp.where(is_mirrored, 1 / jnp.where(is_mirrored, x, 1), x).astype(
            jnp.result_type(x, concentration)
        )
        * scale
    )


ADAPTERS: dict[str, Callable[..., Array]] = {
    function.__name__: function
    for function in (
        *(binomial, categorical, choice, dirichlet, double_sided_maxwell, geometric, lognormal),
        *(multinomial, pareto, poisson, randint, rayleigh, triangular, truncated_normal, uniform),
        *(ball, chisquare, gamma, generalized_normal, loggamma, weibull_min),
    )
}
#: For bounds that are Python numbers. Bad ones raise, and then go to the functions above.
BY_NUMBERS: dict[str, Callable[..., Array]] = {
    "randint": random.randint,
    "truncated_normal": _inverted_normal,
    "uniform": random.uniform,
}
