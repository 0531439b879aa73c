"""Draws that are shifted, scaled or compared by hand get their gradient across a jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import norm

import jaxsim
from jaxsim import montecarlo, random, stats
from tests.montecarlo.slopes import KEY, N, assert_slope, heard, survey_says
from tests.optional import optional
from tests.support import SIGMAS, slow_after, temporary_bytes

pytestmark = pytest.mark.filterwarnings("error::jaxsim.montecarlo.GradientWarning")
numpyro = optional("numpyro")


def shares(t):
    return jnp.stack([t, 0.5 - t, 0.5])


def walk(key, t):
    steps = random.split(key, 10)
    return lax.scan(lambda x, key: (x + t + random.normal(key), None), 0.0, steps)[0] > 2


def events(key, rate):
    def step(state):
        key, wait = random.split(state[0])
        return key, state[1] + random.exponential(wait) / rate, state[2] + 1

    return lax.while_loop(lambda state: state[1] < 3, step, (key, 0.0, -1))[2]


def correlated(key, t):
    """Each step cuts its two normals from one draw, as Heston's model is written."""

    def step(x, z):
        return x + t + 0.6 * z[0] + 0.8 * z[1], None

    return lax.scan(step, 0.0, random.normal(key, (4, 2)))[0] > 1


def three_ways(key, t):
    u = random.uniform(key)
    return jnp.where(u < t, 4.0, jnp.where(u < 2 * t, 1.0, 0.0))


def heads(key, p):
    return lax.while_loop(lambda i: random.bernoulli(random.fold_in(key, i), p), lambda i: i + 1, 0)


MODELS = {
    "digital": (lambda key, t: t * jnp.exp(0.2 * random.normal(key) - 0.02) > 100, 100.0, 0.019848),
    # The Jacobian of a shift or a scale is the same in all runs, so the baseline hides it.
    "power": (
        lambda key, t: jnp.floor(random.exponential(key) ** t / 2) > 0,
        1.0,
        np.log(4) * np.exp(-2),
    ),
    "Gillespie": (events, 2.0, 3),
    "slices": (correlated, 0.1, 2 * norm.pdf(0.3)),
    "running sum": (
        lambda key, t: (t * jnp.arange(1, 5) + random.normal(key, 4).cumsum())[-1] > 1,
        0.1,
        2 * norm.pdf(0.3),
    ),
    "Metropolis": (lambda key, t: jnp.log(random.uniform(key)) < t, -1.0, np.exp(-1)),
    "two thresholds": (three_ways, 0.2, 5),
    "search": (lambda key, t: jnp.searchsorted(shares(t).cumsum(), random.uniform(key)), 0.2, -1),
    "of jax.random": (lambda key, t: jnp.floor(t + jax.random.normal(key)), 0.3, 1),
    "with its density": (
        lambda key, t: stats.norm(t).sample_and_log_prob(key)[0] > 1,
        0.0,
        0.24197,
    ),
    "near a pole": (lambda key, t: stats.gamma(t).sample(key) > 0.3, 0.02, 0.91149),
    "a mapped loop": (
        lambda key, p: jax.vmap(heads, (0, None))(random.split(key, 4), p).mean(),
        0.5,
        4,
    ),
}
MORE = {
    "walk": (walk, 0.1, 10**0.5 * norm.pdf(10**-0.5)),
    "thinning": (lambda key, t: random.uniform(key) * 10 < t, 4.0, 0.1),
    "scaled wait": (lambda key, t: random.exponential(key) / t < 1, 1.0, np.exp(-1)),
    "scale": (lambda key, t: abs(t * random.normal(key)) > 1, 1.0, 2 * norm.pdf(1)),
    "sum": (lambda key, t: t + random.normal(key, 4).sum() > 1, 0.4, norm.pdf(0.3) / 2),
    "Gumbel's trick": (
        lambda key, t: (jnp.log(shares(t)) + random.gumbel(key, 3)).argmax(),
        0.2,
        -1,
    ),
    "shape": (lambda key, t: jnp.floor(random.gamma(key, t)) == 0, 1.0, -0.43173),
    "digitize": (
        lambda key, t: jnp.digitize(stats.norm(t).sample(key), jnp.zeros(1)),
        0.0,
        0.39894,
    ),
    "independent": (
        lambda key, t: (stats.independent(stats.norm(t * jnp.ones(2))).sample(key) > 0).all(),
        0.0,
        0.39894,
    ),
}


@pytest.mark.parametrize("name", slow_after(len(MODELS), [*MODELS, *MORE]))
def test_it_is_right_and_quiet(name):
    assert_slope(*(MODELS | MORE)[name], n=64 * N, check=name in MORE)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, t: jnp.floor(t + random.uniform(key)),
        lambda key, t: jnp.floor(t * random.uniform(key)),
        lambda key, t: (lambda z: z * (t + z > 0))(random.normal(key)),
        lambda key, t: jnp.floor(t + random.normal(key) ** 2),
    ],
    ids=["shifted end", "scaled end", "seen twice", "not monotone"],
)
def test_where_it_does_not_apply_it_warns(simulate):
    assert survey_says(simulate)


def test_a_scale_of_zero_is_no_silent_zero():
    def simulate(key, params):
        return jnp.floor(params[0] + params[1] * random.normal(key))

    found, messages = heard(lambda: montecarlo.gradient(KEY, simulate, (0.5, 0.0), 999))
    assert messages and np.isnan(found[0].value)


def households(key, p):
    keys = random.split(key, 2)[jnp.array([0, 0, 1, 1])]
    return jax.vmap(random.bernoulli, (0, None))(keys, p).sum() ** 2


def weekly(key, p):
    days = jnp.arange(400)
    return lax.map(lambda day: random.bernoulli(random.fold_in(key, day // 2), p), days).sum() ** 2


def beside_its_data(key, p):
    return random.bernoulli(key, p) & random.bernoulli(jax.random.key_data(key), p)


@pytest.mark.parametrize("simulate", slow_after(1, [households, weekly, beside_its_data]))
def test_a_pilot_finds_a_shared_key(simulate):
    with pytest.raises(ValueError, match=r"test_push_out.py, line .* one key"):
        montecarlo.gradient(KEY, simulate, 0.3, 99)
    found = jax.jit(lambda p: montecarlo.gradient(KEY, simulate, p, 99))(0.3)
    assert np.isnan(found.value) and not found.is_reliable


def windows(key, p):
    u = random.uniform(key, 3)
    return ((u[:-1] < p) & (u[1:] < p)).sum() ** 2


def few_keys(key, p):
    return random.bernoulli(random.fold_in(KEY, random.randint(key, (), 0, 2)), p)


@pytest.mark.parametrize(("simulate", "cause"), [(windows, "read twice"), (few_keys, "same key")])
def test_a_pilot_finds_other_draws_that_are_not_their_own(simulate, cause):
    found, (message,) = heard(lambda: montecarlo.gradient(KEY, simulate, 0.3, 99))
    assert np.isnan(found.value) and cause in message


def test_a_draw_from_a_fixed_key_is_a_constant():
    def simulate(key, p):
        return random.bernoulli(KEY, p, 5).sum() + p * random.exponential(key)

    assert_slope(simulate, 0.3, 1, check=False)


SITES = {
    "Categorical": (lambda t: (shares(t),), 0.2, -1),
    "Binomial": (lambda t: (10, t), 0.3, 10),
    "Geometric": (lambda t: (t,), 0.25, -16),
    "Multinomial": (lambda t: (6, shares(t)), 0.2, 6),
    "Bernoulli": (lambda t: (t,), 0.2, 1),
    "Poisson": (lambda t: (t,), 2.0, 1),
}


@pytest.mark.parametrize("name", slow_after(3, [*SITES]))
def test_a_discrete_site_of_numpyro_under_the_patch(name):
    parameters, at, right = SITES[name]

    def model(t):
        law = getattr(numpyro.distributions, name)(*parameters(t))
        return jnp.ravel(numpyro.sample("z", law))[0]

    with jaxsim.patch():
        assert_slope(lambda key, t: numpyro.handlers.seed(model, key)(t), at, right, check=False)


def test_our_normal_for_numpyro_crosses_a_jump():
    from jaxsim.numpyro import Normal

    assert not survey_says(lambda key, t: Normal(t, 1.0).sample(key) > 1)


def agents(key, p, count, days):
    def day(ill, key):
        return random.bernoulli(key, jnp.where(ill, 0.9, p * ill.mean() + 0.01)), None

    return lax.scan(day, jnp.zeros(count, bool), random.split(key, days))[0].mean()


def test_a_gradient_takes_no_memory_by_agents_times_steps():
    def slope(p):
        return montecarlo.gradient(KEY, lambda key, p: agents(key, p, 100_000, 1000), p, 8).value

    assert temporary_bytes(slope, 0.05) < 100e6


@pytest.mark.slow
def test_so_long_a_run_keeps_its_linear_term():
    """The share of the ill follows its mean closely, whose slope comes from the same recursion."""

    def mean(p):
        return lax.fori_loop(0, 300, lambda _, x: 0.9 * x + (1 - x) * (p * x + 0.01), 0.0)

    found = montecarlo.gradient(KEY, lambda key, p: agents(key, p, 20_000, 300), 0.05, 64)
    right = jax.grad(mean)(0.05)
    assert abs(found.value - right) <= SIGMAS * found.stderr + 0.01 * right
    assert found.stderr < 0.1 * right
