"""A stochastic epidemic, with binomial draws inside scan and vmap, timed beside jax.random."""

from functools import partial

import jax
import jax.numpy as jnp
from common import options, save, timed

import jaxsim.plot

args = options(__doc__)
runs, days, population = 16 if args.quick else 2048, 150, 100_000


def outbreak(random, key, contacts):
    def day(state, key):
        susceptible, infected = state
        first, second = random.split(key)
        new = random.binomial(first, susceptible, -jnp.expm1(-contacts * infected / population))
        recovered = random.binomial(second, infected, 0.1)
        return (susceptible - new, infected + new - recovered), infected

    return jax.lax.scan(day, (population - 3.0, 3.0), random.split(key, days))[1]


keys = jax.random.split(jax.random.key(0), runs)
for module in (jax.random, jaxsim.random):
    infected, seconds = timed(jax.vmap(partial(outbreak, module), (0, None), 1), keys, 0.3)
    peaks = infected.max(axis=0)
    print(
        f"{module.__name__:14s}{seconds * 1e3:8.1f} ms; "
        f"{jnp.mean(peaks < 100):.1%} die out; median peak {jnp.median(peaks):,.0f}"
    )

ax = jaxsim.plot.paths(infected, most=40)
ax.set(title="Outbreaks from three cases", xlabel="day", ylabel="infected")
save(ax.figure, args.out, "epidemic.png")
