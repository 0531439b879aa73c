"""Functions with a limit at c = 0, through which they and their derivatives keep their digits."""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special

from .._math.elementary import by_precision, polynomial
from .._types import Array


def box_cox(c: Array, y: Array) -> Array:
    """Return (exp(c y) - 1) / c."""
    series = [1 / math.factorial(k) for k in range(1, by_precision(y.dtype, 7, 12))]
    return jnp.where(abs(c * y) < 0.1, y * polynomial(series, c * y), jnp.expm1(c * y) / c)


def inverse_box_cox(c: Array, x: Array) -> Array:
    """Return log(1 + c x) / c."""
    series, t = [1 / k for k in range(1, by_precision(x.dtype, 9, 18))], c * x
    far = jnp.where(t < -0.25, jnp.log(jnp.maximum(1 + t, 0)), jnp.log1p(t))
    far = jnp.where(t == np.inf, jnp.log(abs(c)) + jnp.log(abs(x)), far)
    return jnp.where(abs(t) < 0.1, x * polynomial(series, -t), far / c)


def log_gamma_series(h: Array) -> tuple[Array, Array]:
    """Return L(h) / h and (L(2 h) - 2 L(h)) / h^2 for L(h) = log Gamma(1 + h) and |h| < 1/12."""
    orders = np.arange(2.0, 22)
    terms = (-1) ** orders * scipy.special.zeta(orders) / orders
    return polynomial([-np.euler_gamma, *terms], h), polynomial([*terms * (2**orders - 2)], h)
