"""`stats.transform`: each step's rule, and the distribution that results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxsim import stats
from jaxsim.stats._combinators.transformed.steps import RULES, read_chain
from tests.support import assert_law

FUNCTIONS = [
    *(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.cbrt, jnp.tanh, jnp.arctanh),
    *(jax.nn.sigmoid, special.logit, jax.nn.softplus, jnp.sinh, jnp.arcsinh, jnp.arctan, jnp.tan),
    *(jnp.sin, jnp.arcsin, special.erf, special.erfinv, jnp.abs, jnp.negative, jnp.square),
    lambda x: (3 - (2 * x + 1) / 4 - 1) ** -1.5,
    lambda x: 0.5 ** (2 / x),
    jax.nn.log_sigmoid,
]


def test_every_step_has_its_inverse_its_slope_and_its_direction():
    seen = set()
    for function in FUNCTIONS:
        x = jnp.float32(0.6)
        for name, c in read_chain(function, np.dtype("f")):
            rule, start = RULES[name], x
            x, slope = jax.jvp(lambda x, rule=rule, c=c: rule.forward(x, c), [x], [jnp.float32(1)])
            assert_allclose(rule.inverse(x, c, 1), start, 1e-5, err_msg=name)
            found = np.sign(rule.direction(c, 1)) * np.exp(rule.log_slope(start, c))
            assert_allclose(found, slope, 1e-5, err_msg=name)
            seen.add(name)
        assert_allclose(x, function(0.6), 1e-5)
    assert seen == set(RULES)


@pytest.mark.parametrize("is_given", [False, True])
def test_a_falling_function_gives_a_whole_distribution(key, is_given):
    if is_given:
        law = stats.transform(stats.expon(), lambda x: 1 / (x / 2 + x / 2), jnp.reciprocal)
    else:
        law = stats.transform(stats.expon(), lambda x: 1 / x)
    right, x = scipy.stats.invgamma(1), np.array([-1, 0.1, 0.7, 1e6])
    for method in ("pdf", "logcdf", "logsf"):
        assert_allclose(getattr(law, method)(x), getattr(right, method)(x), 1e-5)
    assert_allclose([law.ppf(0.9), *law.support()], [right.ppf(0.9), 0, np.inf], 1e-5)
    assert_allclose(law.entropy(), right.entropy(), 2e-5)
    assert_law(law.sample(key, 10**5), right)
    assert_allclose(stats.truncate(law, 1.0).sf(2.0), right.sf(2) / right.sf(1), 1e-5)


def test_a_squashed_normal_has_a_log_prob_and_gradients_where_tanh_rounds(key):
    def drawn(mean, width):
        law = stats.transform(stats.norm(mean * jnp.ones(2)), lambda x: width * jnp.tanh(x))
        return stats.independent(law).sample_and_log_prob(key)[1]

    assert_allclose(jax.jit(jax.grad(drawn, (0, 1)))(14.0, 4.0), [4, -0.5], 1e-5)
    outside = jax.value_and_grad(lambda m: stats.transform(stats.norm(m), jnp.tanh).pdf(1.5))
    assert outside(0.0) == (0, 0)


def test_a_count_keeps_its_masses():
    law, right = stats.transform(stats.geom(0.3), lambda k: -jnp.sqrt(k) / 3), scipy.stats.geom(0.3)
    k = np.arange(1, 100)
    y = -np.sqrt(k) / 3
    assert_allclose(law.pmf(y[:9]), right.pmf(k[:9]), 1e-5)
    assert_allclose([law.cdf(y[2]), law.pmf(-0.4)], [right.sf(2), 0], 1e-5)
    assert_allclose(law.mean(), y @ right.pmf(k), 1e-5)


def test_what_is_not_monotone_is_refused():
    for f in (jnp.square, jnp.log, jnp.abs, jnp.sin, lambda x: 1 / x):
        with pytest.raises(ValueError, match="monotone"):
            stats.transform(stats.norm(), f)
    with pytest.raises(ValueError, match="pass inverse="):
        stats.transform(stats.norm(), lambda x: x + x**3)
    with pytest.raises(ValueError, match="inverse must undo it"):
        stats.transform(stats.norm(), lambda x: x + x, lambda y: y)
    assert np.isnan(jax.jit(lambda m: stats.transform(stats.norm(m), jnp.square).pdf(1.0))(0.0))
    negative = stats.transform(stats.uniform(-2, 2), jnp.square)
    assert_allclose([negative.cdf(1.0), negative.pdf(1.0)], [0.5, 0.25], 1e-6)
