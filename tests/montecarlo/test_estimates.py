import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import montecarlo, random
from tests.support import SIGMAS, assert_same, assert_share, slow_after, temporary_bytes

GAUSSIAN = 0.746824132812427


def bell(x):
    return jnp.exp(-(x**2))


def assert_covers(estimate, truth):
    assert (
        abs(np.asarray(estimate.value, float) - truth)
        <= SIGMAS * estimate.stderr + 1.2e-7 * np.abs(truth)
    ).all()


@pytest.mark.slow
def test_the_two_integrals(key):
    plain, mirrored = (
        montecarlo.integrate(key, bell, 0, 1, 1_000_002, antithetic=a) for a in (False, True)
    )
    assert_covers(plain, GAUSSIAN)
    assert_covers(mirrored, GAUSSIAN)
    assert mirrored.stderr < plain.stderr / 4 and plain.n == mirrored.n == 1_000_002
    assert_covers(
        montecarlo.integrate(key, lambda p: p[1] ** p[0], [0, 0], [1, 1], 10**6), np.log(2)
    )


def test_vector_integrands_over_a_box(key):
    estimate = montecarlo.integrate(
        key, lambda x: x * jnp.array([1, 1e25, 1e-25]), [0, 1, -2], [2, 4, 0], 10**5
    )
    truth = 12 * np.array([1, 2.5e25, -1e-25])
    assert_covers(estimate, truth)
    np.testing.assert_allclose(
        estimate.stderr, np.array([2, 3e25, 2e-25]) * 12**0.5 / 10**2.5, rtol=0.02
    )


@pytest.mark.parametrize("antithetic", slow_after(1, [True, False]))
def test_intervals_cover_95_percent_of_the_time(key, antithetic):
    def interval(key):
        return montecarlo.integrate(key, bell, 0, 1, 1000, antithetic=antithetic).interval(0.95)

    low, high = montecarlo.replicate(key, interval, 10_000)
    assert_share((low < GAUSSIAN) & (high > GAUSSIAN), 0.95)


@pytest.mark.slow
def test_many_points_keep_their_accuracy_in_bounded_memory(key):
    n = 10**9
    estimate = montecarlo.integrate(key, lambda x: 1000 + x, 0, 1, n)
    assert_covers(estimate, 1000.5)
    np.testing.assert_allclose(estimate.stderr, (12 * n) ** -0.5, rtol=1e-3)
    slope = jax.grad(lambda a: montecarlo.integrate(key, lambda x: bell(a * x), 0, 1, 10**9).value)
    assert temporary_bytes(slope, 1.0) < 20e6


def test_importance_weights_beyond_the_range_of_a_float(key):
    def shifted(by):
        return lambda key, shape: by + random.normal(key, shape)

    tail = montecarlo.expectation(
        key, lambda x: x > 12, shifted(12), 10**6, log_weight=lambda x: 72 - 12 * x
    )
    assert_covers(tail, stats.norm.sf(12))
    assert 0 < tail.stderr < tail.value / 100
    huge = montecarlo.expectation(
        key, lambda x: 1e-30, shifted(0.5), 10**6, log_weight=lambda x: 100.125 - x / 2
    )
    np.testing.assert_allclose(
        [huge.value, huge.ess], [1e-30 * np.exp(100), 1e6 * np.exp(-0.25)], rtol=0.01
    )


@pytest.mark.slow
def test_gradients(key):
    def estimate(a):
        return montecarlo.expectation(
            key, lambda x: a * x, lambda key, shape: random.gamma(key, a, shape), 300_000
        ).value

    np.testing.assert_allclose(jax.grad(estimate)(3.0), 6, rtol=0.01)
    at_zero = jax.grad(
        lambda a, b: montecarlo.integrate(key, lambda x: a * x, 0, b, 300_000).value, (0, 1)
    )
    np.testing.assert_allclose(at_zero(0.0, 2.0), [2, 0], rtol=0.01)
    np.testing.assert_allclose(at_zero(1.0, 2.0), [2, 2], rtol=0.01)


def test_nan_is_never_averaged_away(key):
    def rare(x):
        return jnp.where(x < 1e-5, jnp.nan, 0.0)

    assert np.isnan(montecarlo.integrate(key, rare, 0, 1, 10**6).value)
    assert np.isnan(
        montecarlo.expectation(key, jnp.zeros_like, random.uniform, 10**6, log_weight=rare).value
    )
    assert np.isnan(
        jax.jit(lambda high: montecarlo.integrate(key, jnp.ones_like, 0, high, 10).value)(np.nan)
    )


def test_mistakes_are_named(key):
    for arguments, message in [
        ((0, np.nan, 10), "high must be a number"),
        (([0, 0], [1, 1, 1], 10), "Cannot broadcast"),
        ((0, 1, 1), "n must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            montecarlo.integrate(key, bell, *arguments)
    with pytest.raises(ValueError, match="level"):
        montecarlo.integrate(key, bell, 0, 1, 10).interval(95)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_replicates_can_be_rerun_and_resumed(impl, capsys):
    def experiment(key):
        return random.bits(key, (2,)), jax.random.bits(key)

    key = jax.random.key(3, impl=impl)
    whole = montecarlo.replicate(key, experiment, 23)
    assert_same(experiment(jax.random.fold_in(key, 17)), jax.tree.map(lambda x: x[17], whole))
    resumed = montecarlo.replicate(key, experiment, 13, start=10, chunk=4, progress=True)
    assert_same(resumed, jax.tree.map(lambda x: x[10:], whole))
    assert "13/13" in capsys.readouterr().err
    assert montecarlo.replicate(key, experiment, 0)[0].shape == (0, 2)


def test_the_chunk_bounds_memory(key):
    def run(key):
        return montecarlo.replicate(
            key, lambda key: jnp.sort(random.normal(key, 1000))[0], 10**5, chunk=10
        )

    assert temporary_bytes(run, key) < 2e6
