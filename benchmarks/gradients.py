"""Gradients of simulations, beside a likelihood ratio written by hand and finite differences.

What counts is the time to a given error, which is in proportion to the variance of one run times
its time. Run it as `python -m benchmarks.gradients`.
"""

import dataclasses
import itertools
import statistics
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxsim import montecarlo, random, stats

from .report import figure, table
from .timing import measurements

RUNS = 1 << 14
#: A central difference steps by this share of the parameter, with common random numbers.
STEP = 0.02


@dataclasses.dataclass
class Ledger:
    """Draws counts. For the estimator by hand, it also adds up their log probabilities."""

    by_hand: bool
    total: float = 0.0

    def draw(self, key, family, *parameters):
        if not self.by_hand:
            return family(*parameters).sample(key) * 1.0
        x = family(*lax.stop_gradient(parameters)).sample(key)
        self.total += family(*parameters).log_prob(x).sum()
        return x * 1.0


def repeated(by_hand, step, key, start, n):
    """Run step(ledger, key, state) n times. Return the last state and the log probability."""

    def turn(carry, key):
        own = Ledger(by_hand, carry[1])
        return (step(own, key, carry[0]), own.total), None

    return lax.scan(turn, (start, 0.0), random.split(key, n))[0]


def epidemic(size, by_hand, key, contact):
    def day(own, key, state):
        (susceptible, ill), (first, second) = state, random.split(key)
        new = own.draw(first, stats.binom, susceptible, -jnp.expm1(-contact * ill / size))
        return susceptible - new, ill + new - own.draw(second, stats.binom, ill, 0.1)

    (susceptible, _), total = repeated(by_hand, day, key, (0.99 * size, 0.01 * size), 30)
    return 1 - susceptible / size, total


def walk(by_hand, key, reach):
    def step(own, key, x):
        return x + 2 * own.draw(key, stats.bernoulli, jnp.exp(-x / reach) * (1 - 1e-6)) - 1

    x, total = repeated(by_hand, step, key, 0.0, 50)
    return x**2, total


def hierarchy(by_hand, key, scale):
    own, (first, second, third) = Ledger(by_hand), random.split(key, 3)
    count = own.draw(second, stats.poisson, random.gamma(first, 2.0) * scale)
    return (count + scale * random.normal(third)) ** 2, own.total


def queues(by_hand, key, rates):
    own = Ledger(by_hand)
    return jnp.maximum(own.draw(key, stats.poisson, rates) - 3, 0).sum(), own.total


MODELS = {
    "epidemic of 100,000": (partial(epidemic, 1e5), 0.3, RUNS),
    "epidemic of 1,000": (partial(epidemic, 1e3), 0.3, RUNS),
    "walk of 50 steps": (walk, 100.0, RUNS),
    "gamma, Poisson and normal": (hierarchy, 1.5, 16 * RUNS),
    "10,000 Poisson rates": (queues, jnp.linspace(1, 5, 10_000), RUNS // 16),
}


def timed(function, point):
    """Return the result, and the median seconds of five calls after the one that compiles."""
    call = partial(jax.jit(function), point)
    runs = itertools.islice(measurements(call), 1, 6)
    return call(), statistics.median(seconds for seconds, *_ in runs)


def row(name, model, point, n):
    key = random.key(0)
    keys = random.split(key, n)

    def simulate(key, x):
        return model(False, key, x)[0]

    def ours(x):
        return jnp.mean(n * montecarlo.gradient(key, simulate, x, n).stderr ** 2)

    def by_hand(x):
        def one(key):
            (f, _), back = jax.vjp(partial(model, True, key), x)
            return f, back((1.0, 0.0))[0], back((0.0, 1.0))[0]

        f, path, score = jax.vmap(one)(keys)
        return (path + (score.T * (f - f.mean())).T).var(axis=0).mean()

    def differences(x):
        high, low = (jax.vmap(simulate, (0, None))(keys, x * (1 + h)) for h in (STEP, -STEP))
        return ((high - low) / (2 * STEP * x)).var()

    _, plain = timed(lambda x: montecarlo.mean(key, lambda key: simulate(key, x), n).value, point)
    variance, seconds = timed(ours, point)
    peers = [timed(f, point) for f in (by_hand, differences)[: 2 - jnp.ndim(point)]]
    ratios = [peers[0][0] / variance, *(v * s / (variance * seconds) for v, s in peers)]
    cells = [f"{figure(float(x))}x" for x in (seconds / plain, *ratios)]
    return [name, *cells, *[""] * (4 - len(cells))]


def report():
    head = [
        "model",
        "time over `mean`'s",
        "variance by hand",
        "cost by hand",
        "cost by differences",
    ]
    return table(head, [row(name, *model) for name, model in MODELS.items()])


if __name__ == "__main__":
    print(report())
