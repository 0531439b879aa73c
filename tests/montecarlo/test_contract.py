"""Every estimate keeps the promises of a sampler. `tests/devices` has those of a mesh."""

import contextlib

import jax
import numpy as np
import pytest

from jaxsim import montecarlo, random
from tests.montecarlo.catalogue import ESTIMATES
from tests.support import assert_same, slow_after


def draw(key, t):
    return random.bernoulli(key, t).astype(t.dtype) + t


def coin_and_noise(key, t):
    first, second = random.split(key)
    return draw(first, t) * random.uniform(second)


@pytest.mark.parametrize("name", slow_after(1, sorted(ESTIMATES, key=lambda x: x != "shortfall")))
def test_strict_modes_jit_and_vmap_change_nothing(name):
    estimate, t = ESTIMATES[name], jax.numpy.array([0.3, 0.6])
    expected = [estimate(jax.random.key(0), x, coin_and_noise) for x in t]
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.debug_key_reuse(True))
        stack.enter_context(jax.checking_leaks())
        mapped = jax.jit(jax.vmap(lambda t: estimate(jax.random.PRNGKey(0), t, coin_and_noise)))
        np.testing.assert_allclose(mapped(t), expected, rtol=1e-4)


@pytest.mark.parametrize("name", slow_after(1, ["gradient", "mean", "quantile", "replicate"]))
def test_an_rbg_key_gives_each_run_its_own_bits(name):
    def simulate(key, t):
        return t * jax.random.uniform(key)

    key, t = jax.random.key(0, impl="rbg"), np.float32(1)
    runs = np.array(jax.lax.map(lambda i: simulate(jax.random.fold_in(key, i), t), np.arange(3000)))
    expected = {"quantile": np.sort(runs)[2699], "replicate": runs[:11]}.get(name, runs.mean())
    assert_same(ESTIMATES[name](key, t, simulate), expected)


def test_a_long_run_works_under_the_guard_of_transfers_and_without_jit(key):
    with jax.transfer_guard("disallow"), jax.disable_jit():
        found = montecarlo.pool([montecarlo.mean(key, random.uniform, 10**6, rtol=0.1)])
    assert found.n == 2048
