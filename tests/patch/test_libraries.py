"""Real libraries, unchanged, draw from jaxsim under the patch and still get the right answers."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from scipy import stats

import jaxsim
from tests.support import assert_law, assert_share


@pytest.fixture(autouse=True)
def _patched():
    jaxsim.patch()


def draws_from_jaxsim(function, *arguments):
    return "draw[" in str(jax.make_jaxpr(function)(*arguments))


def test_flax(key):
    from flax import linen, nnx

    def weights(key):
        return nnx.Linear(256, 64, rngs=nnx.Rngs(key)).kernel[...]

    def kept(key):
        return (
            linen.Dropout(0.25, deterministic=False).apply(
                {}, jnp.ones(4096), rngs={"dropout": key}
            )
            > 0
        )

    assert draws_from_jaxsim(weights, key) and draws_from_jaxsim(kept, key)
    assert_law(jax.jit(weights)(key), stats.truncnorm(-2, 2, scale=1 / 16 / 0.87962566))
    assert_share(jax.jit(kept)(key), 0.75)


def test_optax(key):
    import optax

    def noise(key):
        noisy, zeros = optax.add_noise(4.0, 0.55, key), [jnp.zeros(4096)]
        return noisy.update(zeros, noisy.init(zeros))[0][0]

    assert draws_from_jaxsim(noise, key)
    assert_law(jax.jit(noise)(key), stats.norm(scale=2))


def test_equinox(key):
    import equinox

    def weights(key):
        return equinox.nn.Linear(64, 64, key=key).weight

    assert draws_from_jaxsim(weights, key)
    assert_law(equinox.filter_jit(weights)(key), stats.uniform(-1 / 8, 1 / 4))


def test_blackjax(key):
    import blackjax

    sampler = blackjax.mala(lambda x: -x @ x / 2, 0.5)

    def last(key):
        start, keys = sampler.init(jnp.zeros(2)), jax.random.split(key, 60)
        return lax.scan(lambda state, key: sampler.step(key, state), start, keys)[0].position

    assert draws_from_jaxsim(last, key)
    assert_law(jax.jit(jax.vmap(last))(jax.random.split(key, 2048)), stats.norm())


def test_numpyro(key):
    import numpyro
    from numpyro import distributions

    def model():
        numpyro.sample(
            "count", distributions.Poisson(numpyro.sample("rate", distributions.Gamma(3.0, 0.25)))
        )

    predict = numpyro.infer.Predictive(model, num_samples=8192, parallel=True)
    assert draws_from_jaxsim(predict, key)
    assert_law(jax.jit(predict)(key)["count"], stats.nbinom(3, 0.2))


def test_diffrax(key):
    import diffrax

    def increment(key):
        tree = diffrax.VirtualBrownianTree(0.0, 1.0, 1e-3, (), key, diffrax.SpaceTimeTimeLevyArea)
        return tree.evaluate(0.3, 0.55, use_levy=True).W

    assert draws_from_jaxsim(increment, key)
    assert_law(jax.jit(jax.vmap(increment))(jax.random.split(key, 4096)), stats.norm(scale=0.5))
