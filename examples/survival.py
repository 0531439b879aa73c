"""Fit a Weibull model to censored lifetimes by gradient, then impute the censored ones."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import options, save

from jaxsim import plot, random, stats

args = options(__doc__)
patients, steps = (300, 100) if args.quick else (5000, 600)
life_key, exit_key, impute_key = random.split(random.key(0), 3)

# Each patient is followed until death or until leaving the study, whichever comes first.
truth = stats.weibull_min(1.8, scale=6.0)
lifetimes, exits = truth.sample(life_key, patients), stats.uniform(1, 8).sample(exit_key, patients)
times, is_censored = jnp.minimum(lifetimes, exits), exits < lifetimes


def model(logs):
    shape, scale = jnp.exp(logs)
    return stats.weibull_min(shape, scale=scale)


def loss(logs):
    """A death counts with its density, and a censored time with the chance of outliving it."""
    law = model(logs)
    return -jnp.where(is_censored, law.logsf(times), law.logpdf(times)).mean()


start = jnp.log(jnp.array([1.0, times.mean()]))
logs = jax.lax.fori_loop(0, steps, lambda _, logs: logs - 0.2 * jax.grad(loss)(logs), start)
fitted = model(logs)
print("Shape {:.2f} and scale {:.2f}; the truth has 1.8 and 6".format(*jnp.exp(logs)))

# A censored patient's lifetime follows the model, truncated at that patient's own time.
imputed = jnp.where(is_censored, stats.truncate(fitted, low=times).sample(impute_key), times)
print(f"Mean time: {times.mean():.2f} as seen, {imputed.mean():.2f} as imputed")
print(f"The true mean lifetime is {truth.mean():.2f}")

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.histogram(times, truth, ax=axes[0]).set_title("The observed times and the true density")
plot.histogram(imputed, truth, ax=axes[1]).set_title("After imputing the censored times")
save(figure, args.out, "survival.png")
