"""A run as a function of normals has the distribution that it has as a function of its key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats as reference

import jaxsim
from jaxsim import markov, random, stats, walks
from jaxsim._special.counts import binomial_at, poisson_at
from jaxsim.montecarlo._gradient.simulation import Simulation
from jaxsim.montecarlo._normals.coordinates import Coordinates, Point
from tests.catalogue import sweep
from tests.stats.catalogue import FAMILIES
from tests.stats.laws import COMBINED, HEADS
from tests.support import ALPHA, assert_law, slow_after

COUNT = 1 << 16
#: The samplers that keep their bits. Any other must take all its randomness from the normals.
WITH_BITS = {
    *(
        f"random.{name}"
        for name in (
            *("bits", "double_sided_maxwell", "randint", "vonmises", "loggamma", "orthogonal"),
            *("erlang product", "poisson table", "binomial table", "logseries", "zipf", "ball"),
            *("hypergeometric", "hypergeometric small", "noncentral_chisquare", "noncentral_f"),
            *("multinomial", "multivariate_hypergeometric", "dirichlet", "hyperexponential"),
            *("vonmises_fisher", "wishart"),
        )
    ),
    *("methods.rejection", "methods.rejection_box", "compose.truncated tail"),
    *("compose.order_statistic", "compose.minimum", "compose.maximum"),
    *("t vector", "dirichlet", "multinomial", "order statistic", "order statistic of a count"),
    *("t copula", "logarithm of a pole"),
}


def by_normals(simulate, *parameters, count=COUNT):
    """Return the results of runs with one key and with their own, and the normals of a run."""
    found = {}

    def run(*parameters):
        key = random.key(0)
        simulation, arrays = Simulation.of(lambda key: 1.0 * simulate(key, *parameters), key)
        found["size"] = size = Coordinates(simulation.closed, 1000).size
        z, keys = random.normal(random.key(1), (count, size)), random.split(key, count)
        each = jax.vmap(lambda *point: simulation.run(arrays, Point(*point)))
        return lax.map(lambda keys: each(z, keys), jnp.stack([keys[jnp.zeros(count, int)], keys]))

    return *np.asarray(jax.jit(run)(*parameters)), found["size"]


def assert_alike(simulate, has_bits=False):
    """Compare with the runs by key, along one direction of the results."""

    def number(key):
        x = jnp.ravel(simulate(key)).astype(float)
        return jnp.round(x @ np.linspace(1, 2, x.size) ** 2, 3)

    one_key, own_keys, _ = by_normals(number)
    plain = jax.jit(jax.vmap(number))(random.split(random.key(2), COUNT))
    assert reference.ks_2samp(own_keys, plain).pvalue > ALPHA
    assert np.array_equal(one_key, own_keys) != has_bits


@sweep(quick=["random.normal", "random.poisson", "random.categorical", "methods.alias_table"])
def test_each_sampler_has_one_distribution_either_way(entry):
    def simulate(key, *parameters):
        return entry.statistic(entry.draw(key, (2,), *parameters))[1]

    one_key, own_keys, size = by_normals(simulate, *entry.parameters)
    assert_law(own_keys, entry.law(*entry.parameters))
    assert np.array_equal(one_key, own_keys) != (entry.name in WITH_BITS)
    if entry.bad is not None and size:
        assert np.isnan(by_normals(simulate, entry.bad, *entry.parameters[1:], count=4)[1]).all()


LAWS = {name: lambda name=name: getattr(stats, name)(*FAMILIES[name][0]) for name in FAMILIES}
LAWS |= COMBINED | HEADS


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_so_has_each_distribution(name):
    def number(key):
        return jnp.ravel(LAWS[name]().sample(key))[0].astype(float)

    one_key, own_keys, _ = by_normals(number)
    assert np.array_equal(one_key, own_keys) != (name in WITH_BITS)
    plain = jax.jit(jax.vmap(number))(random.split(random.key(2), COUNT))
    assert reference.ks_2samp(own_keys, plain).pvalue > ALPHA


def branches(key):
    coin, size = random.split(key)
    draws = (lambda: random.gumbel(size), lambda: random.uniform(size, maxval=3.0))
    return lax.cond(random.bernoulli(coin, 0.3), *draws)


def nested(key):
    def step(x, key):
        own = jax.vmap(random.normal)(random.split(key, 2)) * jnp.array([1.0, 0.5])
        return jnp.tanh(x) + own.sum(), x

    return jax.checkpoint(lambda keys: lax.scan(step, 0.0, keys, reverse=True))(
        random.split(key, 3)
    )[1]


def throws(key, sides):
    """With many sides, most runs outlast the turns that get normals."""

    def throw(state):
        return state[0] + 1, random.randint(random.fold_in(key, state[0]), (), 0, sides)

    return lax.while_loop(lambda state: (state[1] != 0) & (state[0] < 999), throw, (0, 1))[0]


def heads_until_a_tail(key):
    def heads(key):
        return lax.while_loop(
            lambda i: random.bernoulli(random.fold_in(key, i), 0.3) & (i < 9), lambda i: i + 1, 0
        )

    return lax.map(lambda keys: jax.vmap(heads)(keys), random.split(key, (2, 2)))


def patched(key):
    with jaxsim.patch():
        first, second = jax.random.split(key)
        return jax.random.poisson(first, 3.0) + jax.random.truncated_normal(second, -1, 2)


CHAIN = markov.chain([[0.5, 0.5, 0], [0, 0.2, 0.8], [0.6, 0, 0.4]], values=[1.0, -2.0, 4.0])
PROGRAMS = {
    "branches": branches,
    "scan, vmap and checkpoint": nested,
    "draws in the test of a mapped loop": heads_until_a_tail,
    "chain": lambda key: CHAIN.simulate(key, 6, initial=[0.2, 0.3, 0.5], thin=2),
    "walks": lambda key: (
        walks.simple(key, 4, p=0.7)[1:] + walks.brownian(random.fold_in(key, 1), [1, 2, 4, 5])
    ),
    "jax.random": lambda key: jax.random.uniform(key, (2,), minval=-1, maxval=3),
    "mapped counts": lambda key: jax.vmap(random.binomial, (0, 0, None))(
        random.split(key, 3), jnp.array([5.0, 300.0, 5000.0]), 0.8
    ),
    "patched": patched,
    "lattice": lambda key: walks.simple(key, 3, p=0.7, dim=3),
    "general chain": lambda key: markov.simulate(
        key, lambda key, x: x / 2 + random.normal(key), 0.0, 3
    ),
    "tokens": lambda key: random.categorical(key, jnp.arange(50.0) / 9, temperature=0.7, top_p=0.8),
    "own transform": lambda key: stats.genpareto(0.2).sample(key),
    "shape of 0": lambda key: random.gamma(key, jnp.array([0.0, 0.5])),
}
PARTLY = {
    "a long loop": lambda key: throws(key, 20),
    "a key that is used twice": lambda key: random.normal(key) * random.normal(key),
    "one key in every turn": lambda key: lax.map(lambda x: x * random.normal(key), jnp.ones(3)),
    "one key in a vmap": lambda key: jax.vmap(lambda x: random.poisson(key, x))(jnp.ones(3) * 4),
    "no room": lambda key: random.normal(key, 2000).sum(),
    "a derivative inside": lambda key: jax.value_and_grad(lambda a: random.gamma(key, a))(2.0)[1],
}


@pytest.mark.parametrize("name", slow_after(7, [*PROGRAMS]))
def test_a_program_takes_all_its_randomness_from_the_normals(name):
    assert_alike(PROGRAMS[name])


@pytest.mark.parametrize("name", PARTLY)
def test_a_draw_that_keeps_its_bits_stays_right(name):
    assert_alike(PARTLY[name], has_bits=True)


def test_a_draw_from_a_fixed_key_stays_a_constant():
    *results, size = by_normals(lambda key: random.normal(random.key(5)), count=4)
    assert size == 0 and np.allclose(results, random.normal(random.key(5)))


COUNTS = [
    *((reference.poisson(x), (x,)) for x in (1e-6, 0.125, 8, 255, 257, 1e6)),
    *((reference.binom(*x), x) for x in [(1, 0.25), (50, 0.875), (1000, 0.5), (2**17, 2**-8)]),
]


def test_a_count_steps_where_its_cdf_does(precision):
    """The normal is just below or above each step, by the error that the function states."""

    @jax.jit
    def counts(z, *parameters):
        if len(parameters) == 1:
            return poisson_at(z, *parameters).value.value
        return binomial_at(z, *parameters, jnp.zeros((), int)).value.value

    for law, parameters in COUNTS:
        k = law.ppf(reference.norm.cdf(np.linspace(-7, 7, 99)))
        below, above = law.cdf(k), law.sf(k)
        z = np.where(below < above, reference.norm.ppf(below), reference.norm.isf(above))
        k, z = (np.resize(x[abs(z) < 7], 99) for x in (k, z))
        error = np.where(abs(z) < 4, 3e-5, 1e-3) / (1 if precision == np.float32 else 100)
        error = np.minimum(error, 0.3 / law.std())
        given = [jnp.asarray(x, precision) for x in parameters]
        found = counts(jnp.asarray([z - error, z + error], precision), *given)
        np.testing.assert_array_equal(found, [k, k + 1], str(parameters))
