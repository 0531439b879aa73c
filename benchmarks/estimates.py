"""`montecarlo.mean`, beside a plain `vmap` over the same simulation and over `jax.random`'s.

A job's size is its number of runs. The plain means give no error bar, and hold all runs at once.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxsim import montecarlo, random

from .accelerator.jobs import payoff, stepped
from .timing import Job, Program


def heston(r, key, sigma):
    def step(state, z):
        x, v = state
        root = jnp.sqrt(jnp.maximum(v, 0) / 32)
        return (x + root * z[0], v + (0.04 - v) / 32 + sigma * root * z[1]), x

    return jnp.exp(lax.scan(step, (0.0, 0.04), r.normal(key, (32, 2)))[1]).mean()


SIMULATIONS = {
    "one draw": lambda r, key, sigma: jnp.exp(sigma * r.normal(key)),
    "a count": lambda r, key, sigma: r.poisson(key, 100 * sigma) ** 2,
    "a path": payoff,
    "a scan": stepped,
    "Heston's paths": heston,
    "1,000 results": lambda r, key, sigma: r.bernoulli(key, sigma, (1000,)),
}


def job(name, simulate):
    def by_mean(n, key, sigma):
        found = montecarlo.mean(key, lambda key: simulate(random, key, sigma), n)
        return found.value, found.stderr

    def by_vmap(r, n, key, sigma):
        return jax.vmap(lambda key: simulate(r, key, sigma))(r.split(key, n)).mean(axis=0)

    def build(function, size, _dtype):
        return Program(partial(function, size), jax.random.key(0), 0.3)

    contenders = {
        "jaxsim": partial(build, by_mean),
        "jaxsim, by vmap": partial(build, partial(by_vmap, random)),
        "jax.random": partial(build, partial(by_vmap, jax.random)),
    }
    targets = {"jaxsim, by vmap": 0.95, "jax.random": 1}
    return Job(f"mean of {name}", contenders, targets, 17, True, (100, 10_000, 1 << 17))


JOBS = [job(*case) for case in SIMULATIONS.items()]
