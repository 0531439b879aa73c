"""Every estimate, and every way to differentiate one. One entry here puts it under the contracts.

Each is a function of a key, of a parameter t, of draw(key, t), which gives one number, and of the
keywords of the estimate. It returns an array.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxsim import compose, markov, methods, montecarlo, random, stats

N = 3000


def _of_key(function, *arguments):
    def estimate(key, t, draw, **keywords):
        return function(key, lambda key: draw(key, t), *arguments, **keywords)

    return estimate


def _of_sampler(function, *arguments):
    """The draws of a distribution stand in for the simulation, which gets a key of its own."""

    def estimate(key, t, draw, **keywords):
        return function(key, stats.gamma(jnp.mean(t)), *arguments, **keywords)

    return estimate


def _gradient(key, t, draw, **keywords):
    return montecarlo.gradient(key, draw, t, N, **keywords)


def _expectation(key, t, draw, **keywords):
    def keys(key, shape):
        return random.split(key, shape)

    return montecarlo.expectation(key, lambda key: draw(key, t), keys, N, **keywords)


def _probability(key, t, draw, mesh=None):
    """It takes no mesh. The level is one that no result ties with."""
    return montecarlo.probability(key, lambda key: draw(key, t), 1.1 * jnp.sum(t), 8 * N)


def _integrate(key, t, draw, **keywords):
    return montecarlo.integrate(key, lambda x: jnp.exp(-x * t).sum(), 0, 1, N, **keywords)


def _value(estimate):
    return lambda *arguments, **keywords: estimate(*arguments, **keywords).value


def _slope(estimate):
    return jax.grad(lambda *arguments, **keywords: estimate(*arguments, **keywords).sum(), 1)


VALUES = {
    "mean": _value(_of_key(montecarlo.mean, N)),
    "gradient": _value(_gradient),
    "replicate": _of_key(montecarlo.replicate, 11),
    "shortfall": _value(_of_key(montecarlo.shortfall, 0.9, N)),
    "quantile": _value(_of_key(montecarlo.quantile, 0.9, N)),
    "expectation": _value(_expectation),
    "integrate": _value(_integrate),
    "quantile of a sampler": _value(_of_sampler(montecarlo.quantile, 0.9, 1 << 18)),
    "shortfall of a sampler": _value(_of_sampler(montecarlo.shortfall, 0.9, 1 << 18)),
    "probability": _value(_probability),
}
VALUES |= {
    f"{name} by Sobol": functools.partial(VALUES[name], method="sobol")
    for name in ("mean", "gradient", "quantile", "shortfall")
}
ESTIMATES = VALUES | {
    f"slope of {name}": _slope(VALUES[name])
    for name in (
        *("mean", "shortfall", "expectation", "integrate", "shortfall of a sampler"),
        "mean by Sobol",
    )
}


def plain(key, t):
    """A count, a draw by rejection and a coin."""
    keys = random.split(key, 3)
    count, size = random.poisson(keys[0], t).sum(), random.gamma(keys[1], t).sum()
    return count + size * random.bernoulli(keys[2], 0.3)


@jax.custom_vjp
def _doubled(x):
    return 2 * x


_doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def with_rules(key, t):
    """Custom derivatives, control flow, and JAX's own samplers."""

    def step(x, key):
        x = jax.nn.relu(x + t.mean() * jax.random.normal(key))
        return lax.cond(jax.random.uniform(key) < 0.5, _doubled, jnp.sin, x), None

    end = jax.checkpoint(lambda x: lax.scan(step, x, random.split(key, 3))[0])(t.sum())
    return lax.custom_root(
        lambda x: 2 * x - end, 0.0, lambda f, x: -f(x) / 2, lambda g, y: y / g(1.0)
    )


def with_closures(key, t):
    """Tables, chains, distributions, and the samplers that call the user's functions."""
    keys, scale = random.split(key, 6), t.mean()
    draws = [
        methods.alias_table([1, 2, 3]).sample(keys[0]),
        markov.ehrenfest(4).simulate(keys[1], 3)[-1],
        markov.simulate(keys[2], lambda key, x: x + scale * random.normal(key), 0.0, 3)[-1],
        compose.convolution(keys[3], random.laplace, 3),
        methods.rejection_region(keys[4], lambda x: x * x < 0.5, -1.0, 1.0).value,
        stats.truncate(stats.norm(scale), 0.0).sample(keys[5]),
    ]
    return sum(draws)


SIMULATIONS = {"plain": plain, "with rules": with_rules, "with closures": with_closures}
