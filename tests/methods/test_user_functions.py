"""Densities, CDFs and mass functions as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammainc
from scipy import special, stats

from jaxsim import methods
from tests.support import assert_law, assert_mean, assert_share


class Dim(stats.rv_continuous):
    def _pdf(self, x):
        return 1e-4 * np.exp(-abs(x))


def planck_cdf(x):
    return 1 - (special.spence(-np.expm1(-x)) - x * np.log(-np.expm1(-x))) * 6 / np.pi**2


SPIKES = stats.rv_histogram(
    np.histogram(stats.pareto(0.7).ppf(np.linspace(0, 0.999, 3000)), 15_000), density=False
)
DENSITIES = {
    "for one point": (
        (lambda x: np.sum([np.exp(-((x - m) ** 2) / 2) for m in (-3, 3)]), -11, 11),
        lambda x: (special.ndtr(x + 3) + special.ndtr(x - 3)) / 2,
    ),
    "poles at shifted ends": ((stats.arcsine(2, 3),), stats.arcsine(2, 3).cdf),
    "0/0 at an end": ((lambda x: x / (np.exp(x) - 1), 0), planck_cdf),
    "not normalised": ((Dim(),), stats.laplace.cdf),
    "isolated bins": ((SPIKES,), SPIKES.cdf),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_claimed_error_is_true(name):
    arguments, cdf = DENSITIES[name]
    table, u = methods.invert_pdf(*arguments), np.linspace(1e-4, 1 - 1e-4, 2001, dtype="f")
    x = np.asarray(table.quantile(u))
    x, ulps = x.astype(float), 2 * np.spacing(abs(x))
    assert np.maximum(cdf(x - ulps) - u, u - cdf(x + ulps)).max() <= table.u_error <= 1e-6


def test_the_rounding_of_a_cdf_is_not_taken_for_atoms(key):
    def draws(scale):
        return methods.inverse_transform(
            key, methods.invert_cdf(lambda x: gammainc(60.0, x / scale), 0.0), 2048
        )

    assert_mean(jax.jit(jax.jacfwd(draws))(1.0), 60)


def test_a_region_that_moves_has_no_gradient(key):
    with pytest.raises(TypeError, match="no reparameterised gradient"):
        jax.grad(
            lambda r: methods.rejection_region(key, lambda x: x < r, 0.0, 2.0, 9).value.mean()
        )(1.0)


def test_a_mass_function_may_square_its_count(key):
    x = methods.search_pmf(key, lambda k: 6 / np.pi**2 / k**2, 1 << 13, start=1)
    assert_share(x == 2, stats.zipf.pmf(2, 2))


def test_a_quantile_written_for_one_point_is_mapped(key):
    def quantile(u):
        return jnp.sum(jnp.array([u, 2 * u]))

    assert_law(methods.inverse_transform(key, quantile, 1 << 13), stats.uniform(0, 3))
