"""A draw that rounds onto an end of the support comes with the log density of its exact value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy import special

from jaxsim import montecarlo, stats
from tests.support import assert_mean, slow_after

SQUASHED = stats.transform(stats.norm(6.0, 3.0), lambda x: -jnp.tanh(x))


def squashed_log_density(u):
    x = scipy.stats.norm(6, 3).isf(u)
    return scipy.stats.norm(6, 3).logpdf(x) + 2 * np.log(np.cosh(x))


#: Each law with its log density at a level.
PARENTS = {
    "a pole": (stats.powerlaw(0.02), lambda u: np.log(0.02) - 49 * np.log(u)),
    "a saturated function": (SQUASHED, squashed_log_density),
    "a pole at the top": (
        stats.beta(1.0, 0.1, loc=1.0, scale=3.0),
        lambda u: np.log(0.1 / 3) - 9 * np.log1p(-u),
    ),
}


def assert_right_at_the_ends(law, key, right):
    x, log_prob = law.sample_and_log_prob(key, 2000)
    assert_allclose(x, law.sample(key, 2000), 1e-5)
    is_rounded = ((abs(x) < 1e-37) | (x == -1)).reshape(2000, -1).any(axis=1)
    is_end = ~np.isfinite(law.log_prob(x)) | is_rounded
    assert is_end.sum() > 20
    assert_allclose(log_prob[is_end], right[is_end], 1e-4, 1e-3)
    assert np.isfinite(log_prob).all()


@pytest.mark.parametrize("name", slow_after(2, [*PARENTS]))
def test_a_truncation(name, key):
    law, at_level = PARENTS[name]
    low, high = (law.median(), np.inf) if "top" in name else (-np.inf, law.median())
    first, last = np.asarray(law.cdf(jnp.array([low, high])), float)
    u = np.asarray(stats.truncate(stats.uniform(), high=1.0).sample(key, 2000), float)
    right = at_level(first + (last - first) * u) - np.log(last - first)
    assert_right_at_the_ends(stats.truncate(law, low, high), key, right)


@pytest.mark.parametrize("name", slow_after(1, [*PARENTS]))
def test_an_order_statistic(name, key):
    law, at_level = PARENTS[name]
    u = np.asarray(stats.order_statistic(stats.uniform(), 2, 3).sample(key, 2000), float)
    right = at_level(u) + scipy.stats.beta(2, 2).logpdf(u)
    assert_right_at_the_ends(stats.order_statistic(law, 2, 3), key, right)


def test_a_copula(key):
    """One marginal is a mixture with two powers at its pole, and the other a minimum."""
    correlation, shapes = np.array([[1, 0.5], [0.5, 1]]), np.array([0.01, 0.02])
    marginals = [
        stats.mixture([0.5, 0.5], stats.powerlaw(shapes)),
        stats.order_statistic(stats.norm(), 1, 2),
    ]
    z = np.asarray(stats.copula(correlation, [stats.norm()] * 2).sample(key, 2000), float)
    u, v = special.ndtr(z).T
    root = (np.sqrt(1 + 8 * u) - 1) / 2  # x^0.01, from u = (x^0.01 + x^0.02) / 2.
    first = np.log((0.01 * root + 0.02 * root**2) / 2) - 100 * np.log(root)
    second = np.log(2 * np.sqrt(1 - v)) + scipy.stats.norm.logpdf(special.ndtri(np.sqrt(1 - v)))
    joint = scipy.stats.multivariate_normal(cov=correlation).logpdf(z)
    right = first + second + joint - scipy.stats.norm.logpdf(z).sum(axis=1)
    assert_right_at_the_ends(stats.copula(correlation, marginals), key, right)


def powers(theta, is_list=False):
    weights, shapes = jnp.stack([theta[0], 1 - theta[0]]), jnp.stack([theta[1], 0.03])
    laws = [stats.powerlaw(x) for x in shapes] if is_list else stats.powerlaw(shapes)
    return stats.mixture(weights, laws)


def entropy_of_powers(theta):
    """Minus the logarithm of a draw is a mixture of exponentials."""
    y = np.linspace(0, 4000, 400_001)
    density = theta[0] * theta[1] * np.exp(-theta[1] * y) + (1 - theta[0]) * 0.03 * np.exp(
        -0.03 * y
    )
    return -np.trapezoid(density * (np.log(density) + y), y)


THETA = np.array([0.4, 0.01])
SLOPES = [
    (entropy_of_powers(THETA + step) - entropy_of_powers(THETA - step)) / 2e-6
    for step in 1e-6 * np.eye(2)
]


@pytest.mark.parametrize("is_list", slow_after(1, [False, True]))
def test_a_mixture_with_a_pole_gives_its_entropy_and_the_gradient(key, is_list):
    def draw(theta):
        x, log_prob = powers(theta, is_list).sample_and_log_prob(key, 20_000)
        return -log_prob, (x, log_prob)

    slopes, (x, log_prob) = jax.jit(jax.jacfwd(draw, has_aux=True))(jnp.asarray(THETA))
    assert (x == 0).mean() > 0.1
    assert_allclose(x, powers(jnp.asarray(THETA), is_list).sample(key, 20_000), 1e-4)
    assert_mean(-log_prob, entropy_of_powers(THETA))
    for own, right in zip(slopes.T, SLOPES, strict=True):
        assert_mean(own, right)


def test_a_mixture_with_a_pole_in_a_simulation(key):
    def simulate(key, theta):
        return -powers(theta).sample_and_log_prob(key)[1]

    slope = montecarlo.gradient(key, simulate, jnp.asarray(THETA), 20_000)
    assert (abs(slope.value - np.array(SLOPES)) < 4 * slope.stderr).all()


@pytest.mark.parametrize("ndim", [0, 1])
def test_a_mixture_of_one_transform(key, ndim):
    def parent(mean):
        return stats.independent(stats.norm(mean, 2.0), ndim)

    means, weights = np.array([[9.0, 1.0], [-10.0, 12.0]], np.float32), [0.3, 0.7]
    law = stats.mixture(weights, stats.transform(parent(means), lambda x: 2 * jnp.tanh(x)))
    shape = (500, *law.batch_shape)
    y, log_prob = law.sample_and_log_prob(key, shape)
    assert (abs(y) == 2).any()
    assert_allclose(y, law.sample(key, shape), 1e-6)
    x, right = stats.mixture(weights, parent(means)).sample_and_log_prob(key, shape)
    stretch = np.log(2 / np.cosh(np.asarray(x, float)) ** 2)
    assert_allclose(log_prob, right - (stretch.sum(axis=-1) if ndim else stretch), 1e-5, 1e-5)
