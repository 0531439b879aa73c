"""Quantiles and shortfalls of simulations, at atoms, with no hit, and with infinite losses."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import montecarlo, random, stats
from tests.support import assert_same, slow_after

N = 1_000_000


def hidden(function):
    return lambda *arguments, **keywords: function(*arguments, **keywords)


def loss(key):
    return random.exponential(key)


@pytest.mark.parametrize("wrap", slow_after(2, [lambda f: f, hidden, jax.jit, functools.partial]))
def test_a_quantile_takes_the_runs_of_a_mean(key, wrap):
    runs = np.sort(montecarlo.replicate(key, loss, 1024))
    assert_same(montecarlo.quantile(key, wrap(loss), [0.25, 0.875], 1024).value, runs[[255, 895]])
    assert_same(montecarlo.shortfall(key, wrap(loss), 0.875, 1024).value, runs[896:].mean())


def test_a_function_that_takes_a_shape_keeps_its_draws(key):
    def quantile(sampler):
        return montecarlo.quantile(key, sampler, 0.5, 100).value

    assert quantile(hidden(random.exponential)) == quantile(random.exponential) != quantile(loss)


def test_a_simulation_must_give_one_number(key):
    for simulate in (lambda key: random.normal(key, 2), lambda key: {"a": loss(key)}):
        with pytest.raises(ValueError, match="one number"):
            montecarlo.quantile(key, simulate, 0.5, 100)


#: A loss as a function of a key, a shape and t; and the slope of its 95% shortfall at t = 1.
ATOMS = {
    "exposure": (lambda key, shape, t: t * random.bernoulli(key, 0.2, shape), 1),
    "both": (
        lambda key, shape, t: 0.3 * t + 0.1 * t * random.bernoulli(key, 0.02 * t, shape),
        0.38,
    ),
    "premium": (lambda key, shape, t: t + jnp.maximum(random.normal(key, shape) - 2, 0), 1),
    "cap": (lambda key, shape, t: jnp.minimum(random.exponential(key, shape), t), 1),
    # The quantile is 5, and the mean excess over it is 0.0225.
    "count": (lambda key, shape, t: t * random.poisson(key, 2.0, shape), 5 + 0.022488 / 0.05),
}


@pytest.mark.filterwarnings("ignore::jaxsim.montecarlo.ErrorBarWarning")
@pytest.mark.parametrize(
    ("name", "has_shape"),
    [
        pytest.param(name, has_shape, marks=() if i == has_shape else pytest.mark.slow)
        for i, name in enumerate(ATOMS)
        for has_shape in (False, True)
    ],
)
def test_the_slope_of_a_shortfall_at_an_atom(key, name, has_shape):
    draw, right = ATOMS[name]

    def shortfall(t):
        forms = (lambda key: draw(key, (), t)), (lambda key, shape: draw(key, shape, t))
        return montecarlo.shortfall(key, forms[has_shape], 0.95, N).value

    assert jax.grad(shortfall)(1.0) == pytest.approx(right, rel=0.03)


def test_a_shortfall_that_saw_few_losses_says_so(key):
    def found(p):
        return montecarlo.shortfall(key, stats.bernoulli(p), 0.99, 5000)

    for p in (1e-9, 5e-4):
        with pytest.warns(montecarlo.ErrorBarWarning, match="too few draws"):
            assert not found(p).is_reliable
    with warnings.catch_warnings(action="error"):
        low, high = found(0.004).interval(0.999)
        assert low < 0.4 < high
        assert found(0.5).value == 1  # No loss can be larger.


@pytest.mark.filterwarnings("ignore::jaxsim.montecarlo.ErrorBarWarning")
def test_infinite_losses(key):
    def shortfall(t, chance, infinity):
        def simulate(key):
            u = random.uniform(key)
            return jnp.where(u < chance, infinity, t * u)

        found = montecarlo.shortfall(key, simulate, 0.9, 4000)
        return found.value, found.is_reliable

    both = jax.jit(jax.value_and_grad(shortfall, has_aux=True))
    for chance, infinity in [(0.01, np.inf), (0.5, np.inf), (0.95, -np.inf)]:
        (value, is_reliable), slope = both(1.0, chance, infinity)
        assert value == infinity and np.isnan(slope) and not is_reliable
    (value, _), slope = both(1.0, 0.5, -np.inf)
    assert value == pytest.approx(0.95, abs=0.01) and slope == pytest.approx(value)
