"""Input as people type it, and the marks that bad input leaves."""

from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import compose, methods, montecarlo, qmc, random, stats, walks
from tests.optional import optional
from tests.support import assert_same

pd = optional("pandas")

TAKING_A_PAIR = [
    random.dirichlet,
    random.choice,
    random.permutation,
    methods.resample,
    lambda key, x: random.choice(key, 2, p=x),
    lambda key, x: methods.alias_table(x).sample(key),
    lambda key, x: random.multinomial(key, 5, x),
    lambda key, x: random.vonmises_fisher(key, x, x[0]),
    lambda key, x: random.wishart(key, 3, [[1, x[0]], [x[0], 1]]),
    lambda key, x: random.weibull_min(key, x, 1.0),
    lambda key, x: compose.mixture(key, x, [random.normal, random.exponential]),
    lambda key, x: walks.brownian(key, [0.0, 1.0], diffusivity=x),
    lambda key, x: montecarlo.integrate(key, jnp.sum, 0, x, 8).value,
    lambda key, x: qmc.sobol(key, 2, 2, start=4 * x[0]),
    lambda key, x: stats.gamma.cdf(x, x),
]


@pytest.mark.parametrize("draw", TAKING_A_PAIR)
def test_a_list_of_tracers_is_an_array(key, draw):
    shapes = (
        jax.eval_shape(lambda a, make=make: draw(key, make([a, 1 - a])), 0.25)
        for make in (list, jnp.array)
    )
    assert next(shapes) == next(shapes)


def test_fractions_labels_and_rounding_dust(key):
    expected = random.choice(key, 3, 20, p=[0.25, 0.0, 0.75])
    for p in ([Fraction(1, 4), 0, Fraction(3, 4)], [0.25, 1 - 0.9 - 0.1, 0.75]):
        assert_same(random.choice(key, 3, 20, p=p), expected)
    items, p = pd.Series([0, 1, 2], [*"abc"]), pd.Series([0.75, 0.25, 0], [*"cab"])
    assert_same(random.choice(key, items, 20, p=p), expected)


def test_wide_integers_stay_whole_or_are_refused(key):
    n = [2**24 + 3, 2**31 + 7]
    assert random.binomial(key, n, 1.0, dtype=np.uint32).tolist() == n
    with pytest.raises(ValueError, match="must fit int32"):
        random.choice(key, np.array([3, 2**40]))
    with jax.enable_x64():
        low = [2**63 + 5, 0]
        assert random.randint(key, 2, low, [2**63 + 6, 1], np.uint64).tolist() == low


def test_traced_bounds_of_integers(key):
    draw = jax.jit(lambda high: random.randint(key, 4096, 0, high, np.int8))
    assert len(np.unique(draw(128.0))) == 128
    assert all((draw(bad) == -1).all() for bad in (129.0, 1e30, np.nan, 2.5))


def test_keys_are_items_too(key):
    keys = jax.random.split(key, 5)
    assert (random.choice(key, keys) == keys[random.choice(key, 5)]).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (partial(random.bernoulli, p=1.001), ValueError, r"in \[0, 1\]"),
        (partial(random.gamma, a=np.ma.array([1, 2], mask=[0, 1])), ValueError, "masked"),
        (partial(random.gamma, a=[[1], [1, 2]]), ValueError, "rectangular"),
        (partial(random.gamma, a="2"), TypeError, "real numbers"),
        (partial(walks.brownian, times=np.arange(3).astype("m8[s]")), TypeError, "durations"),
        (partial(random.uniform, dtype=np.float16, maxval=1e5), ValueError, "range of float16"),
    ],
)
def test_what_cannot_be_read_is_refused(key, call, error, message):
    with pytest.raises(error, match=message):
        call(key)


def test_a_mark_reaches_the_gradient_of_its_own_parameter_alone(key):
    slopes = jax.jit(jax.grad(lambda x: random.rayleigh(key, x).sum()))(np.array([1.0, -1.0]))
    assert np.isnan(slopes).tolist() == [False, True]
    of_vector = jax.jit(jax.grad(lambda x: random.multivariate_normal(key, x, np.eye(2)).sum()))
    assert np.isnan(of_vector(np.array([np.inf, 0.0]))[0])
    assert np.isnan(jax.jit(jax.grad(lambda scale: stats.norm.cdf(1.0, scale=scale)))(-1.0))


def test_a_mark_survives_an_indicator(key):
    def share(p):
        return montecarlo.expectation(
            key, lambda k: k > 3, partial(random.geometric, p=p), 999
        ).value

    assert np.isnan(share(1e-10)) and 0 < share(0.5) < 1


def test_a_mark_survives_in_floats_that_were_bools(key):
    assert np.isnan(
        jax.jit(partial(random.bernoulli, shape=99, dtype=float))(key, np.full(99, 2.0))
    ).all()
