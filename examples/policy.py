"""Train a squashed normal policy with Flax and Optax, to reach a target that it is shown."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import options, save
from flax import linen

from jaxsim import random, stats

args = options(__doc__)
steps, batch, temperature = 60 if args.quick else 1500, 256, 0.02


class Policy(linen.Module):
    @linen.compact
    def __call__(self, target):
        hidden = jnp.tanh(linen.Dense(32)(target))
        mean, log_scale = jnp.split(linen.Dense(4)(hidden), 2, axis=-1)
        return stats.transform(stats.independent(stats.norm(mean, jnp.exp(log_scale))), jnp.tanh)


def loss(weights, key):
    """The soft actor's objective: the squared miss, less a bonus for entropy."""
    first, second = random.split(key)
    target = random.uniform(first, (batch, 2), minval=-0.9, maxval=0.9)
    action, log_prob = Policy().apply(weights, target).sample_and_log_prob(second)
    miss = jnp.square(action - target).sum(axis=1)
    return jnp.mean(miss + temperature * log_prob), miss.mean()


optimizer = optax.adam(0.01)


def train(state, key):
    weights, moments = state
    slopes, miss = jax.grad(loss, has_aux=True)(weights, key)
    updates, moments = optimizer.update(slopes, moments)
    return (optax.apply_updates(weights, updates), moments), miss


start_key, train_key, show_key = random.split(random.key(0), 3)
weights = Policy().init(start_key, jnp.zeros(2))
state = weights, optimizer.init(weights)
(weights, _), misses = jax.lax.scan(train, state, random.split(train_key, steps))
print(f"The mean squared miss fell from {misses[0]:.2f} to {misses[-1]:.3f}")

targets = jnp.array([[-0.8, 0.8], [0.0, 0.0], [0.6, -0.4]])
actions = Policy().apply(weights, targets).sample(show_key, (300, 3))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogy(misses)
left.set(title="Training", xlabel="step", ylabel="mean squared miss")
right.plot(actions[..., 0], actions[..., 1], ".", markersize=3)
right.plot(*targets.T, "k+", markersize=14)
right.set(title="Actions for three targets", xlim=(-1, 1), ylim=(-1, 1), aspect="equal")
save(figure, args.out, "policy.png")
