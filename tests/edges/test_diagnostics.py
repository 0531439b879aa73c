"""The test of fit, and through it the power of every distribution test in this suite."""

import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from jaxsim.diagnostics import goodness_of_fit
from tests.support import MANY, assert_law, assert_not_law, assert_share


@pytest.mark.slow
def test_a_scale_that_is_off_by_one_percent_is_rejected(key):
    assert_not_law(1.01 * random.normal(key, MANY), stats.norm())
    assert_not_law(1.01 * random.exponential(key, MANY), stats.expon())
    assert_not_law(1.01 * random.gamma(key, 2.5, MANY), stats.gamma(2.5))
    assert_not_law(random.poisson(key, 3.03, MANY), stats.poisson(3))
    assert_not_law(
        np.round(1e8 + 1.01e4 * np.asarray(random.normal(key, MANY), float)), stats.poisson(1e8)
    )


def run_length(u, ends):
    return 2 + ends(np.diff(u, axis=-1)).argmax(axis=-1)


def von_neumann(rng, ends):
    u = rng.random((400_000, 12))
    kept = np.flatnonzero(run_length(u, ends) % 2 == 0)
    return u[kept, 0] + np.diff(kept, prepend=-1) - 1


def single_uniform(rng):
    u, count = rng.random(100_000, np.float32), 0
    for _ in range(40):
        count, u = count + (u < 0.5), 2 * u % 1
    return count


def binomial_search(rng, odds):
    masses = 0.7**10 * np.cumprod([1, *((10 - j) / (j + 1) * odds for j in range(10))])
    return (rng.random(100_000)[:, None] < np.cumsum(masses)).argmax(axis=1)


def gamma_ratio(rng):
    first, second = np.maximum(rng.gamma(1e-3, size=(2, 100_000)).astype("f"), np.finfo("f").tiny)
    return first / (first + second)


WRONG = {
    "von Neumann stopping at a fall": (
        lambda rng: von_neumann(rng, lambda d: d < 0),
        stats.expon(),
    ),
    "one uniform for 40 trials": (single_uniform, stats.binom(40, 0.5)),
    "odds p / (p - 1)": (lambda rng: binomial_search(rng, 0.3 / -0.7), stats.binom(10, 0.3)),
    "geometric from 0": (lambda rng: rng.geometric(0.2, 1000) - 1, stats.geom(0.2)),
    "the smallest n past 1": (lambda rng: rng.poisson(30, 10_000) + 1, stats.poisson(30)),
    "Weibull with b for scale": (
        lambda rng: (2 * rng.exponential(size=10_000)) ** (1 / 3),
        stats.weibull_min(3, scale=2),
    ),
    "a power that rounds to 1": (
        lambda rng: 1 - rng.random(10_000, "f") ** np.float32(1e-8),
        stats.expon(scale=1e-8),
    ),
    "a product that underflows": (
        lambda rng: -np.log(rng.random((1000, 100), "f").prod(1) + 1e-45),
        stats.gamma(100),
    ),
    "a ratio of underflowed gammas": (gamma_ratio, stats.beta(1e-3, 1e-3)),
    "too small a bound": (
        lambda rng: (x := rng.random(10**6))[rng.random(10**6) < x / 0.9],
        stats.powerlaw(2),
    ),
    "a clipped tail": (lambda rng: rng.normal(size=MANY).clip(-3.5, 3.5), stats.norm()),
}


@pytest.mark.parametrize("name", WRONG)
def test_the_wrong_variants_that_circulate_are_rejected(name):
    draw, law = WRONG[name]
    assert_not_law(draw(np.random.default_rng(0)), law)


def test_their_right_forms_pass():
    rng = np.random.default_rng(0)
    assert_law(von_neumann(rng, lambda d: d > 0), stats.expon())
    assert_law(binomial_search(rng, 0.3 / 0.7), stats.binom(10, 0.3))


@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(4)])
def test_false_alarms_come_at_the_stated_rate(law):
    rng = np.random.default_rng(0)
    pvalues = np.array([goodness_of_fit(law.rvs(2000, rng), law).pvalue for _ in range(300)])
    assert_share(pvalues < 0.1, 0.1)


def test_atoms_impossible_outcomes_and_bad_input():
    x = np.random.default_rng(0).normal(size=10_000)
    assert_law(np.maximum(x, 0), lambda x: stats.norm.cdf(x) * (x >= 0))
    assert goodness_of_fit([0] * 999 + [1], [1, 0]).pvalue == 0
    for samples, law, message in [
        ([np.nan], stats.norm(), "NaN"),
        (x[:5], stats.norm(), "too few"),
        (x, np.exp, "CDF"),
        ([0], [-1, 2], "non-negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            goodness_of_fit(samples, law)
