"""`truncate`, `mixture` and `order_statistic`, against SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy import integrate, special

from jaxsim import compose, methods, stats
from tests.support import ALPHA, slow_after

KEY = jax.random.key(0)


def assert_follows(draws, cdf):
    assert scipy.stats.kstest(np.asarray(draws, float), cdf).pvalue > ALPHA


def test_each_element_has_its_own_tail():
    means = np.array([[2.0], [-3.0], [-15.0], [-300.0]], "f")
    draws = jax.jit(lambda m: compose.truncated(KEY, stats.norm(m), low=0.0, shape=(4, 4000)))(
        means
    )
    for (mean,), row in zip(means.tolist(), draws, strict=True):
        assert_follows(row, scipy.stats.truncnorm(-mean, np.inf, loc=mean).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "low", "high", "cdf"),
    [
        (stats.gamma(2), 120, 200, lambda x: 1 - (1 + x) / 121 * np.exp(120 - x)),
        (stats.gamma(2, scale=3e4), 30_000, 30_001, lambda x: x - 30_000),
        (stats.gamma(3), 0, 1e-20, lambda x: (x / 1e-20) ** 3),
        (stats.norm(), -1e-12, 1e-12, lambda x: x / 2e-12 + 0.5),
        (stats.norm(), -np.inf, -40, scipy.stats.truncnorm(-np.inf, -40).cdf),
        (stats.cauchy(), 1e30, np.inf, lambda x: 1 - 1e30 / x),
        (stats.t(5), 1e12, np.inf, lambda x: 1 - (1e12 / x) ** 5),
        (stats.expon(), 2000, 2001, lambda x: np.expm1(2000 - x) / np.expm1(-1)),
        (stats.weibull_min(2), 30, np.inf, lambda x: -np.expm1(900 - x * x)),
        (stats.beta(200, 1), 0, 0.25, lambda x: (4 * x) ** 200),
        (stats.mixture([1, 1], [stats.norm(-20), stats.norm(20)]), -0.1, 0.1, None),
    ],
)
def test_any_tail_and_any_width(law, low, high, cdf):
    if cdf is None:
        parts = [scipy.stats.truncnorm(low - m, high - m, m) for m in (-20, 20)]

        def cdf(x):
            return (parts[0].cdf(x) + parts[1].cdf(x)) / 2

    cut, q = stats.truncate(law, low, high), np.array([0.1, 0.5, 0.9])
    draws, x = np.asarray(cut.sample(KEY, 4000), float), np.asarray(cut.ppf(q), float)
    assert (draws > np.float32(low)).all()
    assert (draws <= np.float32(high)).all()
    assert_follows(draws, cdf)
    assert_allclose(cdf(x), q, atol=3e-3)
    assert_allclose(cut.cdf(x), cdf(x), atol=1e-3)


@pytest.mark.parametrize(("low", "high"), slow_after(1, [(0, np.inf), (60, np.inf), (1, 4)]))
def test_a_truncated_count(low, high):
    k = np.arange(low + 1, min(high, low + 30) + 1)
    masses = special.softmax(scipy.stats.poisson.logpmf(k, 2))
    cut = stats.truncate(stats.poisson(2), low, high)
    draws = np.asarray(cut.sample(KEY, 20_000))
    assert draws.dtype.kind == "i"
    assert_allclose((draws[:, None] == k).mean(0), masses, atol=0.015)
    assert_allclose(cut.pmf(k), masses, rtol=1e-4, atol=1e-30)
    assert_allclose([cut.mean(), *cut.support()], [k @ masses, low + 1, high], rtol=1e-4)


@pytest.mark.parametrize(
    ("low", "high"), slow_after(1, [(1.0, 1.0001), (-0.5, 2.0), (15.0, np.inf)])
)
def test_truncation_has_gradients_in_parameters_and_bounds(low, high):
    def both(make, mean, low):
        law = make(mean, low)
        return law.ppf(0.3), law.logpdf(low_point)

    def theirs(mean, low):
        return scipy.stats.truncnorm(low - mean, high - mean, mean)

    low_point, high = low + 5e-5, float(np.float32(high))
    slopes = jax.jit(
        jax.jacrev(lambda *x: both(lambda m, a: stats.truncate(stats.norm(m), a, high), *x), (0, 1))
    )(0.0, low)
    steps = np.diag([1e-4, 1e-7])
    expected = [
        np.subtract(both(theirs, m, low + a), both(theirs, -m, low - a)) / (2 * (m + a))
        for m, a in steps
    ]
    assert_allclose(np.array(slopes).T, expected, rtol=1e-2, atol=2e-3)


@pytest.mark.slow
def test_all_three_nest_and_pickle():
    mixed = stats.mixture([0.4, 0.6], [stats.laplace(-1.0), stats.expon()])
    law = pickle.loads(pickle.dumps(stats.order_statistic(stats.truncate(mixed, 0.0, 3.0), 2, 6)))

    def cdf(x):
        whole = [0.4 * scipy.stats.laplace.cdf(y + 1) - 0.6 * np.expm1(-y) for y in (0, x, 3)]
        return special.betainc(2, 5, (whole[1] - whole[0]) / (whole[2] - whole[0]))

    x = np.array([0.1, 0.5, 1.5])
    assert_allclose(law.cdf(x), cdf(x), atol=1e-5)
    assert_allclose(law.ppf(cdf(x)), x, atol=1e-4)
    assert_allclose(law.pdf(x), (cdf(x + 1e-6) - cdf(x - 1e-6)) / 2e-6, atol=1e-4)
    assert_allclose(law.mean(), integrate.quad(lambda x: 1 - cdf(x), 0, 3)[0], atol=1e-3)
    assert_follows(jax.jit(lambda law: law.sample(KEY, 4000))(law), cdf)


def test_draws_of_a_mixture_have_a_gradient_in_its_weights():
    def mean(w):
        law = stats.mixture([w, 1 - w], [stats.logistic(-1.0), stats.logistic(2.0)])
        return law.sample(KEY, 100_000).mean()

    assert_allclose(jax.jit(jax.value_and_grad(mean))(0.4), [0.8, -3], atol=0.05)


@pytest.mark.slow
def test_discrete_mixtures_and_order_statistics():
    law = stats.mixture([0.25, 0.75], [methods.alias_table([1.0]), stats.poisson(3.0)])
    k = np.arange(6)
    masses = 0.25 * (k == 0) + 0.75 * scipy.stats.poisson.pmf(k, 3)
    assert_allclose(law.pmf(k), masses, rtol=1e-5)
    assert_allclose([law.mean(), law.median()], [2.25, 2], rtol=1e-5)
    best = stats.order_statistic(law, 3, 3)
    expected = np.diff(np.cumsum(masses) ** 3, prepend=0)
    assert_allclose(best.pmf(k), expected, rtol=1e-4)
    assert_allclose((best.sample(KEY, 20_000)[:, None] == k).mean(0), expected, atol=0.015)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no mass"):
        stats.truncate(stats.uniform(), 2, 3)
    with pytest.raises(ValueError, match="low"):
        stats.truncate(stats.uniform(), 3, 2)
    with pytest.raises(TypeError, match="some laws are discrete"):
        stats.mixture([1, 1], [stats.norm(), stats.poisson(1)])
    with pytest.raises(ValueError, match="one weight for each"):
        stats.mixture([1, 1, 1], [stats.norm(), stats.norm()])
    with pytest.raises(ValueError, match="k must be from 1 to n"):
        stats.order_statistic(stats.norm(), 4, 3)
    assert jnp.isnan(jax.jit(lambda low: stats.truncate(stats.uniform(), low, 3).cdf(0.5))(2.0))


def test_a_truncated_count_has_no_mass_at_its_lower_bound():
    masses = stats.truncate(stats.geom(0.5), 2).pmf(np.array([2, 3]))
    assert np.allclose(masses, [0, 0.5])
