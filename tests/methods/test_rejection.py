import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import methods, random
from tests.optional import optional
from tests.support import MANY, assert_law, assert_same, assert_share

chex = optional("chex")

C = np.sqrt(2 * np.e / np.pi)


def half_normal(y):
    return -((y - 1) ** 2) / 2


@pytest.mark.parametrize("module", [random, jax.random])
def test_trials_are_geometric_with_mean_c(key, module):
    result = methods.rejection(key, module.exponential, half_normal, MANY)
    assert_law(result.value, stats.halfnorm())
    assert_law(result.trials, stats.geom(1 / C))
    assert result.accepted.all() and not result.bound_exceeded.any()


def test_a_bound_that_is_too_small_is_reported(key):
    result = methods.rejection(key, random.exponential, lambda y: half_normal(y) + 0.01, 1000)
    assert_same(result.bound_exceeded, half_normal(result.value) + 0.01 > 1e-4)
    assert result.bound_exceeded.any()


def test_running_out_and_nan_are_flagged(key):
    def log_accept(_, level):
        return level

    levels = np.tile([0, -np.inf, np.nan], 100)
    result = methods.rejection(
        key,
        lambda key, _: (random.normal(key), random.poisson(key, 3.0)),
        log_accept,
        args=(levels,),
        max_trials=7,
    )
    assert result.accepted.tolist() == [True, False, False] * 100
    assert result.trials.tolist() == [1, 7, 1] * 100
    assert_same(np.isnan(result.value[0]), ~result.accepted)
    assert_same(result.value[1] == -1, ~result.accepted)


def test_one_in_a_thousand_works_by_default(key):
    result = methods.rejection(
        key, random.uniform, lambda x: jnp.where(x < 1e-3, 0, -jnp.inf), 3000
    )
    assert_law(result.value, stats.uniform(0, 1e-3))
    assert_law(result.trials, stats.geom(1e-3))


def test_discrete_and_pytree_candidates(key):
    p = jnp.array([0.1, 0.0, 0.5, 0.4])

    def propose(key):
        first, second = jax.random.split(key)
        return {"k": random.randint(first, (), 0, 4), "z": random.normal(second, (2,))}

    result = methods.rejection(key, propose, lambda x: jnp.log(p[x["k"]] / 0.5), (300, 200))
    assert result.value["z"].shape == (300, 200, 2)
    assert_law(result.value["k"], p)


def test_the_disc_accepts_a_quarter_of_pi(key):
    result = methods.rejection_region(key, lambda x: x @ x < 1, [-1, -1], [1, 1], 200_000)
    assert_share(result.trials == 1, np.pi / 4)
    assert_law((result.value**2).sum(axis=1), stats.uniform())


def test_closures_over_traced_values(key):
    def draw(rate):
        return methods.rejection(key, random.exponential, lambda x: (1 - rate) * x, 50_000).value

    for rate, x in zip([2, 5], jax.jit(jax.vmap(draw))(jnp.array([2.0, 5.0])), strict=True):
        assert_law(x, stats.expon(scale=1 / rate))
    with pytest.raises(TypeError, match="no reparameterised gradient"):
        jax.grad(lambda rate: draw(rate).sum())(2.0)


def test_eager_calls_do_not_trace_again(key):
    chex.clear_trace_counter()
    log_accept = chex.assert_max_traces(half_normal, n=1)
    first, second = (
        methods.rejection(k, random.exponential, log_accept, 5) for k in jax.random.split(key)
    )
    assert (first.value != second.value).all()


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="one number for one candidate"):
        methods.rejection(key, lambda key: random.normal(key, (2,)), lambda x: -(x**2))
    with pytest.raises(ValueError, match="low must be below high"):
        methods.rejection_box(key, jnp.sin, 1, 0, 1)
    assert not methods.rejection_box(key, lambda x: x - 2, 0, 1, 1, 9).accepted.any()


def test_log_bound():
    logpdf = jax.scipy.stats
    found = methods.log_bound(logpdf.norm.logpdf, logpdf.cauchy.logpdf, -np.inf, np.inf)
    np.testing.assert_allclose(found, np.log(2 * np.pi / np.e) / 2, atol=1e-6)
    np.testing.assert_allclose(
        methods.log_bound(jnp.log, jnp.zeros_like, 0, 3), np.log(3), atol=1e-6
    )
    for target, low in [
        (logpdf.cauchy.logpdf, -np.inf),
        (lambda x: logpdf.gamma.logpdf(x, 0.5), 0),
    ]:
        with pytest.raises(ValueError, match="at least as heavy"):
            methods.log_bound(target, logpdf.laplace.logpdf, low, np.inf)
