"""The log probability that a normal vector with unit variances lies in a box.

Two dimensions are one integral, which a fixed rule takes to rounding. More are taken by Genz's
(1992) method: each component is drawn inside its limits, given the earlier ones, and the
probabilities of those limits multiply. The draws come from Sobol points, and their means are moved
as Botev (2017) moves them, which keeps the relative error small however far out the box is.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
from .._bits.transforms import normal_quantile
from .._math.elementary import normal_mills_ratio
from .._types import Array
from .normal import LOG_PEAK

#: An infinite limit is moved in to here, where its square is finite and no mass is left.
HUGE = 1e15
#: The step and the reach of the tanh-sinh rule, by the bytes of a float.
_RULES = {4: (1 / 12, 2.75), 8: (1 / 40, 3.3)}
_NEWTON_STEPS = 10
#: Below this log level, `normal_quantile` ends, and an asymptotic series takes over.
_LEAST_LOG_LEVEL = -44.0


def _log_cdf(x: Array) -> Array:
    size = jnp.where(x > 0, x, -x)
    log_tail = LOG_PEAK - x * x / 2 + jnp.log(normal_mills_ratio(size))
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


def _tails(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Mirror an interval if it lies mostly above 0.

    Returns:
        Whether it was mirrored, the log CDF at its upper end, and that at its lower end less this.
    """
    is_mirrored = low + high > 0
    top = _log_cdf(jnp.where(is_mirrored, -low, high))
    gap = _log_cdf(jnp.where(is_mirrored, -high, low)) - top
    return is_mirrored, top, jnp.minimum(gap, -(np.finfo(gap.dtype).tiny ** 0.5))


def log_mass(low: Array | None, high: Array) -> Array:
    """Return log P(low < Z <= high). A lower limit of None is cheaper than one of -HUGE."""
    if low is None:
        return _log_cdf(high)
    _, top, gap = _tails(low, high)
    return top + jnp.log(-jnp.expm1(gap))


@jax.custom_jvp
def _quantile(log_level: Array) -> Array:
    is_upper, far = log_level > -math.log(2), jnp.minimum(log_level, _LEAST_LOG_LEVEL)
    mass = jnp.where(is_upper, -jnp.expm1(log_level), jnp.exp(log_level))
    square = -2 * far
    for _ in range(2 if far.dtype == np.float32 else 4):
        square = -2 * far - jnp.log(2 * math.pi * square) - (2 - 5 / square) / square
    near = normal_quantile(is_upper, jnp.clip(mass, 2.0**-66, 0.5))
    return jnp.where(log_level < _LEAST_LOG_LEVEL, -jnp.sqrt(square), near)


@_quantile.defjvp
def _differentiate_quantile(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = _quantile(*primals)
    upper = jnp.exp(jnp.where(x > 0, primals[0] + x * x / 2, 0) - LOG_PEAK)
    return x, tangents[0] * jnp.where(x > 0, upper, normal_mills_ratio(jnp.where(x > 0, 0, -x)))


def _drawn(u: Array, low: Array | None, high: Array) -> tuple[Array, Array]:
    """Return the quantile of u among the standard normals in an interval, and its log mass."""
    if low is None:
        top = _log_cdf(high)
        return _quantile(top + jnp.log(u)), top
    is_mirrored, top, gap = _tails(low, high)
    share = -jnp.expm1(gap)
    x = _quantile(top + jnp.log1p(-jnp.where(is_mirrored, u, 1 - u) * share))
    return jnp.where(is_mirrored, -x, x), top + jnp.log(share)


def _log_sum(logs: Array, weights: Array) -> Array:
    """A weight of 0 may have a derivative, so its term stays, but is kept from overflowing."""
    top = lax.stop_gradient(jnp.where(weights > 0, logs, -np.inf).max())
    return top + jnp.log((weights * jnp.exp(jnp.where(logs - top > 1, 1, logs - top))).sum())


def in_the_plane(low: Array, high: Array, factor: Array) -> Array:
    """Integrate over the first component, in pieces between the bends of the integrand."""
    rho, spread, dtype = factor[1, 0] * jnp.sign(factor[0, 0]), abs(factor[1, 1]), high.dtype
    a, b, r = lax.stop_gradient((low, high, rho))
    peak = jnp.clip(r * jnp.clip(r * jnp.clip(0, a[0], b[0]), a[1], b[1]), a[0], b[0])
    reach = math.sqrt(-2 * math.log(np.finfo(dtype).eps)) + 2
    first = jnp.where(a[0] >= peak - reach, low[0], peak - reach)
    last = jnp.where(b[0] <= peak + reach, high[0], peak + reach)
    bends = jnp.sort(jnp.stack([peak, *(x[1] / jnp.where(r == 0, 1, r) for x in (a, b))]))
    bends = jnp.where(bends <= first, first, jnp.where(bends >= last, last, bends))
    cuts = jnp.concatenate([first[None], bends, last[None]])[:, None]
    step, end = _RULES[dtype.itemsize]
    t = np.arange(-round(end / step), round(end / step) + 1) * step
    nearer = 1 / (1 + np.exp(np.pi * np.sinh(abs(t))))
    shares, lengths = step * np.pi * np.cosh(t) * nearer * (1 - nearer), cuts[1:] - cuts[:-1]
    x = jnp.where(t < 0, cuts[:-1], cuts[1:]) - lengths * (np.sign(t + step / 2) * nearer).astype(
        dtype
    )
    logs = LOG_PEAK - x * x / 2 + log_mass(*((y[1] - rho * x) / spread for y in (low, high)))
    return _log_sum(logs, lengths * shares.astype(dtype))


def _tilts(low: Array, high: Array, steps: Array) -> Array:
    """Return the means at Botev's saddle point, or zeros. Any means leave the result unbiased.

    At that point each component's truncated mean m solves m = mean(limits - (S S' - I) m), where S
    is the factor with ones on its diagonal. Newton's method finds it.
    """
    eye = jnp.eye(len(high), dtype=high.dtype)
    coupling = jnp.matmul(steps + eye, (steps + eye).T, precision="highest") - eye

    def means(shift: Array) -> Array:
        return jax.grad(lambda x: log_mass(low - x, high - x).sum())(shift)

    def newton(_: Array, m: Array) -> Array:
        found, slopes = jax.jvp(means, [(coupling * m).sum(axis=1)], [jnp.ones_like(m)])
        jacobian = eye + jnp.clip(-slopes, 0, 0.9999)[:, None] * coupling
        return m + jnp.linalg.solve(jacobian, found - m)

    start = varying_like(jnp.zeros_like(high), low, steps)
    tilts = (steps.T * lax.fori_loop(0, _NEWTON_STEPS, newton, start)).sum(axis=1)
    return jnp.where(jnp.isfinite(tilts).all(), tilts, 0)


def by_points(low: Array | None, high: Array, factor: Array, points: Array) -> Array:
    """Return the mean over some uniforms, which have a row for each component but the last."""
    bottom = jnp.full_like(high, -HUGE) if low is None else low
    order = jnp.argsort(lax.stop_gradient(log_mass(low, high)))  # The tightest limits come first.
    factor = jnp.linalg.qr(factor[order].T, mode="reduced")[1].T
    factor *= jnp.sign(jnp.diagonal(factor))
    scales = jnp.diagonal(factor)
    steps, bottom, high = jnp.tril(factor / scales[:, None], -1), bottom[order], high[order]
    bottom, high = (jnp.where(abs(x) < HUGE, x / scales, x) for x in (bottom, high))
    tilts = _tilts(*lax.stop_gradient((bottom, high, steps)))

    def limits(a: Array, b: Array, shift: Array) -> tuple[Array | None, Array]:
        return None if low is None else a - shift, b - shift

    def step(now: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (shifts, logs), (i, u, column, a, b, tilt) = now, row
        x, log = _drawn(u, *limits(a, b, shifts[i] + tilt))
        return (shifts + column[:, None] * (x + tilt), logs + log - tilt * (x + tilt / 2)), None

    zeros = jnp.zeros((len(high), points.shape[1]), high.dtype)
    rows = [x[:-1] for x in (steps.T, bottom, high, tilts)]
    first = varying_like((zeros, zeros[0]), rows)
    (shifts, logs), _ = lax.scan(step, first, (jnp.arange(len(points)), points, *rows))
    logs += log_mass(*limits(bottom[-1], high[-1], shifts[-1]))
    return _log_sum(logs, jnp.full_like(logs, 1 / len(logs)))
