import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import methods, random
from tests.support import assert_same, slow_after


def coin(key, p):
    return random.bits(key, dtype=np.uint32)


def heads(x, p):
    return jnp.log(p)


@pytest.mark.parametrize("max_trials", slow_after(1, [3, 1, 1000]))
def test_every_schedule_gives_the_same_values_and_trials(key, max_trials):
    """Plain, in lanes with padding, and in chunks whose last one overlaps."""
    p = np.random.default_rng(0).uniform(0.05, 1, 300_001).astype("f")
    results = [
        methods.rejection(key, coin, heads, args=(p[:n],), max_trials=max_trials)
        for n in (200, 70_001, p.size)
    ]
    for shorter in results[:2]:
        assert_same(jax.tree.map(lambda x, n=shorter.value.size: x[:n], results[-1]), shorter)
    assert results[-1].trials.max() <= max_trials


@pytest.mark.slow
def test_long_lanes_give_the_values_of_short_ones(key):
    long, short = (random.poisson(key, 10.5, n) for n in (2**22 + 1, 2**18))
    assert np.mean(long[: 2**18] != short) < 1e-5  # A last digit may flip a test.
    assert long.min() >= 0


def test_chunks_find_each_broadcast_parameter(key):
    n, p = np.arange(600).reshape(3, 1, 200), (np.arange(700) % 2.0)[:, None]
    np.testing.assert_array_equal(random.binomial(key, n, p), n * p)


@pytest.mark.slow
def test_nested_vmap_over_many_keys(key):
    keys, a = jax.random.split(key, (3, 100_000)), jnp.array([0.5, 2.0, 9.0])
    draws = jax.vmap(jax.vmap(random.gamma, (0, None)))(keys, a)
    for i, j in [(0, 0), (1, 77_777), (2, 99_999)]:
        assert_same(draws[i, j], random.gamma(keys[i, j], a[i]))


def test_a_sampler_with_loops_refuses_more_than_32_bits_of_elements(key):
    with pytest.raises(ValueError, match=r"fewer than 2\^32 elements"):
        random.gamma(key, 2.0, (1 << 16, 1 << 16))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bernoulli", "poisson"])
def test_one_call_draws_more_than_2_to_the_31(key, name):
    x = np.asarray(getattr(random, name)(key, 0.5, (2**31 + 4096,), dtype=np.int8))
    assert abs(x[-(2**20) :].mean() - 0.5) < 0.005 and x.min() == 0
    assert (x[2**31 :] != x[:4096]).any()
