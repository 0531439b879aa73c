"""The CDF of a normal vector. With one common factor, any box is a single integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxsim import stats
from tests.support import slow_after, temporary_bytes


def covariance(loads):
    return np.where(np.eye(loads.shape[-1]), 1, loads[..., :, None] * loads[..., None, :])


def exact(loads, low, high):
    """Return the log probability, for components loads * Z plus independent noise."""
    z = np.linspace(-50, 50, 10_001)[:, None]
    a, b = ((x - loads * z) / np.sqrt(1 - loads**2) for x in (low, high))
    a, b = np.where(a > -b, -b, a), np.where(a > -b, -a, b)
    top = special.log_ndtr(b)
    logs = (top + np.log(-np.expm1(special.log_ndtr(a) - top))).sum(axis=1) - z[:, 0] ** 2 / 2
    return special.logsumexp(logs) + np.log(0.01 / np.sqrt(2 * np.pi))


def boxes(size, count, most_load, reach):
    rng = np.random.default_rng(size)
    loads = most_load * np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (count, size)))
    high = rng.normal(0.5, 1, (count, size)) * np.geomspace(0.1, reach, count)[:, None]
    low = np.where(rng.random(high.shape) < 0.5, -np.inf, high - rng.uniform(0.3, 4, high.shape))
    return loads, low, np.where(rng.random(high.shape) < 0.1, np.inf, high)


def test_two_dimensions_are_right_up_to_rounding(precision):
    loads, low, high = boxes(2, 40, 0.999, 4)
    found = stats.multivariate_normal(np.zeros(2), covariance(loads)).logcdf(high, low)
    expected = np.array([*map(exact, loads, low, high)])
    # The rounding of a correlation counts over what it lacks of 1.
    condition = (1 + abs(expected)) / (1 - loads.prod(axis=1) ** 2)
    assert (abs(found - expected) <= 16 * np.finfo(precision).eps * condition + 1e-13).all()


@pytest.mark.parametrize("size", slow_after(1, [5, 3, 20, 100]))
def test_more_have_a_small_relative_error_however_far_out(size):
    loads, low, high = boxes(size, 12, 0.9, 5)
    law = stats.multivariate_normal(np.zeros(size), covariance(loads))
    for bottom in (low, None):
        lows = np.full_like(low, -np.inf) if bottom is None else low
        expected = np.array([*map(exact, loads, lows, high)])
        assert_allclose(law.logcdf(high, bottom), expected, 2e-5, 1e-3 if size <= 5 else 1e-2)


@pytest.mark.parametrize("size", [2, 3])
def test_its_gradient_is_that_of_the_integral(size):
    def logcdf(loads, low, high):
        matrix = jnp.where(np.eye(size), 1, loads[:, None] * loads)
        return stats.multivariate_normal(jnp.zeros(size), matrix).logcdf(high, low)

    point = np.array([[0.8, -0.6, 0.0], [-np.inf, -1.0, 0.0], [0.0, np.inf, 2.0]])[:, :size]
    steps = 1e-5 * np.eye(3 * size).reshape(-1, 3, size)
    expected = [(exact(*(point + x)) - exact(*(point - x))) / 2e-5 for x in steps]
    assert_allclose(np.ravel(jax.jit(jax.grad(logcdf, (0, 1, 2)))(*point)), expected, atol=2e-3)


def test_shapes_empty_boxes_and_bad_input():
    law = stats.multivariate_normal([[1.0], [2.0]], [[4.0]])
    x = np.array([1.0, -np.inf, np.inf, np.nan])[:, None, None]
    expected = [[0.5, special.ndtr(-0.5)], [0, 0], [1, 1], [np.nan] * 2]
    assert_allclose(law.cdf(x), expected, 1e-6)
    assert_allclose(jax.vmap(law.cdf)(x), expected, 1e-6)
    assert (law.cdf([0.0], lower_limit=[1.0]) == 0).all()
    assert law.cdf(np.zeros((0, 2, 1))).shape == (0, 2)
    with pytest.raises(ValueError, match="event shape"):
        law.cdf(np.zeros(3))
    with pytest.raises(ValueError, match="at most 100"):
        stats.multivariate_normal(np.zeros(101), np.eye(101)).cdf(np.zeros(101))


def test_a_large_batch_takes_little_memory():
    law = stats.multivariate_normal(np.zeros(10), np.eye(10) + 1)
    assert temporary_bytes(jax.grad(lambda x: law.logcdf(x).sum()), jnp.zeros((10_000, 10))) < 50e6
