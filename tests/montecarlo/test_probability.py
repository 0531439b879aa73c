"""`probability` is unbiased far into a tail, or says why it is not to be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats as reference

from jaxsim import montecarlo, random
from tests.support import SIGMAS, slow_after, temporary_bytes

pytestmark = pytest.mark.filterwarnings("error::jaxsim.montecarlo.ErrorBarWarning")
KEY, TAIL = jax.random.key(0), reference.norm.sf


def total(key):
    return random.normal(key, 25).sum() / 5


def two_ways(key):
    """The second way is a thousand times rarer at first, and as likely at the level."""
    z = random.normal(key, 2)
    return jnp.maximum(z[0], 2 * z[1] - 6)


def with_a_shuffle(key):
    first, second = random.split(key)
    return random.normal(first) + (random.permutation(second, 4)[0] == 0)


#: A simulation, a level, the probability, and the largest relative error of 2^20 runs.
EVENTS = {
    "1e-12": (total, 7.0, TAIL(7), 0.15),
    "two ways": (two_ways, 6.0, 2 * TAIL(6), 0.2),
    "ties": (
        lambda key: random.bernoulli(key, 0.3, 40).sum(),
        30,
        reference.binom.sf(30, 40, 0.3),
        0.2,
    ),
    "a draw that keeps its bits": (with_a_shuffle, 6.0, TAIL(5) / 4 + TAIL(6) * 3 / 4, 0.15),
    "one count": (lambda key: random.poisson(key, 3.0), 20, reference.poisson.sf(20, 3), 0.15),
    "the lower tail": (lambda key: -random.uniform(key), -1e-10, 1e-10, 0.15),
    "a heavy tail": (lambda key: random.pareto(key, 2.0, 10).sum(), 1e5, 1e-9, 0.2),
    "an indicator that is not rare": (lambda key: total(key) > 3, 0.5, TAIL(3), 0.15),
    "a common event": (total, -1.0, TAIL(-1), 0.001),
}


@pytest.mark.parametrize("name", slow_after(4, [*EVENTS]))
def test_it_finds_the_probability(name):
    simulate, level, right, error = EVENTS[name]
    found = montecarlo.probability(KEY, simulate, level, 1 << 20)
    assert abs(found.value - right) <= 6 * found.stderr, found
    assert found.stderr <= error * (1 + 1.5 * error) * right, found  # The error bar is widened so.
    assert (found.n, found.df) == (1 << 20, 15)


def test_it_is_unbiased_and_its_intervals_hold():
    def simulate(key):
        return abs(random.normal(key, 2).sum()) / 2**0.5

    found = lax.map(
        lambda key: montecarlo.probability(key, simulate, 4.5, 1 << 15), random.split(KEY, 400)
    )
    ratios, (low, high) = found.value / (2 * TAIL(4.5)), found.interval()
    assert abs(ratios.mean() - 1) <= SIGMAS * ratios.std() / 20 < 0.08
    assert ((low <= 2 * TAIL(4.5)) & (2 * TAIL(4.5) <= high)).mean() >= 0.9


def test_it_makes_no_more_runs_than_n():
    seen = []

    def simulate(key):
        x = random.normal(key)
        jax.debug.callback(lambda x: seen.append(1), lax.stop_gradient(x))
        return x

    jax.jit(lambda: montecarlo.probability(KEY, simulate, 3.0, 2048))().value.block_until_ready()
    assert 1500 < len(seen) <= 2048


@pytest.mark.parametrize(
    ("simulate", "level"), [(lambda key: random.normal(key) > 6, 0.5), (random.uniform, 2.0)]
)
def test_where_it_cannot_climb_it_warns_with_the_remedy(simulate, level):
    with pytest.warns(montecarlo.ErrorBarWarning, match="not an indicator"):
        found = montecarlo.probability(KEY, simulate, level, 1 << 14)
    assert found.value == 0 and not found.is_reliable


def test_too_few_runs_are_doubted_and_bad_values_give_nan():
    def estimate(level, p):
        def simulate(key):
            return random.normal(key) + random.bernoulli(random.fold_in(key, 1), p)

        return montecarlo.probability(KEY, simulate, level, 1 << 12)

    found = jax.vmap(estimate)(jnp.array([0.0, 7.0, np.nan, 0.0]), jnp.array([0.5, 0.5, 0.5, 2.0]))
    assert found.is_reliable.tolist() == [True, False, False, False]
    assert np.isnan(found.value).tolist() == [False, False, True, True]


def test_a_progress_bar_changes_nothing_and_estimates_pool(capsys):
    shown = montecarlo.probability(KEY, total, 7.0, 1 << 20, progress=True)
    quiet = montecarlo.probability(KEY, total, 7.0, 1 << 20)
    assert abs(shown.value - quiet.value) < 3 * quiet.stderr and "16/16" in capsys.readouterr().err
    other = montecarlo.probability(random.key(1), total, 7.0, 1 << 20)
    assert montecarlo.pool([quiet, other]).stderr < max(quiet.stderr, other.stderr)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((total, np.nan, 9999), "level must be a number"),
        ((total, [1.0, 2.0], 9999), "jax.vmap"),
        ((total, 1.0, 100), "n must"),
        ((lambda key: random.normal(key, 2), 1.0, 9999), "one number"),
        ((lambda key: random.normal(key, 10**6).sum(), 1.0, 9999), "at most 65,536 draws"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        montecarlo.probability(KEY, *arguments)


def test_a_gradient_is_refused():
    with pytest.raises(TypeError, match="subset simulation"):
        jax.grad(lambda t: montecarlo.probability(KEY, lambda k: t * total(k), 1.0, 9999).value)(
            1.0
        )


def test_its_memory_is_as_stated():
    def estimate(key):
        return montecarlo.probability(
            key, lambda key: random.normal(key, 1 << 16).sum(), 1.0, 1 << 31
        )

    assert temporary_bytes(estimate, KEY) < 300e6
