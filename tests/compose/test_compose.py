from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import stats

from jaxsim import compose, methods, random
from tests.support import MANY, assert_law, assert_mean, assert_share, slow_after, temporary_bytes


def normal_isf(v):
    return -ndtri(v)


@pytest.mark.parametrize("n", slow_after(1, [10**12, 10**6, 10]))
def test_order_statistics_at_any_n(key, n):
    largest = compose.maximum(key, ndtri, n, MANY // 4, isf=normal_isf)
    assert_law(largest, lambda x: np.exp(n * stats.norm.logcdf(x)))
    assert_law(
        compose.minimum(key, ndtri, n, MANY // 4), lambda x: -np.expm1(n * stats.norm.logsf(x))
    )
    third_largest = compose.order_statistic(key, ndtri, n - 2, n, MANY // 4, isf=normal_isf)
    assert_law(third_largest, lambda x: stats.beta.sf(stats.norm.sf(x), 3, n - 2))
    assert n < 10**12 or abs(np.median(largest) - 7.0854) < 2e-3


def test_a_level_that_rounds_to_one_is_refused_where_it_matters(key):
    with pytest.raises(ValueError, match="isf="):
        compose.maximum(key, ndtri, 10**12)
    assert np.isnan(jax.jit(lambda n: compose.maximum(key, ndtri, n))(1e12))
    np.testing.assert_allclose(compose.maximum(key, lambda u: u, 10**12), 1, rtol=1e-6)
    for k in (0, 11, 2.5):
        with pytest.raises(ValueError, match="k must be"):
            compose.order_statistic(key, ndtri, k, 10)


def test_truncated_tails_atoms_and_refusals(key):
    assert_law(
        compose.truncated(key, ndtr, ndtri, -np.inf, -5.5, MANY), stats.truncnorm(-np.inf, -5.5)
    )
    table = methods.guide_table([1, 1, 2, 4])
    x = compose.truncated(key, lambda x: 2.0 ** (jnp.floor(x) - 3), table.quantile, 0, 2, MANY)
    assert_law(x, [0, 1, 2])
    with pytest.raises(ValueError, match="mass is too small"):
        compose.truncated(key, ndtr, ndtri, 5.5, np.inf)
    assert np.isnan(jax.jit(lambda low: compose.truncated(key, ndtr, ndtri, low, np.inf))(5.5))


@pytest.mark.slow
def test_mixture_of_unlike_samplers_has_gradients_in_its_components(key):
    def draw(a):
        parts = [partial(random.gamma, a=a), methods.alias_table([1, 1]).sample, jax.random.normal]
        return compose.mixture(key, [1, 2, 1], parts, 100_000)

    x, slope = jax.jvp(draw, (3.0,), (1.0,))
    assert_mean(x, 1)
    assert_mean(slope, 0.25)
    with pytest.raises(ValueError, match="one weight for each"):
        compose.mixture(key, [1, 2], [random.normal])


@pytest.mark.slow
def test_a_mixture_of_many_looping_samplers_is_lean(key):
    parts = [partial(random.gamma, a=a) for a in range(1, 7)]
    assert (
        temporary_bytes(lambda key: compose.mixture(key, np.ones(6), parts, MANY), key) <= 16 * MANY
    )


def test_convolution_neither_drifts_nor_wraps(key):
    def constant(value):
        return lambda key, shape: jnp.full(shape, value)

    np.testing.assert_allclose(compose.convolution(key, constant(0.1), 10**5), 1e4, rtol=2e-7)
    assert compose.convolution(key, constant(2**30), [0, 1, 2, 5]).tolist() == [0, 2**30, -1, -1]
    assert_law(
        compose.convolution(key, partial(random.bernoulli, p=0.3), 20, 100_000),
        stats.binom(20, 0.3),
    )
    assert jax.grad(lambda x: compose.convolution(key, constant(x), 7))(1.0) == 7


def test_a_failed_count_fails_its_sum_but_a_sign_does_not(key):
    x = compose.convolution(key, partial(random.geometric, p=1e-9), 2, 1 << 14)
    assert_share(x == -1, stats.nbinom(2, 1e-9).sf(2**31 - 3))
    assert set(compose.convolution(key, random.rademacher, 3, 99).tolist()) == {-3, -1, 1, 3}


@pytest.mark.parametrize(
    "sampler",
    slow_after(
        2,
        [
            lambda key, shape: 2 * random.gamma(key, jnp.linspace(0.5, 3, 1500), shape),
            partial(random.poisson, lam=3.0),
            lambda key, shape: random.normal(key, shape)[::-1],
            random.exponential,
        ],
    ),
)
def test_uneven_counts_give_the_sums_of_whole_arrays(key, sampler):
    n = np.random.default_rng(0).negative_binomial(0.3, 0.05, (2, 1500))
    terms = np.stack([sampler(random.fold_in(key, i), shape=n.shape) for i in range(n.max())])
    right = np.where(np.arange(n.max())[:, None, None] < n, terms, 0).sum(0, dtype=float)
    for draw in (compose.convolution, jax.jit(compose.convolution, static_argnums=1)):
        np.testing.assert_allclose(draw(key, sampler, n), right, rtol=1e-5, atol=1e-5)


def test_uneven_counts_draw_in_tiles_and_keep_their_gradient(key):
    n = np.r_[np.ones(4095, int), 300]

    def sums(scale):
        return compose.convolution(key, lambda k, shape: scale * random.uniform(k, shape), n)

    assert "f32[512]" in str(jax.make_jaxpr(sums)(2.0))
    value, slope = jax.value_and_grad(lambda scale: sums(scale).sum())(2.0)
    np.testing.assert_allclose(slope, value / 2, rtol=1e-5)
