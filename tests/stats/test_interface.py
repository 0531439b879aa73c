"""Subclasses and tables as distributions, and distributions as arguments."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from jaxsim import compose, methods, montecarlo, random, stats, walks
from tests.stats.test_combinators import KEY, assert_follows
from tests.support import slow_after


class Wedge(stats.Distribution):
    def __init__(self, width):
        self.width = width

    def cdf(self, x):
        return jnp.clip(x / self.width, 0, 1) ** 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegisteredWedge(Wedge):
    width: float


@pytest.mark.parametrize("wedge", slow_after(1, [Wedge, RegisteredWedge]))
def test_a_subclass_needs_only_its_cdf(wedge):
    law, right = wedge(4.0), scipy.stats.triang(1, scale=4)
    for method in ("pdf", "logpdf", "sf", "logcdf", "logsf", "ppf", "isf"):
        assert_allclose(getattr(law, method)(0.75), getattr(right, method)(0.75), rtol=1e-5)
    assert_allclose([law.mean(), law.var()], right.stats(), rtol=1e-3)
    assert_follows(jax.jit(lambda law: law.sample(KEY, 4000))(law), right.cdf)
    assert_allclose(jax.grad(lambda width: wedge(width).ppf(0.25))(4.0), 0.5, rtol=1e-5)


def test_a_subclass_without_a_tail_is_told_what_to_define():
    class Empty(stats.Distribution):
        pass

    with pytest.raises(NotImplementedError, match="must define cdf"):
        Empty().sf(1.0)
    with pytest.raises(TypeError, match="Use pmf"):
        stats.poisson(1.0).pdf(1.0)


def test_a_family_draws_with_the_sampler_of_random():
    assert_array_equal(stats.expon().sample(KEY, 5), random.exponential(KEY, (5,)))
    assert stats.norm(np.zeros((2, 1)), np.ones(3)).sample(KEY).shape == (2, 3)


@pytest.mark.parametrize("build", slow_after(1, [methods.alias_table, methods.guide_table]))
def test_weights_have_masses_and_quantiles(build):
    die = build([1, 0, 1, 2.0])
    assert_allclose(die.pmf([-1, 0, 0.5, 1, 3, 4]), [0, 0.25, 0, 0, 0.5, 0], rtol=1e-6)
    assert_allclose(die.ppf([0.1, 0.3, 0.9]), [0, 2, 3])
    assert_allclose([die.mean(), die.sf(2)], [2, 0.5], rtol=1e-6)


def test_a_tabulated_density_is_a_distribution():
    table, right = methods.invert_pdf(lambda x: np.exp(-(x**4))), scipy.stats.gennorm(4)
    x = np.array([-1, 0.3])
    assert_allclose(table.cdf(x), right.cdf(x), atol=1e-5)
    assert_allclose(table.pdf(x), right.pdf(x), atol=1e-3)


@pytest.mark.slow
def test_a_maximum_through_a_table_keeps_its_tail():
    table, n = methods.invert_pdf(lambda x: np.exp(-x), 0, np.inf), 10**7
    assert_follows(compose.maximum(KEY, table, n, 2000), scipy.stats.gumbel_r(np.log(n)).cdf)
    with pytest.raises(ValueError, match="Pass isf="):
        compose.maximum(KEY, table.ppf, 10**9, 5)


@pytest.mark.parametrize(
    ("draw", "right"),
    slow_after(
        2,
        [
            (lambda law: compose.convolution(KEY, law, 3, 4000), scipy.stats.gamma(3)),
            (lambda law: methods.inverse_transform(KEY, law, 4000), scipy.stats.expon()),
            (lambda law: compose.minimum(KEY, law, 10, 4000), scipy.stats.expon(scale=0.1)),
            (lambda law: compose.mixture(KEY, [1, 2], [law, law], 4000), scipy.stats.expon()),
            (lambda law: walks.iid(KEY, law, 2, (4000,))[-1], scipy.stats.gamma(2)),
        ],
    ),
)
def test_a_distribution_stands_for_a_sampler_or_a_quantile(draw, right):
    assert_follows(draw(stats.expon()), right.cdf)


def test_a_foreign_distribution_is_shown_the_way_in():
    numpyro = pytest.importorskip("numpyro")
    for law in (scipy.stats.norm(), numpyro.distributions.Normal()):
        with pytest.raises(TypeError, match=r"jaxsim\.stats"):
            compose.convolution(KEY, law, 3)
        with pytest.raises(TypeError, match=r"jaxsim\.stats"):
            stats.truncate(law, 0)


def test_an_expectation_takes_sobol_points_and_a_proposal():
    smooth = montecarlo.expectation(KEY, jnp.square, stats.uniform(), 2**14, method="sobol")
    assert abs(smooth.value - 1 / 3) < 2e-5
    rare = montecarlo.expectation(
        KEY, lambda x: x > 6, stats.norm(), 100_000, proposal=stats.norm(6.0)
    )
    assert_allclose(rare.value, scipy.stats.norm.sf(6), rtol=0.04)
