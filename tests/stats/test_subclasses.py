"""A user's subclass: what it may hold, and what its defaults do where its CDF gives out."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxsim import montecarlo, stats
from tests.optional import optional

nnx = optional("flax.nnx")


class Given(stats.Distribution):
    def __init__(self, function):
        self.function = function

    def cdf(self, x):
        return self.function(x)


class Erlang(stats.Distribution):
    def __init__(self, k, rate):
        self.k, self.parameters = k, {"rate": rate}

    def cdf(self, x):
        y = jnp.clip(self.parameters["rate"] * x, 0, 200)
        return 1 - sum(jnp.exp(-y) * y**i / math.factorial(i) for i in range(self.k))


def test_closures_and_modules_keep_their_gradients():
    class Shift(nnx.Module):
        def __init__(self, by):
            self.by = nnx.Param(jnp.asarray(by))

        def __call__(self, x):
            return jax.nn.sigmoid(x - self.by[...])

    def cut_median(c):
        return stats.truncate(Given(lambda x: jax.nn.sigmoid(x - c)), c).median()

    assert_allclose(
        jax.grad(lambda c: Given(lambda x: jax.nn.sigmoid(x - c)).ppf(0.3))(1.5), 1, 1e-4
    )
    assert_allclose(jax.jit(jax.grad(cut_median))(1.5), 1, 1e-4)
    for hold in (lambda net: net, lambda net: net.__call__):
        slope = jax.grad(lambda net, hold=hold: Given(hold(net)).median())(Shift(1.5))
        assert_allclose(slope.by[...], 1, 1e-4)


def test_a_count_is_static_and_the_rest_maps():
    law = Erlang(3, jnp.array([1.0, 2.0]))
    axes = jax.tree.map(lambda _: 0, law)
    assert_allclose(jax.vmap(lambda law: law.sf(1.0), (axes,))(law), [0.919699, 0.676676], 1e-5)
    slope = jax.grad(lambda law: law.mean())(Erlang(3, 2.0))
    assert_allclose(slope.parameters["rate"], -0.75, 1e-3)


def test_a_field_may_have_the_name_of_a_new_attribute():
    @dataclasses.dataclass
    class Old(stats.Distribution):
        parameters: float
        width: float

    assert Old(1.0, 2.0).parameters == 1


def test_a_cdf_that_rounds_or_overflows_far_out(key):
    short = Given(lambda x: 0.9999999 * jax.nn.sigmoid(x))
    turning = Given(lambda x: 0.5 + x / jnp.sqrt(2 + x * x) / 2)
    assert_allclose([short.mean(), short.var()], [0, np.pi**2 / 3], 5e-3, 5e-3)
    assert_allclose(turning.ppf([0.1, 0.99]), scipy.stats.t.ppf([0.1, 0.99], 2), 1e-4)
    assert turning.var() == np.inf and abs(turning.sample(key, 1000)).max() < 1e4
    assert np.isnan([short.isf(1e-12), Given(lambda x: jax.nn.sigmoid(x) / 2).ppf(0.9)]).all()
    assert Given(lambda x: 1 - jnp.maximum(x, 1) ** -0.9).mean() == np.inf


def test_a_subclass_has_an_entropy_and_a_divergence():
    law = Given(jax.nn.sigmoid)
    assert_allclose([law.entropy(), stats.kl_divergence(stats.logistic(), law)], [2, 0], 0, 2e-3)


def test_a_subclass_of_vectors_needs_a_draw_and_a_density(key):
    class Pair(stats.Distribution):
        def sample(self, key, shape=()):
            return jax.random.normal(key, (*shape, 2))

        def logpdf(self, x):
            return stats.norm.logpdf(x).sum(-1)

    assert (Pair().batch_shape, Pair().event_shape) == ((), (2,))
    assert_allclose(montecarlo.expectation(key, lambda x: x @ x, Pair(), 10**4).value, 2, 0.05)
    with pytest.raises(TypeError, match="vectors has no"):
        Pair().mean()
