"""Slopes of single draws against their CDFs, and gradients at extreme parameters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import random
from tests.optional import optional
from tests.support import assert_mean

mp = optional("mpmath")
mpmath = optional("mpmath")


def with_slope(draw, x):
    return jax.jit(lambda x: jax.jvp(draw, (x,), (jnp.ones_like(x),)))(jnp.asarray(x))


@pytest.mark.usefixtures("many_digits")
def test_gamma_slopes_are_the_implicit_ones(key, precision):
    a = np.repeat([0.01, 0.3, 0.999, 1, 1.7, 2.5, 10, 300], 2000).reshape(8, -1).astype(precision)
    draws, slopes = map(np.asarray, with_slope(lambda a: random.loggamma(key, a), a))
    for shape, row, slope in zip(a[:, 0].tolist(), draws, slopes, strict=True):
        for i in np.argsort(row)[[0, 100, 700, 1000, 1400, 1900, -1]]:
            y = mp.mpf(float(row[i]))
            change = mp.diff(lambda a, y=y: mp.gammainc(a, 0, mp.exp(y), regularized=True), shape)
            expected = -change / mp.exp(shape * y - mp.exp(y) - mp.loggamma(shape))
            assert abs(slope[i] / expected - 1) < 300 * np.finfo(precision).eps


def test_the_mean_slope_of_log_gamma_is_trigamma_at_any_shape(key):
    a = np.array([1e-15, 1e-6, 0.01, 1, 1e4, 1e12, 1e30], "f")
    _, slopes = with_slope(lambda a: random.loggamma(key, a, (100_000, a.size)), a)
    for slope, expected in zip(
        np.asarray(slopes).T, special.polygamma(1, a.astype(float)), strict=True
    ):
        assert_mean(slope / expected, 1, slack=1e-5)


@pytest.mark.slow
def test_second_derivatives(key):
    def square(a):
        return random.gamma(key, a, (100_000,)) ** 2

    assert_mean(jax.jit(jax.jacfwd(jax.jacfwd(square)))(2.5), 2)  # E X^2 = a (a + 1).


@pytest.mark.parametrize(
    ("lower", "upper"), [(5.5, np.inf), (-30, -29.9), (-1, 2), (-np.inf, 0.5), (1, 1.01)]
)
@pytest.mark.slow
def test_truncated_normal_slopes(key, lower, upper):
    def draw(bounds):
        x = random.truncated_normal(key, *bounds, (50,))
        return x, x

    slopes, x = jax.jacfwd(draw, has_aux=True)((float(lower), float(upper)))
    law, x = stats.truncnorm(lower, upper), np.asarray(x, float)
    for slope, bound, mass in zip(slopes, (lower, upper), (law.sf(x), law.cdf(x)), strict=True):
        np.testing.assert_allclose(
            slope, mass * np.exp((x * x - bound**2) / 2), rtol=2e-3, atol=1e-4
        )


EXTREMES = (1e-30, 1e-3, 1.0, 1e6, 1e30)


ARITY = {
    "beta": 2,
    "weibull_min": 2,
    "f": 2,
    "noncentral_chisquare": 2,
    "noncentral_f": 3,
    "vonmises": 2,
}
ARITY |= dict.fromkeys(
    [
        "gamma",
        "loggamma",
        "chisquare",
        "t",
        "dirichlet",
        "pareto",
        "power",
        "wald",
        "rayleigh",
        "lognormal",
    ],
    1,
)


@pytest.mark.parametrize(("name", "count"), ARITY.items())
@pytest.mark.slow
def test_gradients_are_never_nan(key, name, count):
    parameters = [np.repeat(x.ravel(), 40).astype("f") for x in np.meshgrid(*[EXTREMES] * count)]
    if name == "dirichlet":
        parameters = [np.stack([parameters[0], np.tile(np.float32(EXTREMES), 40)], axis=1)]

    def loss(parameters):
        x = getattr(random, name)(key, *parameters)
        return jnp.arctan(x).sum(), x

    gradient, draws = jax.jit(jax.grad(loss, has_aux=True))(parameters)
    assert not np.isnan(draws).any() and not np.isnan(gradient).any()


@pytest.mark.slow
def test_gradients_at_the_edges_of_a_domain(key):
    functions = [
        lambda x: random.triangular(key, 0.0, x, 1.0, 100),
        lambda x: random.bivariate_normal(key, 1 - x, 100),
        lambda x: random.vonmises(key, x, x, 100),
        lambda x: random.noncentral_chisquare(key, 3.0, x, 100),
    ]
    assert all(np.isfinite(jax.grad(lambda x, f=f: f(x).sum())(0.0)) for f in functions)


@pytest.mark.parametrize("method", ["cholesky", "eigh", "svd"])
@pytest.mark.slow
def test_covariance_gradient_at_a_repeated_eigenvalue(key, method):
    def products(rho):
        cov = jnp.eye(2) + rho * (1 - jnp.eye(2))
        return random.multivariate_normal(key, jnp.zeros(2), cov, 100_000, method=method).prod(
            axis=1
        )

    assert_mean(with_slope(products, 0.0)[1], 1)


@pytest.mark.slow
def test_discrete_draws_do_not_block_other_gradients(key):
    def loss(p):
        return p * (
            random.bernoulli(key, p / 2)
            + random.poisson(key, p)
            + random.binomial(key, 3, jax.lax.stop_gradient(p))
        )

    assert jax.grad(loss)(1.0) == loss(1.0)
    with pytest.raises(TypeError, match="no reparameterised gradient"):
        jax.grad(lambda w: random.hyperexponential(key, w, [1.0, 2.0]))(jnp.ones(2))


@pytest.mark.slow
def test_truncated_normal_slopes_keep_their_digits(key, precision):
    lower = np.array(
        [-np.inf, -9, -3, -1, -0.6, -0.25, 0, 0, 1, 1, 3, 7, 30, 30, -31, -2], precision
    )
    upper = np.array(
        [0.5, 9, 0, 2, 0.5, 0.25, 0.99, 1.01, 1.001, 1.6, 3.3, np.inf, 30.01, 31, -30, -1]
    )
    bounds = [jnp.tile(x.astype(precision), 8) for x in (lower, upper)]

    @jax.jit
    @partial(jax.grad, argnums=(0, 1), has_aux=True)
    def slopes(*bounds):
        x = random.truncated_normal(key, *bounds)
        return x.sum(), x

    def in_lower_bound(x, a, b):
        def mass(p, q):
            return mpmath.ncdf(q) - mpmath.ncdf(p) if q < 0 else mpmath.ncdf(-p) - mpmath.ncdf(-q)

        return float(mass(x, b) / mass(a, b) * mpmath.npdf(a) / mpmath.npdf(x))

    found, x = slopes(*bounds)
    with mpmath.workdps(40):
        cases = [*zip(*(v.tolist() for v in (x, *bounds)), strict=True)]
        exact = [(in_lower_bound(x, a, b), in_lower_bound(-x, -b, -a)) for x, a, b in cases]
    eps = np.finfo(precision).eps
    np.testing.assert_allclose(np.transpose(found), exact, rtol=30 * eps, atol=2 * eps)
