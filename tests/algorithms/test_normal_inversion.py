"""`truncated_normal(method="inversion")` is the quantile of the key's uniform, on any interval."""

import jax
import numpy as np
from scipy import stats

from jaxsim import random
from tests.optional import optional
from tests.support import assert_law, assert_same

mp = optional("mpmath")

INTERVALS = [
    *[(-2, 2), (0, np.inf), (-np.inf, np.inf), (2.9, np.inf), (0.5, 0.55)],  # Ordinary.
    *[(3, 3.1), (5.5, 1e6), (-np.inf, -30), (1000, 1001)],  # Far.
    *[(1e-6, 2e-6), (-0.02, 0.03), (0.5, 0.53), (50, 50.001)],  # Narrow.
]


def test_it_is_the_quantile_to_a_few_roundings(key, precision):
    a, b = np.array(INTERVALS, precision).T
    x = random.truncated_normal(key, a, b, (500, a.size), method="inversion")
    u = np.asarray(random.uniform(key, x.shape), float)
    assert ((a < x) & (x < b)).all()
    for draws, levels, low, high in zip(np.asarray(x).T, u.T, a, b, strict=True):
        with mp.workdps(60):
            low, high = mp.mpf(float(low)), mp.mpf(float(high))
            sign = -1 if low > 0 else 1  # Work in the tail that does not cancel.
            first, mass = mp.ncdf(sign * low), mp.ncdf(sign * high) - mp.ncdf(sign * low)
            for draw, level in zip(draws[levels < 0.99][:25], levels[levels < 0.99], strict=False):
                miss = (mp.ncdf(sign * float(draw)) - first - level * mass) / mp.npdf(float(draw))
                assert abs(miss) < 16 * np.finfo(precision).eps * abs(draws).max(), (low, high)


def test_known_bounds_give_the_values_of_traced_ones(key):
    def draw(a, b):
        return random.truncated_normal(key, a, b, 600, method="inversion")

    assert_same(draw(-2, 1.5), jax.jit(draw)(-2, 1.5))
    assert_law(draw(-2, 1.5), stats.truncnorm(-2, 1.5))
