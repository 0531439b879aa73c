"""The error of an Asian option's price against the time spent, by plain runs and Sobol points."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import options, save, timed

from jaxsim import montecarlo, random

args = options(__doc__)


def payoff(key):
    prices = 100 * jnp.exp(jnp.cumsum(0.025 * random.normal(key, 64) - 0.025**2 / 2))
    return jnp.maximum(prices.mean() - 100, 0)


def error_and_time(method, n):
    found, seconds = timed(
        lambda key: montecarlo.mean(key, payoff, n, method=method), random.key(0)
    )
    print(f"{method}, {n:,} runs: {found.value:.4f} +- {found.stderr:.4f} in {seconds:.3f} s")
    return seconds, found.stderr / found.value


figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for method, label in {"plain": "plain runs", "sobol": "Sobol points"}.items():
    sizes = [1 << power for power in ((12, 15, 18) if args.quick else range(12, 23, 2))]
    ax.loglog(*zip(*(error_and_time(method, n) for n in sizes), strict=True), "o-", label=label)
ax.set(title="An Asian option", xlabel="seconds, once compiled", ylabel="relative standard error")
ax.legend()
save(figure, args.out, "fewer_runs.png")
