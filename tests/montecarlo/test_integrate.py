"""Designs, limits of every kind, and integrands that rounding can trip."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsim import montecarlo, random, walks
from tests.support import assert_share, slow_after, temporary_bytes

METHODS = ["sobol", "latin_hypercube", "plain"]
EXACT = (2 * np.expm1(0.5)) ** 6


def smooth(x):
    return jnp.exp(x.sum() / 2)


def assert_covers(estimate, right):
    (low, high), right = estimate.interval(1 - 1e-6), np.asarray(right)
    assert np.all((low - 1e-6 * np.abs(right) <= right) & (right <= high + 1e-6 * np.abs(right)))


@pytest.mark.parametrize("method", slow_after(1, METHODS[:2]))
def test_intervals_cover_as_often_as_they_say(key, method):
    def interval(key):
        return montecarlo.integrate(key, smooth, np.zeros(6), 1, 512, method=method).interval(0.95)

    low, high = jax.jit(jax.vmap(interval))(jax.random.split(key, 3000))
    assert_share((low < EXACT) & (high > EXACT), 0.95)


def test_sobol_points_are_a_hundred_times_as_accurate(key):
    values = jax.vmap(
        lambda key: montecarlo.integrate(key, smooth, np.zeros(6), 1, 1 << 14, method="sobol").value
    )(jax.random.split(key, 100))
    assert np.sqrt(np.mean((values / EXACT - 1) ** 2)) < 3e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_many_blocks_take_the_memory_of_one(key, method):
    def estimate(key, n):
        return montecarlo.integrate(key, smooth, np.zeros(6), 1, n, method=method)

    result = estimate(key, 1_300_000)
    assert_covers(result, EXACT)
    assert 1_300_000 * 8 / 9 <= result.n <= 1_300_000
    assert temporary_bytes(lambda key: estimate(key, 1 << 34), key) < 1 << 23


def test_limits_may_be_infinite_reversed_or_equal(key):
    limits = [
        (-np.inf, np.inf),
        (1, np.inf),
        (np.inf, 0),
        (-np.inf, -1),
        (2, 0),
        (3, 3),
        (np.inf, np.inf),
    ]

    def primitive(x):
        return np.arctan(np.array(x, float))

    def estimate(low, high):
        result = montecarlo.integrate(
            key, lambda x: 1 / (1 + x * x), low, high, 4096, method="sobol"
        )
        return result.value, result

    low, high = np.array(limits, "f").T
    slopes, result = jax.jit(jax.vmap(jax.grad(estimate, (0, 1), has_aux=True)))(low, high)
    assert_covers(result, primitive(high) - primitive(low))
    assert result.stderr.max() < 1e-3
    assert_allclose(slopes, [-1 / (1 + low**2), 1 / (1 + high**2)], atol=1e-3)


def test_volumes_and_limits_beyond_a_float(key):
    tiny = montecarlo.integrate(key, lambda x: 1e35, np.zeros(60), 0.1, 16)
    huge = montecarlo.integrate(key, lambda x: 1e-30, np.zeros(60), 10, 16)
    assert_allclose([tiny.value, huge.value], [1e-25, 1e30], rtol=1e-5)
    late = montecarlo.integrate(key, jnp.cos, 1e7 + 0.2, 1e7 + 1.1, 4096, method="sobol")
    assert_allclose(late.value, np.sin(1e7 + 1.1) - np.sin(1e7 + 0.2), atol=1e-4)


def test_a_rounded_point_may_fall_on_a_hole(key):
    def estimate(a):
        hole = 1000.25  # One in 16,000 points rounds to it.
        return montecarlo.integrate(
            key, lambda x: a * (x - hole) / (x - hole), 1000, 1001, 1 << 17
        ).value

    assert_allclose(jax.value_and_grad(estimate)(3.0), [3, 1], rtol=1e-5)


def test_expectations_of_lists_and_of_paths(key):
    assert_covers(montecarlo.expectation(key, lambda x: [x, x * x], random.normal, 999), [0, 1])
    for n in (9, 2000):  # As many paths as times, too.
        paths = montecarlo.expectation(
            key,
            lambda path: [path[0], 0 * path[-1] + len(path)],
            lambda key, shape: walks.brownian(key, np.arange(9), shape, start=2),
            n,
        )
        assert_allclose(paths.value, [2, 9])
