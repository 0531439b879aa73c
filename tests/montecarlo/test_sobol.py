"""`method="sobol"` is unbiased, has an honest error bar, and gains."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.stats import norm, t

from jaxsim import montecarlo, random, stats
from jaxsim.montecarlo._normals.rotation import Rotation
from tests.support import ALPHA, SIGMAS, slow_after, temporary_bytes

KEY, N = jax.random.key(0), 1 << 14
mean = functools.partial(montecarlo.mean, method="sobol")


def assert_near(found, right, most_error):
    """An error bar from a few scrambles has Student's tails."""
    assert (abs(found.value - right) <= t.isf(ALPHA / 2, found.df) * found.stderr).all(), found
    assert (abs(found.value - right) <= 6 * most_error).all() and (found.stderr <= most_error).all()


def call(key, spot=100.0):
    return jnp.maximum(spot * jnp.exp(0.05 * random.normal(key, 16).sum() - 0.02) - 100, 0)


CALL = 100 * (norm.cdf(0.1) - norm.cdf(-0.1))


def counted(key):
    def step(total, key):
        return total + random.poisson(key, 2.0), None

    return (lax.scan(step, 0, random.split(key, 20))[0] - 40) ** 2


#: A simulation, its mean, its standard deviation, and the least gain in variance.
GAINS = {
    "a direction that the gradient shows": (call, CALL, 13.2, 500),
    "an indicator, whose gradient is 0": (
        lambda key: random.normal(key, 25).sum() > 5,
        norm.sf(1),
        0.365,
        100,
    ),
    "a jump beside a slope": (
        lambda key: (lambda z: 0.1 * z[:20].sum() + (z[20:].sum() > 0))(random.normal(key, 40)),
        0.5,
        0.67,
        100,
    ),
    "a sum, which a rotation would spoil": (
        lambda key: jnp.cos(2 * random.normal(key, 30)).sum(),
        30 * np.exp(-2),
        3.8,
        100,
    ),
    "counts": (counted, 40, 57, 5),
}


@pytest.mark.parametrize("name", GAINS)
def test_it_gains(name):
    simulate, right, spread, gain = GAINS[name]
    found = mean(KEY, simulate, N)
    assert_near(found, right, spread / np.sqrt(N * gain))
    assert (found.n, found.df) == (N, 7)


def test_a_rotation_is_orthogonal_and_puts_its_directions_first():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 3)))[0]
    matrix = np.asarray(Rotation.onto(jnp.asarray(directions.T), jnp.ones(3, bool)).of(jnp.eye(9)))
    assert_allclose(matrix @ matrix.T, np.eye(9), atol=1e-5)
    assert_allclose(abs(matrix[:3] @ directions), np.eye(3), atol=1e-5)


def test_rounding_does_not_decide_the_points():
    """Two directions decide this result, and the first draws are in neither. So all the other
    singular vectors, and the first entries of those two, are rounding errors."""

    def simulate(key, scale):
        z = random.normal(key, 20)[2:]
        return (scale * jnp.sin(0.3 * z[:9].sum()) * jnp.exp(0.1 * z.sum())) / scale

    estimate = jax.jit(lambda scale: mean(KEY, lambda key: simulate(key, scale), 1024))
    first, *others = map(estimate, (1.0, 1.1, -0.7, 3.3))
    assert all(abs(x.value - first.value) < 1e-3 * first.stderr for x in others)


def test_it_is_unbiased_and_its_intervals_hold():
    """The coin's scrambles often agree exactly."""

    def simulate(key):
        first, second = random.split(key)
        return call(first), jnp.sin(random.exponential(second))

    def trial(simulate, key):
        return mean(key, simulate, 1024)

    keys = random.split(KEY, 500)
    found = lax.map(functools.partial(trial, simulate), keys)
    coin = lax.map(functools.partial(trial, lambda key: random.bernoulli(key, 0.3)), keys)
    for x, right in zip([*found, coin], [CALL, 0.5, 0.3], strict=True):
        assert abs(x.value.mean() - right) <= SIGMAS * x.value.std() / 500**0.5
        low, high = x.interval()
        assert ((low <= right) & (right <= high)).mean() >= 0.9


def test_a_gradient_is_unbiased_by_paths_and_by_scores():
    assert_near(montecarlo.gradient(KEY, call, 100.0, N, method="sobol"), norm.cdf(0.1), 5e-4)

    def digital(key, spot):
        return spot * jnp.exp(0.2 * random.normal(key) - 0.02) > 100

    found = montecarlo.gradient(KEY, digital, 100.0, N, method="sobol", check=False)
    assert_near(found, norm.pdf(0.1) / 20, 2e-5)


def test_a_gradient_in_many_parameters():
    def simulate(key, scales):
        return jnp.square(scales * random.normal(key, 20)).sum()

    scales = jnp.linspace(1, 2, 20)
    found = montecarlo.gradient(KEY, simulate, scales, N, method="sobol", check=False)
    assert_near(found, 2 * scales, 0.02)


@pytest.mark.parametrize(
    ("simulate", "at", "right", "error"),
    [
        (call, 100.0, norm.cdf(0.1), 1e-3),
        (lambda key, p: random.geometric(key, p) < 3, 0.3, 1.4, 2e-3),
    ],
    ids=["paths", "scores"],
)
def test_the_derivative_of_a_mean_takes_the_points_too(simulate, at, right, error):
    slope = jax.grad(lambda x: mean(KEY, lambda key: simulate(key, x), N).value)(at)
    assert abs(slope - right) < error


def total(key):
    return 0.7 * random.normal(key, 16).sum()


def test_a_quantile_and_a_shortfall():
    q = np.array([0.1, 0.95])
    assert_near(montecarlo.quantile(KEY, total, q, N, method="sobol"), 2.8 * norm.ppf(q), 0.006)
    right = 2.8 * norm.pdf(norm.ppf(0.95)) / 0.05
    assert_near(montecarlo.shortfall(KEY, total, 0.95, N, method="sobol"), right, 0.01)


@pytest.mark.parametrize(
    ("sampler", "proposal"),
    slow_after(1, [(stats.norm(), stats.norm(3.0)), (stats.norm(), None), (random.normal, None)]),
)
def test_a_quantile_of_a_sampler(sampler, proposal):
    found = montecarlo.quantile(KEY, sampler, 0.99, N, proposal, method="sobol")
    assert_near(found, norm.ppf(0.99), 0.006)


@pytest.mark.parametrize(
    ("law", "right"),
    [
        (stats.multivariate_normal(np.ones(3), np.eye(3) + 1), 9),
        pytest.param(stats.independent(stats.expon(scale=np.ones(4))), 8, marks=pytest.mark.slow),
    ],
)
def test_an_expectation_takes_vectors(law, right):
    def f(point):
        return jnp.square(point[0]).sum() + point[1]

    found = montecarlo.expectation(KEY, f, (law, stats.uniform(-0.5)), N, method="sobol")
    assert_near(found, right, 0.03)


def test_a_tolerance_doubles_the_points_until_it_is_met():
    found = mean(KEY, call, 10**8, rtol=1e-4)
    assert_near(found, CALL, 1e-4 * CALL * 1.01)
    assert found.df == 15 and found.n < 10**6 and found.n & (found.n - 1) == 0
    with pytest.warns(montecarlo.ErrorBarWarning, match="did not reach"):
        assert mean(KEY, call, 10**5, rtol=1e-7).n == 1 << 16


@pytest.mark.slow
def test_a_progress_bar_changes_nothing(capsys):
    shown, quiet = (mean(KEY, call, 50_000, progress=x) for x in (True, False))
    assert shown.n == quiet.n == 12 * 4096 and "100%" in capsys.readouterr().err
    assert_allclose(shown.value, quiet.value, rtol=1e-6)


def test_estimates_from_other_starts_pool():
    parts = pickle.loads(pickle.dumps([mean(KEY, call, N, start=x) for x in (0, N)]))
    assert parts[0].value != parts[1].value
    assert_near(montecarlo.pool(parts), CALL, 0.005)


def test_a_key_that_only_a_pilot_sees_to_be_shared_is_refused():
    def simulate(key):
        return jax.vmap(random.normal)(random.split(key, 2)[jnp.array([0, 0, 1])]).sum() ** 2

    with pytest.raises(ValueError, match="one key"):
        mean(KEY, simulate, 64)
    found = jax.jit(lambda key: mean(key, simulate, 64))(KEY)
    assert np.isnan(found.value) and not found.is_reliable


def test_a_failed_draw_gives_nan_and_a_bad_method_raises():
    assert np.isnan(
        jax.jit(lambda p: mean(KEY, lambda key: random.bernoulli(key, p), 64).value)(2.0)
    )
    with pytest.raises(ValueError, match="method"):
        montecarlo.mean(KEY, call, N, method="halton")


@pytest.mark.parametrize("n", slow_after(1, [3, 2, 17, 1000]))
def test_few_runs_and_odd_results(n):
    def simulate(key):
        return {"none": random.normal(key, 0), "fixed": 2.0, "pair": random.uniform(key, 2)}

    found = mean(KEY, simulate, n)
    assert found["none"].value.shape == (0,) and found["fixed"].value == 2
    assert n * 8 / 9 <= found["pair"].n <= n and (abs(found["pair"].value - 0.5) < 0.5).all()


def test_memory_does_not_grow_with_n():
    def needed(n):
        return temporary_bytes(lambda key: mean(key, call, n).value, KEY)

    assert needed(1 << 31) < min(1.2 * needed(1 << 24), 20e6)
