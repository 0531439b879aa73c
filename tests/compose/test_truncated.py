import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.special import ndtr, ndtri

from jaxsim import compose, methods, stats
from tests.support import assert_law, assert_mean, assert_share

COUNT = 1 << 16


def test_both_far_tails_and_their_slopes(key):
    low, high = np.array([[-np.inf, 11, -1], [-12, 11.5, np.inf]], "f")
    upper = {"sf": lambda x: ndtr(-x), "isf": lambda v: -ndtri(v)}

    def draw(shift):
        return compose.truncated(key, ndtr, ndtri, low + shift, high + shift, (COUNT, 3), **upper)

    x, slopes = jax.jit(lambda shift: jax.jvp(draw, [shift], [1.0]))(0.0)
    for column, slope, *ends in zip(x.T, slopes.T, low, high, strict=True):
        law = scipy.stats.truncnorm(*map(float, ends))
        assert_law(column, law)
        assert_mean(slope, 1 - law.var(), 1e-4)


@pytest.mark.slow
def test_a_gamma_law_far_out_and_a_poisson_law_without_its_zero(key):
    assert_mean(compose.truncated(key, stats.gamma(2), low=30, high=40, shape=COUNT), 31.0317, 1e-4)
    counts = compose.truncated(key, stats.poisson(1e-4), low=0, shape=1 << 21)
    assert counts.min() == 1
    assert_share(counts == 2, 5e-5)


def test_rounding_between_a_cdf_and_its_quantile_lets_no_atom_out(key):
    masses = scipy.stats.binom.pmf(np.arange(61), 60, 0.4)
    # The CDF is a few roundings low, so the level of each lower bound falls on that bound's atom.
    levels, low = jnp.asarray(masses.cumsum() * (1 - 1e-6)), np.arange(30, 36)
    quantile = methods.guide_table(masses).quantile
    x = compose.truncated(key, lambda k: levels[k.astype(int)], quantile, low, low + 2, (COUNT, 1))
    assert np.isin(x - low, (1, 2)).all()
    assert_law(x[:, 0] - 31, masses[31:33])


def test_mistakes_are_named(key):
    with pytest.raises(TypeError, match="Name the bounds"):
        compose.truncated(key, stats.norm(), 0, 1)
    with pytest.raises(TypeError, match="both, or neither"):
        compose.truncated(key, ndtr, ndtri, 0, 1, sf=ndtr)
    with pytest.raises(ValueError, match="mass is too small"):
        compose.truncated(key, ndtr, ndtri, 20, np.inf)
    with pytest.raises(TypeError, match="discrete law"):
        jax.grad(lambda mu: compose.truncated(key, stats.poisson(mu), low=0))(1.0)
