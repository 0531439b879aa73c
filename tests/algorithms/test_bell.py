"""No sample could show that a hat dips a little below its target, so the bounds are computed."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsim._algorithms.binomial import binomial_bell
from jaxsim._algorithms.hypergeometric import hypergeometric_bell
from jaxsim._algorithms.poisson import poisson_bell
from tools import fit_bell

#: Beyond the reach of a normal variate, on both sides.
Z = np.linspace(-9.2, 9.2, 1841)[:, None]


def poisson(mean, rng):
    return poisson_bell(mean), mean, lambda k: stats.poisson.pmf(k, mean)


def shares(mean, rng):
    """From 1/2, which one in eight is, down to 1e-4."""
    return 0.5 * 10 ** -(4 * np.maximum(rng.uniform(-0.14, 1, mean.size), 0) ** 2)


def binomial(mean, rng):
    n = np.ceil(mean / shares(mean, rng))
    return binomial_bell(mean, n, mean % 1), mean, lambda k: stats.binom.pmf(k, n, mean / n)


def hypergeometric(mean, rng):
    p, f = np.maximum([shares(mean, rng), shares(mean, rng)], 0.01)
    good, drawn = np.ceil(mean / f), np.ceil(mean / p)
    total = np.floor(good * drawn / mean)
    total = np.maximum(total, 2 * np.maximum(good, drawn))
    mean = good * drawn / total

    def mass(k):
        def choose(n, k):
            return -np.log(n + 1) - special.betaln(n - k + 1, k + 1)

        logs = choose(good, k) + choose(total - good, drawn - k) - choose(total, drawn)
        return np.where((k >= 0) & (k <= np.minimum(good, drawn)), np.exp(logs), 0)

    return hypergeometric_bell(mean, good, drawn, total - good - drawn, mean % 1), mean, mass


LAWS = pytest.mark.parametrize("law", [poisson, binomial, hypergeometric])


def check_bounds(law, means, rng):
    bell, *_ = law(means, rng)
    rejection = np.asarray((1 - jax.jit(type(bell).acceptance)(bell, Z)) * bell.variance)
    assert rejection.min() > 0
    assert (rejection < bell.shortfall(Z)).all()


@LAWS
def test_the_hat_and_the_squeeze_enclose_the_target(law, x64):
    means = np.concatenate([np.linspace(10, 14, 1500), np.geomspace(14, 1e10, 1000)])
    check_bounds(law, means, np.random.default_rng(0))


@LAWS
@pytest.mark.slow
def test_the_bounds_hold_for_many_more_parameters(law, x64):
    rng = np.random.default_rng(1)
    for _ in range(40):
        check_bounds(law, 10 * 10 ** (3 * rng.random(5000) ** 3), rng)


@LAWS
def test_accepted_candidates_have_the_masses_of_the_law(law, x64):
    """Integrate the candidates' density times their acceptance over each count."""
    z = np.linspace(-9, 9, 400_001)
    bell, mean, mass = law(np.array([10.0, 10.4, 12.9, 40.3]), np.random.default_rng(3))
    offsets, chances = jax.jit(lambda z: (bell.candidate(z)[0], bell.acceptance(z)))(z[:, None])
    counts = (np.asarray(offsets) + np.floor(mean)).clip(0).astype(int)
    kept = np.asarray(chances).clip(0) * stats.norm.pdf(z)[:, None]
    expected = mass(np.arange(150.0)[:, None])
    for i in range(mean.size):
        actual = np.bincount(counts[:, i], kept[:, i], 150)[:150] / kept[:, i].sum()
        np.testing.assert_allclose(actual, expected[:, i], rtol=2e-3, atol=1e-16)


@LAWS
def test_the_saddle_point_mass_is_the_mass(law, precision):
    with jax.enable_x64():
        bell, mean, mass = law(np.array([15.0, 20.0, 40.0]), np.random.default_rng(3))
    bell = jax.tree.map(lambda x: np.asarray(x, precision), bell)
    k = np.arange(-2, 50.0)[:, None]
    actual = jax.jit(type(bell).mass)(bell, k - mean) / np.sqrt(2 * np.pi * bell.variance)
    np.testing.assert_allclose(actual, mass(k), rtol=1e-4 if precision == np.float32 else 1e-9)


def test_the_constants_hold_against_scipy_s_masses():
    assert not fit_bell.main(count=100)
