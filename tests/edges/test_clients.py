"""Real Flax and Optax, with jaxsim in the place of jax.random."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from tests.optional import optional
from tests.support import assert_same

optax = optional("optax")
nnx = optional("flax.nnx")


@pytest.fixture
def calls(monkeypatch):
    """Put our samplers under every library, and note which are called."""
    called = set()

    def noted(name):
        def sampler(*args, **kwargs):
            called.add(name)
            return getattr(random, name)(*args, **kwargs)

        return sampler

    for name, theirs in list(vars(jax.random).items()):
        if inspect.isfunction(theirs) and getattr(random, name, theirs) is not theirs:
            monkeypatch.setattr(jax.random, name, noted(name))
    return called


def test_a_model_with_dropout_trains_with_noisy_gradients(key, calls):
    class Network(nnx.Module):
        def __init__(self, rngs):
            def initial(key, shape, dtype):
                return random.truncated_normal(key, -2, 2, shape, dtype) / np.sqrt(shape[0])

            self.hidden = nnx.Linear(2, 32, kernel_init=initial, rngs=rngs)
            self.dropout = nnx.Dropout(0.1, rngs=rngs)
            self.last = nnx.Linear(32, 1, kernel_init=initial, rngs=rngs)

        def __call__(self, x):
            return self.last(self.dropout(nnx.relu(self.hidden(x))))[:, 0]

    model, x = Network(nnx.Rngs(0)), random.normal(key, (256, 2))
    noisy = optax.chain(optax.add_noise(1e-4, 0.55, key=1), optax.adam(0.03))
    optimizer = nnx.Optimizer(model, noisy, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda m: jnp.mean((m(x) - x[:, 0] * x[:, 1]) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    losses = [float(step(model, optimizer)) for _ in range(200)]
    assert losses[-1] < losses[0] / 5
    assert {"bernoulli", "normal"} <= calls


def test_the_sharding_of_an_unsharded_array_asks_for_nothing(key):
    nowhere = jax.typeof(jnp.ones(8)).sharding
    for draw in (
        lambda **where: random.bernoulli(key, 0.9, 8, **where),
        lambda **where: random.permutation(key, 8, **where),
        lambda **where: random.choice(key, jnp.arange(3.0), 8, **where),
    ):
        assert_same(draw(out_sharding=nowhere), draw())


def test_a_metropolis_step_needs_no_clip(key):
    accept = jax.jit(random.bernoulli, static_argnames="dtype")
    p = jnp.array([1.5, np.inf, -0.5, np.nan])
    assert accept(key, p).tolist() == [True, True, False, False]
    assert accept(key, p, dtype=int).tolist() == [-1] * 4


@pytest.mark.slow
def test_limits_that_jax_random_allows(key):
    assert random.randint(key, 3, 5, 5).tolist() == [5] * 3
    assert random.gamma(key, [0.0, 1e-40]).tolist() == [0, 0]
    assert random.loggamma(key, 0.0) == -np.inf
    assert random.beta(key, [0.0, 2.0], [2.0, 0.0]).tolist() == [0, 1]
    assert jax.jit(random.dirichlet)(key, jnp.array([0.0, 2.0, 0.0])).tolist() == [0, 1, 0]
    assert jnp.isfinite(jax.grad(lambda a: random.dirichlet(key, a * jnp.arange(3))[1])(1.0))
    assert random.multinomial(key, 5, np.ones((4, 3)), shape=(4, 3)).shape == (4, 3)
    for call in (lambda: random.dirichlet(key, [0.0, 0.0]), lambda: random.beta(key, 0.0, 0.0)):
        with pytest.raises(ValueError, match="positive"):
            call()
