"""How often a 95% interval holds the right value, and how often its estimate raises a doubt.

Run it as `python -m benchmarks.coverage`.
"""

import math

import jax
import jax.numpy as jnp
from scipy import stats as reference

from jaxsim import montecarlo, random, stats

from .report import table

DRAWS, REPEATS = 10_000, 400


def expectation(f, law, proposal=None):
    return lambda key: montecarlo.expectation(key, f, law, DRAWS, proposal=proposal)


def identity(x):
    return x


NORMAL, TAIL = stats.norm(), reference.norm.sf
#: The estimate for a key, and its right value. In the first group the variance is finite.
SOUND = {
    "mean of an exponential": (expectation(identity, stats.expon()), 1),
    "fourth moment of a normal": (expectation(lambda x: x**4, NORMAL), 3),
    "mean of a log-normal, sigma 1": (expectation(identity, stats.lognorm(1.0)), math.exp(0.5)),
    "mean of a log-normal, sigma 2": (expectation(identity, stats.lognorm(2.0)), math.exp(2)),
    "mean of a Pareto, index 3": (expectation(identity, stats.pareto(3.0)), 1.5),
    "P(Z > 4), mostly with no hit": (expectation(lambda x: x > 4, NORMAL), TAIL(4)),
    "P(Z > 6), from N(6, 1)": (expectation(lambda x: x > 6, NORMAL, stats.norm(6.0)), TAIL(6)),
    "99.5% quantile of an exponential": (
        lambda key: montecarlo.quantile(key, stats.expon(), 0.995, DRAWS),
        math.log(200),
    ),
    "99.5% shortfall of an exponential": (
        lambda key: montecarlo.shortfall(key, stats.expon(), 0.995, DRAWS),
        math.log(200) + 1,
    ),
    "gradient of a squared Poisson count": (
        lambda key: montecarlo.gradient(key, lambda k, x: random.poisson(k, x) ** 2, 3.0, DRAWS),
        7,
    ),
}
UNSOUND = {
    "mean of a Pareto, index 1.2": (expectation(identity, stats.pareto(1.2)), 6),
    "mean of a Pareto, index 1.5": (expectation(identity, stats.pareto(1.5)), 3),
    "mean of a log-normal, sigma 4": (expectation(identity, stats.lognorm(4.0)), math.exp(8)),
    "E Z^2, from N(0, 0.4^2)": (expectation(jnp.square, NORMAL, stats.norm(0.0, 0.4)), 1),
    "P(Z > 1), from above 2 only": (
        expectation(lambda x: x > 1, NORMAL, stats.expon(2.0)),
        TAIL(1),
    ),
}


def row(name, estimate, right):
    def trial(key):
        found = estimate(key)
        low, high = found.interval(0.95)
        return (low <= right) & (right <= high), ~found.is_reliable

    keys = random.split(random.key(0), REPEATS)
    holds, warns = jax.jit(lambda keys: jax.lax.map(trial, keys))(keys)
    return [name, *(f"{x.mean():.0%}" for x in (holds, warns, ~holds & ~warns))]


def report():
    head = ["the interval holds", "it warns", "it misses in silence"]
    groups = {"sound estimates": SOUND, "unsound estimates": UNSOUND}
    return "\n\n".join(
        table([title, *head], [row(name, *case) for name, case in cases.items()])
        for title, cases in groups.items()
    )


if __name__ == "__main__":
    print(report())
