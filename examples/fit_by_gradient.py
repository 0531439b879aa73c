"""Fit a gamma distribution to data by gradient descent through its sampler."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import options, save
from scipy import stats

from jaxsim import plot, random

args = options(__doc__)
size, steps = (256, 50) if args.quick else (4096, 600)
data_key, fit_key = random.split(random.key(0))
data = jnp.sort(1.5 * random.gamma(data_key, 4.0, size))


def distance(logs, key):
    """The squared Wasserstein distance between the data and as many fresh draws."""
    shape, mean = jnp.exp(logs)
    return jnp.mean((jnp.sort(mean / shape * random.gamma(key, shape, size)) - data) ** 2)


def descend(logs, key):
    logs -= 0.02 * jnp.clip(jax.grad(distance)(logs, key), -5, 5)
    return logs, jnp.exp(logs)


_, history = jax.lax.scan(descend, jnp.zeros(2), random.split(fit_key, steps))
shape, mean = history[-steps // 5 :].mean(axis=0)
print(f"Shape {shape:.2f} and scale {mean / shape:.2f}; the data have 4 and 1.5")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.paths(history, ax=left).set(title="Descent", xlabel="step", ylabel="parameter")
left.legend(["shape", "mean"])
plot.histogram(data, stats.gamma(float(shape), scale=float(mean / shape)), ax=right).set_title(
    "The data and the fitted law"
)
save(figure, args.out, "fit_by_gradient.png")
