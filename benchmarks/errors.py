"""The time to a given error: of a mean to 0.1%, and of a rare probability to 10%.

Each contender first finds the runs that it needs, which is not timed. Its pilots are. SciPy's Sobol
points come with the model rewritten on them, and with a Brownian bridge, both by hand.
"""

import collections
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special
from scipy.stats import qmc

from jaxsim import montecarlo, random

from .timing import Job, Program

ERROR, RARE_ERROR, REPEATS, SCRAMBLES = 1e-3, 0.1, 8, 8


def prices(z):
    return 100 * jnp.exp(jnp.cumsum(0.025 * z - 0.025**2 / 2))


def asian(z):
    return jnp.maximum(prices(z).mean() - 100, 0)


def barrier(z):
    return jnp.where(prices(z).min() > 85, jnp.maximum(prices(z)[-1] - 100, 0), 0)


def heston(z):
    def step(state, z):
        (x, v), root = state, jnp.sqrt(jnp.maximum(state[1], 1e-12) / 64)
        shock = 0.714 * z[1] - 0.7 * z[0]
        return (x + root * z[0] - root**2 / 2, v + (0.04 - v) / 32 + 0.3 * root * shock), None

    return jnp.maximum(100 * jnp.exp(lax.scan(step, (0.0, 0.04), z)[0][0]) - 100, 0)


def waits(key, service, customers):
    def step(wait, times):
        return (jnp.maximum(wait + service * times[0] - times[1], 0),) * 2

    return lax.scan(step, 0.0, random.exponential(key, (customers, 2)))[1]


def epidemic(key):
    def day(state, key):
        (healthy, ill), (catching, healing) = state, random.split(key)
        caught = random.binomial(catching, healthy, -jnp.expm1(-0.3 * ill / 1e5))
        return (healthy - caught, ill + caught - random.binomial(healing, ill, 0.1)), None

    return 1e5 - lax.scan(day, (1e5, 50.0), random.split(key, 30))[0][0]


def credit_loss(key):
    market, firms = random.split(key)
    chance = jax.scipy.special.ndtr(0.58 * random.normal(market) - 2.3)
    return random.bernoulli(firms, chance, 100).sum()


def cycles(key):
    """Nothing can be gained here, since a shuffle keeps its bits."""
    return (random.permutation(key, 20) == jnp.arange(20)).sum() + 3


def gamma_product(key):
    """Nor here, where each draw costs a quantile and no few directions decide the result."""
    return jnp.cos(9 * random.gamma(key, 2.0, 20).prod()) + 3


PATHS = {"Asian option": (asian, 1), "barrier option": (barrier, 1), "Heston call": (heston, 2)}
OTHERS = {
    "queue of 50": lambda key: waits(key, 0.8, 50).mean(),
    "epidemic": epidemic,
    "credit loss": credit_loss,
    "fixed points of a shuffle": cycles,
    "chaotic function of gammas": gamma_product,
}
#: A simulation, and a level that it exceeds with the probability in its name.
RARE = {
    "sum of 100 normals, 1e-9": (lambda key: random.normal(key, 100).sum() / 10, 6.0),
    "largest of 30 normals, 4e-11": (lambda key: random.normal(key, 30).max(), 7.0),
    "wait in a queue, 1.5e-7": (lambda key: waits(key, 0.5, 200)[-1], 15.0),
}


def bridge(steps):
    """Return the matrix that takes normals, the first for the end of a path, to its increments."""
    path, rows = np.zeros((steps + 1, steps)), iter(np.eye(steps))
    path[-1], gaps = math.sqrt(steps) * next(rows), collections.deque([(0, steps)])
    while gaps:
        low, high = gaps.popleft()
        if high - low > 1:
            middle = (low + high) // 2
            path[middle] = (path[low] + path[high] + math.sqrt(high - low) * next(rows)) / 2
            gaps += [(low, middle), (middle, high)]
    return np.diff(path, axis=0).astype("f")


def enough(relative_error, goal, first=1 << 10):
    """Return the least power of two whose error, over a few repeats, meets the goal."""
    n = first
    while np.sqrt(np.mean([relative_error(n, seed) ** 2 for seed in range(REPEATS)])) > goal:
        n *= 2
    return n


def relative(estimate):
    return float(estimate.stderr / estimate.value)


def by_runs(simulate, _size, _dtype):
    n = (relative(montecarlo.mean(random.key(0), simulate, 1 << 18)) / ERROR) ** 2 * (1 << 18)
    return Program(lambda key: montecarlo.mean(key, simulate, int(n)), random.key(0))


def by_estimate(estimate, goal, first, _size, _dtype):
    def error(n, seed):
        return np.nan_to_num(relative(compiled(random.key(seed), n)), nan=1)

    compiled = jax.jit(estimate, static_argnums=1)
    return Program(partial(estimate, n=enough(error, goal, first)), random.key(0))


def by_scipy(payoff, width, _size, _dtype):
    matrix = bridge(64)
    mean = jax.jit(lambda z: jax.vmap(lambda z: payoff((matrix @ z).squeeze()))(z).mean())

    def error(n, seed=0):
        rng = np.random.default_rng(seed)
        points = (qmc.Sobol(64 * width, seed=rng).random(n // SCRAMBLES) for _ in range(SCRAMBLES))
        normals = (special.ndtri((u + 2.0**-31).reshape(-1, 64, width)).astype("f") for u in points)
        means = np.array([mean(z) for z in normals])
        return means.std(ddof=1) / SCRAMBLES**0.5 / means.mean()

    return partial(error, enough(error, ERROR))


def of_mean(name, simulate, **peers):
    def estimate(key, n):
        return montecarlo.mean(key, simulate, n, method="sobol")

    ours = partial(by_estimate, estimate, ERROR, 1 << 10)
    return Job(name, {"jaxsim": ours, "plain runs": partial(by_runs, simulate), **peers}, {}, 0)


def of_path(name, payoff, width):
    def simulate(key):
        return payoff(random.normal(key, (64, width)).squeeze())

    return of_mean(name, simulate, SciPy=partial(by_scipy, payoff, width))


def of_event(name, simulate, level):
    def estimate(key, n):
        return montecarlo.probability(key, simulate, level, n)

    return Job(name, {"jaxsim": partial(by_estimate, estimate, RARE_ERROR, 1 << 16)}, {}, 0)


JOBS = [
    *(of_path(name, *case) for name, case in PATHS.items()),
    *(of_mean(*case) for case in OTHERS.items()),
    *(of_event(name, *case) for name, case in RARE.items()),
]
