"""Tolerances, progress, resuming and pooling; and the sizes of results."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import montecarlo, random, stats
from tests.optional import optional
from tests.support import SIGMAS, assert_count, assert_same, slow_after, temporary_bytes

BILLION = 10**9


def assert_alike(actual, expected):
    assert (actual.n, actual.df) == (expected.n, expected.df)
    for name in ("value", "stderr", "ess"):
        np.testing.assert_allclose(getattr(actual, name), getattr(expected, name), rtol=2e-5)


def scaled(key, t):
    return t * random.exponential(key)


def test_a_mean_stops_at_its_tolerance_with_the_runs_of_a_plain_call(key):
    found = montecarlo.mean(key, random.exponential, BILLION, rtol=2e-3)
    assert found.stderr <= 2e-3 * found.value and 240_000 < found.n < 350_000
    assert_alike(found, montecarlo.mean(key, random.exponential, found.n))
    assert montecarlo.mean(key, random.exponential, BILLION, atol=0.5).n == 2048


def test_the_worst_result_decides_and_a_constant_one_does_not(key):
    def simulate(key):
        return {"start": 3.0, "end": jnp.array([10.0, 1.0]) + random.normal(key)}

    found = montecarlo.mean(key, simulate, BILLION, rtol=5e-3)
    assert found["start"].value == 3 and 38_000 < found["end"].n < 60_000


@pytest.mark.parametrize("size", [1, 40])
def test_a_gradient_stops_at_its_tolerance(key, size):
    """Forty derivatives are taken in groups of runs."""
    found = montecarlo.gradient(
        key, lambda key, t: scaled(key, t).sum(), np.ones(size), BILLION, rtol=0.01
    )
    assert (found.stderr <= 0.01 * found.value).all() and found.n < 40_000
    assert (found.df is None) == (size == 1)
    runs = montecarlo.replicate(key, random.exponential, found.n)
    np.testing.assert_allclose(found.value, runs.mean(), rtol=1e-5)


@pytest.mark.parametrize(("offset", "tolerance"), [(0.0, {"rtol": 0.1}), (9.0, {"atol": 1.0})])
def test_a_tolerance_is_not_met_by_seeing_nothing_or_little(key, offset, tolerance):
    def simulate(key):
        return offset + 1e4 * random.bernoulli(key, 1e-5)

    found = montecarlo.mean(key, simulate, BILLION, **tolerance)
    assert 2e6 < found.n < 4e7 and abs(found.value - offset - 0.1) < SIGMAS * found.stderr


def test_reaching_n_first_warns_at_the_callers_line(key):
    with pytest.warns(montecarlo.ErrorBarWarning, match=r"needs about 2\.\de\+05") as seen:
        assert montecarlo.mean(key, random.exponential, 5001, rtol=2e-3).n == 5001
    assert seen[0].filename == __file__
    with pytest.warns(montecarlo.ErrorBarWarning, match="Pass an atol"):
        montecarlo.mean(key, lambda key: random.uniform(key) > 2, 5001, rtol=0.1)


def test_a_failed_run_ends_a_long_run(key):
    found = montecarlo.mean(key, lambda key: jnp.log(random.normal(key)), BILLION, rtol=1e-9)
    assert np.isnan(found.value) and found.n == 2048


@pytest.mark.slow
def test_stopping_keeps_the_coverage(key):
    def holds(key):
        low, high = montecarlo.mean(key, random.exponential, BILLION, rtol=0.015).interval()
        return bool(low < 1 < high)

    assert_count(sum(map(holds, random.split(key, 2000))), 2000, 0.95)


def test_progress_changes_no_result(key, capsys):
    optional("tqdm").__name__  # noqa: B018
    shown = montecarlo.mean(key, random.exponential, 10_001, progress=True, start=7)
    assert "10001/10001" in capsys.readouterr().err
    assert_alike(shown, montecarlo.mean(key, random.exponential, 10_001, start=7))


@pytest.mark.parametrize(
    ("error", "message", "keywords"),
    [
        (ValueError, "rtol must be", {"rtol": -1}),
        (ValueError, "atol must be", {"atol": np.nan}),
        (ValueError, "rtol must be one", {"rtol": [0.1, 0.1]}),
        (ValueError, "tolerance of 0", {"rtol": 0}),
        (ValueError, "start", {"start": -1}),
        (ValueError, "n must", {"start": 2**32 - 50}),
    ],
)
def test_bad_controls(key, error, message, keywords):
    with pytest.raises(error, match=message):
        montecarlo.mean(key, random.exponential, 100, **keywords)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_tolerance_needs_concrete_values(key, transform):
    def value(t):
        return montecarlo.mean(key, lambda key: scaled(key, t), 100, rtol=0.5).value

    with pytest.raises(TypeError, match="needs concrete values"):
        transform(value)(1.0)


def as_mean(key, n, start):
    return montecarlo.mean(key, lambda key: 1e25 * random.exponential(key), n, start=start)


def as_proportion(key, n, start):
    return montecarlo.mean(key, lambda key: random.bernoulli(key, 1e-3), n, start=start)


def as_gradient(key, n, start):
    return montecarlo.gradient(key, lambda key, t: random.poisson(key, t) ** 2, 3.0, n, start=start)


@pytest.mark.parametrize("estimate", slow_after(2, [as_mean, as_proportion, as_gradient]))
def test_parts_pool_to_the_whole(key, estimate):
    parts = pickle.loads(pickle.dumps([estimate(key, 3000, start) for start in (0, 3000, 6000)]))
    whole, nested = estimate(key, 9000, 0), montecarlo.pool([montecarlo.pool(parts[::2]), parts[1]])
    for pooled in (nested, jax.jit(montecarlo.pool)(parts)):
        assert_alike(pooled, whole)
        np.testing.assert_allclose(pooled.interval(), whole.interval(), rtol=1e-4)
        assert pooled.is_reliable


def test_many_parts_pool_in_any_order(key):
    def part(i):
        return montecarlo.mean(key, random.uniform, 10, start=10 * i)

    parts = [*map(part, np.random.default_rng(0).permutation(300))]
    assert_alike(montecarlo.pool(parts), montecarlo.mean(key, random.uniform, 3000))
    with pytest.raises(ValueError, match="share runs"):
        montecarlo.pool([*parts, part(150)])


def test_a_derivative_starts_where_its_mean_does(key):
    def mean(t):
        return montecarlo.mean(key, lambda key: scaled(key, t), 50, start=70)

    slopes = jax.jacfwd(lambda t: (mean(t).value, mean(t).stderr))(2.0)
    runs = montecarlo.replicate(key, random.exponential, 50, start=70)
    assert_same(slopes, (runs.mean(), runs.std(ddof=1) / np.float32(50**0.5)))


def test_designs_trees_and_released_estimates_pool(key):
    def area(key):
        return {"area": montecarlo.integrate(key, jnp.sin, 0, 1, 256, method="sobol")}

    first, second = (area(x)["area"] for x in random.split(key))
    pooled = montecarlo.pool(map(area, random.split(key)))["area"]
    assert (pooled.n, pooled.df) == (512, 14)
    assert_same(
        [pooled.value, pooled.stderr],
        [(first.value + second.value) / 2, jnp.hypot(first.stderr, second.stderr) / 2],
    )
    old = montecarlo.Estimate(jnp.array(1.0), jnp.array(0.1), jnp.array(100.0), 100)
    assert montecarlo.pool(
        [old, dataclasses.replace(old, value=jnp.array(1.2))]
    ).value == pytest.approx(1.1)


def test_estimates_that_do_not_fit_are_refused(key):
    first, other = as_mean(key, 3000, 0), random.key(1)
    misfits = {
        "share runs": as_mean(key, 3000, 2999),
        "one shape": first[None],
        "one tree": {"a": as_mean(other, 3000, 0)},
        "in one way": dataclasses.replace(as_mean(other, 3000, 0), df=7),
        "all be gradients": montecarlo.gradient(other, scaled, 1.0, 10),
        "cannot be pooled": montecarlo.quantile(other, stats.uniform(), 0.5, 100),
    }
    for message, misfit in misfits.items():
        with pytest.raises(ValueError, match=message):
            montecarlo.pool([first, misfit])
    with pytest.raises(ValueError, match="no estimates"):
        montecarlo.pool([])
    with pytest.raises(TypeError, match="takes estimates"):
        montecarlo.pool([1.0, 2.0])
    assert np.isnan(jax.jit(montecarlo.pool)([first, first]).value)
    with pytest.warns(montecarlo.ErrorBarWarning, match="disagree"):
        assert not montecarlo.pool([first, as_proportion(other, 30_000, 0)]).is_reliable


def agents(key, p):
    return random.bernoulli(key, p, (100_000,))


#: An estimate, and the most runs for which its memory is compared with that of 4,096.
MEMORY = {
    "many results": (
        lambda key, p, n: montecarlo.mean(key, lambda key: agents(key, p), n),
        BILLION,
    ),
    "their slope": (
        lambda key, p, n: jax.grad(
            lambda p: montecarlo.mean(key, lambda key: p * agents(key, 0.5), n).value.sum()
        )(p),
        10**8,
    ),
    "their gradient": (
        lambda key, p, n: montecarlo.gradient(key, lambda key, p: p * agents(key, 0.5), p, n),
        BILLION,
    ),
    "an expectation": (
        lambda key, p, n: montecarlo.expectation(key, jnp.sin, stats.norm(jnp.full(100_000, p)), n),
        BILLION,
    ),
}


@pytest.mark.parametrize("name", slow_after(2, list(MEMORY)))
def test_memory_does_not_grow_with_n(key, name):
    estimate, most = MEMORY[name]
    few, many = (temporary_bytes(lambda p, n=n: estimate(key, p, n), 0.1) for n in (4096, most))
    assert many < min(1.05 * few, 100e6)


NONE = np.zeros(0, "f")
EMPTY = {
    "mean": lambda key: montecarlo.mean(key, lambda key: random.normal(key, (0,)), 300).value,
    "gradient": lambda key: (
        montecarlo.gradient(key, lambda key, t: random.poisson(key, t).sum(), NONE, 300).value
    ),
    "truncate": lambda _: stats.truncate(stats.expon(NONE), 0.0, 1.0).mean(),
    "normal vectors": lambda _: stats.multivariate_normal(
        np.zeros(9), scale_tril=np.ones((0, 9, 9))
    ).log_prob(np.ones(9)),
    "a tolerance": lambda key: montecarlo.mean(key, lambda _: NONE, BILLION, rtol=0.1).value,
    "slope": lambda key: jax.jacrev(
        lambda t: montecarlo.mean(key, lambda key: random.poisson(key, t + NONE), 300).value
    )(1.0),
    "expectation": lambda key: montecarlo.expectation(key, jnp.sin, stats.norm(NONE), 300).value,
    "sobol": lambda key: (
        montecarlo.expectation(key, lambda x: x * NONE, stats.norm(), 256, method="sobol").value
    ),
    "integrate": lambda key: montecarlo.integrate(key, lambda x: x * NONE, 0, 1, 300).value,
    "shortfall": lambda key: montecarlo.shortfall(key, random.normal, NONE, 300).value,
    "replicate": lambda key: montecarlo.replicate(key, random.normal, 0),
    "pool": lambda key: montecarlo.pool([montecarlo.mean(key, lambda _: NONE, 300)]).value,
    "truncated count": lambda _: stats.truncate(stats.poisson(NONE), 1).var(),
    "mixture": lambda _: stats.mixture(np.ones((0, 3)), stats.norm(np.ones((0, 3)))).entropy(),
    "transform": lambda _: stats.transform(stats.norm(NONE), jnp.tanh).entropy(),
    "divergence": lambda _: stats.kl_divergence(stats.norm(NONE), stats.laplace()),
    "order statistic": lambda _: stats.order_statistic(stats.norm(NONE), 1, 3).mean(),
}


@pytest.mark.parametrize("name", slow_after(4, list(EMPTY)))
def test_an_empty_batch_gives_an_empty_result(key, name):
    with warnings.catch_warnings(action="error"):
        assert EMPTY[name](key).shape == (0,)


def test_the_parameters_may_be_a_series(key):
    rates = optional("pandas").Series([1.0, 2.0])
    assert montecarlo.gradient(key, lambda key, t: scaled(key, t).sum(), rates, 10).value.shape == (
        2,
    )
