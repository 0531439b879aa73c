"""How often a 95% interval holds the right value, and how often its estimate raises a doubt.

Run it as `python -m benchmarks.coverage`.
"""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats as reference

from jaxsim import montecarlo, random, stats

from .report import table

DRAWS, REPEATS = 10_000, 400
MOST_RUNS, STOPPED_REPEATS = 10**7, 1000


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
    "99% shortfall of a default of chance 0.3%": (
        lambda key: montecarlo.shortfall(key, stats.bernoulli(0.003), 0.99, DRAWS),
        0.3,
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


#: Simulations for a tolerance, with their right values and that tolerance.
STOPPED = [
    ("an exponential", random.exponential, 1, {"rtol": 0.02}),
    ("an exponential", random.exponential, 1, {"rtol": 0.003}),
    (
        "a log-normal, sigma 1",
        lambda key: jnp.exp(random.normal(key)),
        math.exp(0.5),
        {"rtol": 0.02},
    ),
    (
        "a log-normal, sigma 2",
        lambda key: jnp.exp(2 * random.normal(key)),
        math.exp(2),
        {"rtol": 0.02},
    ),
    ("a chance of 1e-4", lambda key: random.bernoulli(key, 1e-4), 1e-4, {"rtol": 0.1}),
    (
        "a loss of 50, with a chance of 1e-4",
        lambda key: 50 * random.bernoulli(key, 1e-4),
        0.005,
        {"atol": 0.01},
    ),
    ("a Pareto, index 1.5", lambda key: random.pareto(key, 1.5), 3, {"rtol": 0.02}),
]


def shares(holds, warns):
    return [f"{x.mean():.0%}" for x in (holds, warns, ~holds & ~warns)]


def row(name, estimate, right):
    def trial(key):
        found = estimate(key)
        low, high = found.interval(0.95)
        return (low <= right) & (right <= high), ~found.is_reliable

    keys = random.split(random.key(0), REPEATS)
    holds, warns = jax.jit(lambda keys: jax.lax.map(trial, keys))(keys)
    return [name, *shares(holds, warns)]


def stopped(name, simulate, right, **tolerance):
    """The row of a mean that stops at a tolerance, which cannot be under jit."""
    with warnings.catch_warnings(action="ignore"):
        keys = random.split(random.key(0), STOPPED_REPEATS)
        found = [montecarlo.mean(key, simulate, MOST_RUNS, **tolerance) for key in keys]
    intervals = (x.interval(0.95) for x in found)
    holds = np.array([low <= right <= high for low, high in intervals])
    warns = np.array([not x.is_reliable for x in found])
    (option, value), runs = *tolerance.items(), np.median([x.n for x in found])
    return [f"{name}, {option}={value:g}", *shares(holds, warns), f"{runs:,.0f}"]


def report():
    head = ["the interval holds", "it warns", "it misses in silence"]
    groups = {"sound estimates": SOUND, "unsound estimates": UNSOUND}
    tables = [
        table([title, *head], [row(name, *case) for name, case in cases.items()])
        for title, cases in groups.items()
    ]
    rows = [stopped(*case, **tolerance) for *case, tolerance in STOPPED]
    return "\n\n".join([*tables, table(["means to a tolerance", *head, "median runs"], rows)])


if __name__ == "__main__":
    print(report())
