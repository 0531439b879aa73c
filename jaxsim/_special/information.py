"""Entropies and divergences, written so that their large terms cancel on paper.

Most come from the *rest* of log Gamma, r(x) = log Gamma(x) - x log x + x, which grows only as
-log(x) / 2. Its derivative is digamma(x) - log x.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import opaque
from .._math.elementary import by_precision, expm1mx, polynomial, stirling_error
from .._math.exact import two_sum
from .._math.quadrature import fold, integral
from .._math.special import log, log1p, log1pmx
from .._types import Array, Numbers
from .records import Chance, Count

#: The Bernoulli numbers B(2), B(4), and so on.
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])


def _shift_and_terms(x: Array) -> tuple[int, np.ndarray]:
    """The asymptotic series holds once a recurrence has raised x by the shift."""
    shift, count = by_precision(x.dtype, (4, 4), (10, 7))
    return shift, _BERNOULLI[:count]


def gamma_rest(x: Array) -> Array:
    stirling = stirling_error(opaque(1 / (x + 1))) + (x + 0.5) * log1p(opaque(1 / x)) - 1
    return (math.log(2 * math.pi) - log(x)) / 2 + stirling


def digamma_rest(x: Array) -> Array:
    shift, terms = _shift_and_terms(x)
    r = opaque(1 / (x + shift))
    series = r * r * polynomial([*terms / np.arange(2, 2 * len(terms) + 1, 2)], r * r)
    return log1p(opaque(shift / x)) - sum(1 / (x + k) for k in range(shift)) - r / 2 - series


def _trigamma_rest(x: Array) -> Array:
    """Return x^2 r''(x), which lies between 1/2 and 1."""
    shift, terms = _shift_and_terms(x)
    r = opaque(1 / (x + shift))
    early = sum((x / (x + k)) ** 2 / (x + k + 1) for k in range(shift))
    return early + (x * r) ** 2 * (0.5 + r * polynomial([*terms], r * r))


def digamma(x: Array) -> Array:
    return log(x) + digamma_rest(x)


def gamma_entropy(a: Array) -> Array:
    return gamma_rest(a) + log(a) + (1 - a) * digamma_rest(a)


def beta_entropy(a: Array, b: Array) -> Array:
    return gamma_entropy(a) + gamma_entropy(b) - gamma_entropy(a + b) - digamma(a + b)


def student_peak(df: Array, size: float) -> Array:
    """Return the log density at 0 of Student's law in `size` dimensions."""
    h, k = df / 2, size / 2
    return (
        gamma_rest(h + k)
        - gamma_rest(h)
        + (h + k) * log1p(k / h)
        - k * math.log(2 * math.pi * math.e)
    )


def student_entropy(df: Array, size: float) -> Array:
    h, k = df / 2, size / 2
    fall = (h + k) * (log1p(k / h) + digamma_rest(h + k) - digamma_rest(h))
    return fall - student_peak(df, size)


def ratio_divergence(excess: Array, ratio: Array) -> Array:
    """Return ratio - 1 - log(ratio), given ratio - 1 too."""
    is_normal = (ratio >= np.finfo(ratio.dtype).tiny) & (ratio < np.inf)
    return jnp.where(is_normal, -log1pmx(excess, ratio), np.inf)


def normal_divergence(shift: Numbers, excess: Array, ratio: Array) -> Array:
    return (shift * shift + excess * excess) / 2 + ratio_divergence(excess, ratio)


def rest_divergence(a: Array, b: Array) -> Array:
    """Return r(b) - r(a) - (b - a) r'(a). Where those cancel, it is an integral of r''."""
    step = b - a

    def bent(s: Array) -> Array:
        x = a + s * step
        return (1 - s) * (step / x) ** 2 * _trigamma_rest(x)

    near = integral(bent, jnp.ones_like(step), by_precision(a.dtype, 4, 10))
    far = gamma_rest(b) - gamma_rest(a) - step * digamma_rest(a)
    return jnp.where(abs(step) < jnp.minimum(a, b) / 2, near, far)


def gamma_divergence(a: Array, b: Array, excess: Array, ratio: Array) -> Array:
    """Between gamma laws of the shapes a and b, whose scales have this ratio."""
    return rest_divergence(a, b) + b * ratio_divergence(((a - b) + a * excess) / b, a / b * ratio)


def share_divergence(a: Array, b: Array, a_total: Array, b_total: Array, gap: Array) -> Array:
    """Return one component's term in a divergence of Dirichlet laws; gap is a_total - b_total."""
    excess = (a - b) / b * (b_total / a_total) - gap / a_total
    return rest_divergence(a, b) + b * ratio_divergence(excess, a / b * (b_total / a_total))


def mass_divergence(p: Array, q: Array, log_ratio: Array) -> Array:
    """Return p log(p / q) - p + q, which is never negative, given log(q / p)."""
    far = jnp.where(log_ratio == -np.inf, np.inf, q - p - p * log_ratio)
    is_absent = ~(log_ratio < np.inf)
    return jnp.where(is_absent, q, jnp.where(abs(log_ratio) < 0.5, p * expm1mx(log_ratio), far))


def coin_entropy(chance: Chance) -> Array:
    p, q, log_p, log_q = chance
    return -jnp.where(log_p == -np.inf, 0, p * log_p) - jnp.where(log_q == -np.inf, 0, q * log_q)


def coin_divergence(own: Chance, other: Chance) -> Array:
    hits = mass_divergence(own.p, other.p, other.log_p - own.log_p)
    return hits + mass_divergence(own.q, other.q, other.log_q - own.log_q)


def bell_sum(term: Callable[[Count], Array], mean: Array, variance: Array) -> Array:
    """Sum a term over the counts of a Poisson or a binomial law.

    Their masses are so smooth that a stride of up to half a standard deviation loses no digit.
    """
    mean, variance = lax.stop_gradient((mean, variance))
    reach = by_precision(mean.dtype, 32, 48)
    stride = jnp.maximum(jnp.sqrt(variance) // 2, 1)

    def add(total: Array, step: Array) -> Array:
        k = Count(*two_sum(jnp.round(mean), step * stride))
        return total + jnp.where(k.x >= 0, term(k), 0)

    return stride * fold(add, np.arange(-reach, reach + 1, dtype=mean.dtype), mean)


def surprise(log_mass: Array, log_other: Array) -> Array:
    """Return -mass * log_other, which is 0 where there is no mass."""
    return jnp.where(log_mass == -np.inf, 0, -jnp.exp(log_mass) * log_other)
