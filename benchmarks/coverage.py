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


def by_sobol(function, *arguments):
    return lambda key: function(key, *arguments, 1 << 13, method="sobol")


def rare(simulate, level):
    return lambda key: montecarlo.probability(key, simulate, level, 1 << 18)


def total(key):
    return random.normal(key, 16).sum() / 4


def call(key, spot=100.0):
    return jnp.maximum(spot * jnp.exp(0.2 * total(key) - 0.02) - 100, 0)


def heads(key):
    return random.bernoulli(key, 0.5, 30).sum()


#: Estimates that place their draws. All but the quantile and the shortfall are unbiased.
PLACED = {
    "Sobol: a call": (by_sobol(montecarlo.mean, call), 100 * (1 - 2 * TAIL(0.1))),
    "Sobol: its delta": (by_sobol(montecarlo.gradient, call, 100.0), 1 - TAIL(0.1)),
    "Sobol: one coin": (by_sobol(montecarlo.mean, lambda key: random.bernoulli(key, 0.3)), 0.3),
    "Sobol: P(over 20 heads of 30)": (
        by_sobol(montecarlo.mean, lambda key: heads(key) > 20),
        reference.binom.sf(20, 30, 0.5),
    ),
    "Sobol: largest of 5 exponentials": (
        by_sobol(montecarlo.mean, lambda key: random.exponential(key, 5).max()),
        137 / 60,
    ),
    "Sobol: 95% quantile of a sum": (by_sobol(montecarlo.quantile, total, 0.95), 1.6448536),
    "Sobol: 95% shortfall of a sum": (by_sobol(montecarlo.shortfall, total, 0.95), 2.0627128),
    "rare: a sum, 1e-9": (rare(total, 6.0), TAIL(6)),
    "rare: either side, 4e-8": (rare(lambda key: abs(total(key)), 5.5), 2 * TAIL(5.5)),
    "rare: any of 8, 1e-11": (rare(lambda key: random.normal(key, 8).max(), 7.0), 8 * TAIL(7)),
    "rare: over 27 heads of 30, 4e-7": (rare(heads, 27), reference.binom.sf(27, 30, 0.5)),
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
    ("a call", call, 100 * (1 - 2 * TAIL(0.1)), {"rtol": 1e-4, "method": "sobol"}),
    ("heads of 30, squared", lambda key: heads(key) ** 2, 232.5, {"rtol": 3e-4, "method": "sobol"}),
    ("a Pareto, index 1.5", lambda key: random.pareto(key, 1.5), 3, {"rtol": 0.02}),
]


def shares(holds, warns):
    return [f"{x.mean():.0%}" for x in (holds, warns, ~holds & ~warns)]


def row(name, estimate, right):
    """Its last cell is the mean error of the repeats, in standard errors of that mean."""
    found = jax.jit(lambda keys: jax.lax.map(estimate, keys))(random.split(random.key(0), REPEATS))
    (low, high), errors = found.interval(0.95), np.asarray(found.value, float) - right
    bias = errors.mean() / errors.std() * REPEATS**0.5
    return [name, *shares((low <= right) & (right <= high), ~found.is_reliable), f"{bias:+.1f}"]


def stopped(name, simulate, right, **options):
    """The row of a mean that stops at a tolerance, which cannot be under jit."""
    with warnings.catch_warnings(action="ignore"):
        keys = random.split(random.key(0), STOPPED_REPEATS)
        found = [montecarlo.mean(key, simulate, MOST_RUNS, **options) for key in keys]
    intervals = (x.interval(0.95) for x in found)
    holds = np.array([low <= right <= high for low, high in intervals])
    warns = np.array([not x.is_reliable for x in found])
    given, runs = (f"{x}={y!r}" for x, y in options.items()), np.median([x.n for x in found])
    return [", ".join([name, *given]), *shares(holds, warns), f"{runs:,.0f}"]


def report():
    head = ["the interval holds", "it warns", "it misses in silence"]
    groups = {"sound estimates": SOUND, "unsound estimates": UNSOUND}
    tables = [
        table([title, *head], [row(name, *case)[:-1] for name, case in cases.items()])
        for title, cases in groups.items()
    ]
    rows = [row(name, *case) for name, case in PLACED.items()]
    tables.append(table(["fewer runs", *head, "bias, in standard errors"], rows))
    rows = [stopped(*case, **tolerance) for *case, tolerance in STOPPED]
    return "\n\n".join([*tables, table(["means to a tolerance", *head, "median runs"], rows)])


if __name__ == "__main__":
    print(report())
