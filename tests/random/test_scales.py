"""Huge and tiny numbers keep their digits, and covariances are judged at their own scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import random
from tests.support import assert_law, assert_mean, slow_after

METHODS = pytest.mark.parametrize("method", slow_after(2, ["cholesky", "eigh", "svd"]))


def assert_covariance(key, cov, method):
    sd = np.sqrt(np.diag(cov).astype(float))
    x = np.asarray(random.multivariate_normal(key, 0 * sd, cov, 1 << 15, method=method), float)
    np.testing.assert_allclose(np.cov((x / sd).T), cov / np.outer(sd, sd), atol=0.05)


@METHODS
def test_a_smooth_kernel_in_single_precision(key, method):
    t = np.linspace(0, 2, 60)
    assert_covariance(key, np.exp(-(np.subtract.outer(t, t) ** 2)).astype("f"), method)


@METHODS
def test_variances_of_unlike_size(key, method):
    sd = np.array([1e-3, 1, 1e5])
    assert_covariance(key, (0.4 + 0.6 * np.eye(3)) * np.outer(sd, sd), method)
    with pytest.raises(ValueError, match="positive"):
        random.multivariate_normal(
            key, 0 * sd, [[1, 1.5, 0], [1.5, 1, 0], [0, 0, 1e8]], method=method
        )


def test_a_singular_covariance_keeps_its_own_precision(key, x64):
    v = np.array([0.3, -0.9, 1.7], "f")
    assert_covariance(key, np.outer(v, v), "eigh")


def test_the_gradient_at_a_singular_covariance(key):
    def products(t):
        v = jnp.stack([1.0, t])
        return random.multivariate_normal(
            key, jnp.zeros(2), jnp.outer(v, v), 1 << 14, method="eigh"
        ).prod(1)

    assert_mean(jax.jit(jax.jacfwd(products))(0.0), 1)


def test_no_components(key):
    assert random.multivariate_normal(key, [], np.zeros((0, 0)), 4).shape == (4, 0)


@pytest.mark.parametrize("top", [1e9, 1e30])
def test_later_picks_follow_their_logits_after_a_huge_one(key, top):
    rows = np.tile(np.array([1, top, 0, 2], "f"), (1 << 14, 1))
    first, second = random.categorical(key, rows, shape=(2, len(rows)), replace=False)
    assert (first == 1).all()
    assert_law(second, special.softmax([1, -np.inf, 0, 2]))


def test_double_logits_keep_their_differences(key):
    assert_law(random.categorical(key, 1e10 + np.arange(3.0), shape=1 << 14), np.exp([0, 1, 2]))


def test_rare_failures_of_a_nearly_sure_trial(key):
    traced = jax.jit(lambda p: random.binomial(key, 10**9, p, 1 << 14, int))(1 - 2.0**-22)
    assert_law(10**9 - traced, stats.binom(10**9, 2.0**-22))
    assert_law(10**9 - random.binomial(key, 10**9, 1 - 3e-9, 1 << 14, int), stats.poisson(3))


def test_draws_stay_in_their_support(key):
    assert random.triangular(jax.random.key(37022968), 1.0, 1.0, 1e8) >= 1
    assert_law(random.wald(key, 1e38, 1 << 14), stats.levy())
