from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import methods
from tests.joint import METHODS
from tests.optional import optional
from tests.support import assert_law, assert_mean, assert_same, slow_after

blackjax = optional("blackjax")

WEIGHTS = np.array([0, 0.31, 0.04, 0, 0.5, 0.15, 0], "f")


@pytest.mark.parametrize("method", METHODS)
def test_counts_have_the_mean_and_the_spread_of_their_scheme(key, method):
    draw = jax.jit(jax.vmap(partial(methods.resample, n=5, method=method), (0, None)))
    index = np.asarray(draw(jax.random.split(key, 1 << 15), WEIGHTS))
    counts, mean = (index[..., None] == np.arange(7)).sum(1), 5 * WEIGHTS.astype(float)
    rest, ends = mean % 1, mean.cumsum()[:, None] - np.arange(5)
    overlap = ends.clip(0, 1) - (ends - mean[:, None]).clip(0, 1)
    variance = {
        "systematic": rest * (1 - rest),
        "stratified": (overlap * (1 - overlap)).sum(1),
        "residual": rest * (1 - rest / rest.sum()),
        "multinomial": mean * (1 - WEIGHTS),
    }[method]
    assert (counts.sum(1) == 5).all() and not counts[:, WEIGHTS == 0].any()
    for i, column in enumerate(counts.T):
        assert_mean(column, mean[i], 1e-6)
        assert_mean((column - mean[i]) ** 2, variance[i], 1e-6)
    for bad in (-WEIGHTS, 0 * WEIGHTS, WEIGHTS - 0.1, WEIGHTS * np.nan):
        assert (draw(jax.random.split(key, 1 << 15), bad) == -1).all()


@pytest.mark.parametrize("method", slow_after(1, METHODS))
def test_millions_of_single_precision_weights(key, method):
    rng, n = np.random.default_rng(0), 3_000_001
    weights = (rng.random(n) ** 4 * (rng.random(n) < 0.5)).astype("f")
    index = jax.jit(partial(methods.resample, method=method))(key, weights)
    counts, mean = np.bincount(index, minlength=n), n * (weights / weights.sum(dtype=float))
    assert not counts[weights == 0].any()
    if method == "systematic":
        assert (abs(counts - mean) < 1).all()
    elif method == "residual":
        assert (counts >= np.floor(mean)).all()
    assert_law(np.asarray(index) * 100.0 // n, np.bincount(np.arange(n) * 100 // n, mean))


@pytest.mark.parametrize("method", METHODS[:3])
def test_equal_weights_keep_every_particle(key, method):
    assert methods.resample(key, np.full(37, 0.1), 74, method=method).tolist() == sorted(
        2 * [*range(37)]
    )


def test_log_weights_far_from_zero(key):
    with np.errstate(divide="ignore"):
        logs, expected = np.log(WEIGHTS.astype(float)), methods.resample(key, WEIGHTS, 50)
    assert_same(methods.resample(key, logs - 1e9, 50, log=True), expected)
    assert_same(jax.jit(partial(methods.resample, n=50, log=True))(key, logs + 200), expected)
    for weights, message in [
        ([-np.inf] * 2, "all -inf"),
        ([0, np.nan], "finite or -inf"),
        ([], "vector"),
    ]:
        with pytest.raises(ValueError, match=message):
            methods.resample(key, weights, log=True)


def test_blackjax_tempers_to_a_conjugate_posterior(key):
    smc = blackjax.tempered_smc(
        lambda x: -(x[0] ** 2) / 2,
        lambda x: -2 * (x[0] - 2) ** 2,
        blackjax.mala.build_kernel(),
        blackjax.mala.init,
        {"step_size": jnp.array([0.1])},
        methods.resample,
        num_mcmc_steps=20,
    )
    state, step = smc.init(jax.random.normal(key, (4000, 1))), jax.jit(smc.step)
    for i, level in enumerate([0.1, 0.3, 0.6, 1.0, 1.0, 1.0]):
        state, _ = step(jax.random.fold_in(key, i + 1), state, level)
    assert_law(state.particles[:, 0], stats.norm(1.6, 0.2**0.5))
