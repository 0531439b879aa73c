"""Fit an epidemic's two rates with Optax, by gradients through its binomial draws."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from common import options, save

from jaxsim import montecarlo, random

args = options(__doc__)
steps, runs = (10, 64) if args.quick else (200, 256)
days, population, truth = 60, 10_000, jnp.array([0.35, 0.12])


def outbreak(key, rates):
    """Return the number of people who are ill on each day."""

    def day(state, key):
        (susceptible, ill), (first, second) = state, random.split(key)
        new = random.binomial(first, susceptible, -jnp.expm1(-rates[0] * ill / population))
        recovered = random.binomial(second, ill, -jnp.expm1(-rates[1]))
        return (susceptible - new, ill + new - recovered), ill

    return jax.lax.scan(day, (population - 100.0, 100.0), random.split(key, days))[1]


data_key, fit_key, show_key = random.split(random.key(0), 3)
observed = outbreak(data_key, truth)


def loss(log_rates, key):
    def distance(key):
        return jnp.mean(jnp.square((outbreak(key, jnp.exp(log_rates)) - observed) / 1000))

    return montecarlo.mean(key, distance, runs).value


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.9)


def descend(state, key):
    log_rates, moments = state
    updates, moments = optimizer.update(jax.grad(loss)(log_rates, key), moments)
    return (optax.apply_updates(log_rates, updates), moments), jnp.exp(log_rates)


start = jnp.log(jnp.array([0.6, 0.3]))
_, history = jax.lax.scan(descend, (start, optimizer.init(start)), random.split(fit_key, steps))
print("Contact rate {:.3f} and recovery rate {:.3f};".format(*history[-1]), "the data have", truth)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(history, label=["contact", "recovery"])
left.hlines(truth, 0, steps, "grey", "dotted")
left.set(title="Descent", xlabel="step", ylabel="rate")
left.legend()
fitted = jax.vmap(outbreak, (0, None), 1)(random.split(show_key, 30), history[-1])
right.plot(fitted, color="C0", alpha=0.2)
right.plot(observed, "k.")
right.set(title="The data, and 30 outbreaks at the fitted rates", xlabel="day", ylabel="ill")
save(figure, args.out, "calibrate_epidemic.png")
