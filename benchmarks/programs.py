"""Whole programs, which split keys, index arrays and call libraries as well as draw.

A program takes the module to draw from, and returns a function of one key. A library's program
ignores the module, since the library calls jax.random itself, and only `jaxsim.patch()` reaches it.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsim
from jaxsim import random

from . import in_numba
from .timing import Job, Program

JOBS = []


def program(name, target, *, is_library=False, numba=None):
    """Add a job, with how many times as fast as jax.random it should be."""

    def add(make):
        def build(module, _size, _dtype, impl=None, **options):
            run, key = make(module), jax.random.key(0, impl=impl)
            try:
                jax.eval_shape(make(jax.random), key)  # Imports are no contender's compile time.
            except TypeError as error:  # NumPyro refuses Philox keys.
                raise NotImplementedError from error
            return Program(lambda key: run(key), key, **options)

        patched = partial(build, jax.random, context=jaxsim.patch)
        contenders = {
            "jaxsim": patched if is_library else partial(build, random),
            "jax.random": partial(build, jax.random),
            "jax Philox": partial(build, jax.random, impl="philox2x32"),
            **({} if is_library else {"jaxsim, patched": patched}),
            "jaxsim, same values": partial(build, jax.random, context=partial(jaxsim.patch, False)),
            **({"Numba": partial(in_numba.build, numba)} if numba else {}),
        }
        JOBS.append(Job(name, contenders, {"jax.random": target, "jax Philox": 0.9}, 0))
        return make

    return add


def noise(*shape):
    return jnp.asarray(np.random.default_rng(1).standard_normal(shape, np.float32))


def loop(r, step, start, length, copies=None):
    """Repeat state = step(key, state), splitting a carried key, in each of `copies` replicates."""

    def run(key):
        def turn(_, carry):
            key, now = r.split(carry[0])
            return key, step(now, carry[1])

        return lax.fori_loop(0, length, turn, (key, start))[1]

    return run if copies is None else lambda key: jax.vmap(run)(r.split(key, copies))


def metropolis(r, length, copies=None):
    def step(key, x):
        proposing, testing = r.split(key)
        y = x + 0.7 * r.normal(proposing, x.shape)
        return jnp.where(2 * jnp.log(r.uniform(testing)) < x @ x - y @ y, y, x)

    return loop(r, step, jnp.zeros(10), length, copies)


program("Metropolis, one chain", 3, numba=("metropolis", 10_000, 1))(
    partial(metropolis, length=10_000)
)
program("Metropolis, 1,024 chains", 3, numba=("metropolis", 200, 1024))(
    partial(metropolis, length=200, copies=1024)
)


@program("Gillespie's algorithm", 2, numba=("gillespie", 300, 2048))
def gillespie(r):
    def step(key, state):
        (time, healthy, ill), (waiting, choosing) = state, r.split(key)
        rates = 1e-9 + jnp.stack([0.003 * healthy * ill, ill])
        is_infection = r.categorical(choosing, jnp.log(rates)) == 0
        change = jnp.where(ill > 0, jnp.where(is_infection, 1, -1), 0)
        return time + r.exponential(waiting) / rates.sum(), healthy - (change > 0), ill + change

    return loop(r, step, tuple(np.float32([0, 990, 10])), 300, 2048)


@program("binomial epidemic", 10, numba=("epidemic", 100, 1024))
def epidemic(r):
    def step(key, state):
        (healthy, ill), (catching, healing) = state, r.split(key)
        caught = r.binomial(catching, healthy, -jnp.expm1(-3e-6 * ill))
        return healthy - caught, ill + caught - r.binomial(healing, ill, 0.1)

    return loop(r, step, tuple(np.float32([1e5, 50])), 100, 1024)


@program("Gibbs sampler", 4, numba=("gibbs", 2000, 1))
def gibbs(r):
    shapes = np.linspace(3, 10, 10, dtype=np.float32)

    def step(key, scale):
        units, whole = r.split(key)
        return r.gamma(whole, 18.1) / (1 + r.gamma(units, shapes).sum() / (1 + scale))

    return loop(r, step, np.float32(1), 2000)


@program("spin lattice", 1.3)
def spin_lattice(r):
    def step(key, spins):
        neighbours = sum(jnp.roll(spins, by, axis) for axis in (0, 1) for by in (1, -1))
        return jnp.where(r.bernoulli(key, jax.nn.sigmoid(0.8 * neighbours)), 1.0, -1.0)

    return loop(r, step, jnp.ones((256, 256)), 30)


@program("stochastic volatility", 3)
def stochastic_volatility(r):
    def step(key, state):
        (price, variance), z = state, r.normal(key, (2, 16384))
        daily = jnp.sqrt(variance.clip(0) / 252)
        variance += (0.04 - variance) / 126 + 0.3 * daily * z[1]
        return price * jnp.exp(daily * (z[0] - daily / 2)), variance

    return loop(r, step, (jnp.ones(16384), jnp.full(16384, 0.04)), 100)


@program("bootstrap", 6, numba=("bootstrap", 1000, 2000))
def bootstrap(r):
    data = noise(1000)
    return lambda key: jax.vmap(lambda key: r.choice(key, data, (1000,)).mean())(r.split(key, 2000))


@program("shuffle of 200,000", 20)
def shuffle(r):
    return partial(r.permutation, x=200_000)


@program("policy rollouts", 2.5)
def rollouts(r):
    policy = noise(4, 3)

    def step(key, x):
        acting, moving, restarting = r.split(key, 3)
        push = r.categorical(acting, x @ policy) - 1
        x = 0.99 * x + 0.05 * push + 0.01 * r.normal(moving, (4,))
        return jnp.where(abs(x[0]) > 1, r.uniform(restarting, (4,), minval=-0.05, maxval=0.05), x)

    return loop(r, step, jnp.zeros(4), 128, 1024)


@program("particle filter", 2)
def particle_filter(r):
    def step(key, particles):
        moving, picking = r.split(key)
        particles = 0.9 * particles + r.normal(moving, (8192,))
        return r.choice(
            picking, particles, (8192,), p=jax.nn.softmax(-0.5 * (particles - 0.3) ** 2)
        )

    return loop(r, step, jnp.zeros(8192), 50)


@program("forty splits in a row", 1)
def forty_splits(r):
    def run(key):
        keys = itertools.accumulate(
            range(39), lambda pair, _: r.split(pair[0]), initial=r.split(key)
        )
        return [r.normal(pair[1], (64,)) for pair in keys]

    return run


@program("minibatches by index", 1)
def minibatches(r):
    rows = noise(50_000, 8)

    def step(key, w):
        batch = rows[r.randint(key, (128,), 0, len(rows))]
        return w - 0.01 * (batch * (batch @ w - 1)[:, None]).mean(0)

    return loop(r, step, jnp.zeros(8), 1000)


@program("first passage, by fold_in", 1)
def first_passage(r):
    def one(key):
        def step(state):
            return state[0] + 1, state[1] + 0.1 + r.normal(r.fold_in(key, state[0]))

        return lax.while_loop(lambda state: (state[1] < 5) & (state[0] < 500), step, (0, 0.0))[0]

    return lambda key: jax.vmap(one)(r.split(key, 1000))


@program("Gibbs sampler for topics", 1.2)
def topic_gibbs(r):
    items = np.random.default_rng(2).integers(0, [[500], [50]], (2, 4000))

    def reassign(tables, item):
        key, rows = item
        logits = sum(jnp.log(table[row] + 0.1) for table, row in zip(tables, rows, strict=True))
        topic = r.categorical(key, logits)
        return [x.at[row, topic].add(1) for x, row in zip(tables, rows, strict=True)], topic

    empty = [jnp.zeros((500, 20)), jnp.zeros((50, 20))]
    return lambda key: lax.scan(reassign, empty, (r.split(key, 4000), items.T))[1]


@program("Gibbs sampler for a probit", 1)
def probit_gibbs(r):
    design = noise(500, 5)
    is_hit, spread = design.sum(1) > 0, jnp.linalg.inv(design.T @ design + jnp.eye(5))

    def step(key, weights):
        (hiding, updating), score = r.split(key), design @ weights
        bounds = jnp.where(is_hit, -score, -np.inf), jnp.where(is_hit, np.inf, -score)
        hidden = score + r.truncated_normal(hiding, *bounds)
        return r.multivariate_normal(updating, spread @ (hidden @ design), spread)

    return loop(r, step, jnp.zeros(5), 500)


@program("negative sampling", 1.5)
def negative_sampling(r):
    frequencies, embeddings = np.arange(1, 20_001, dtype="f") ** -0.75, noise(20_000, 16)
    p = jnp.asarray(frequencies / frequencies.sum())

    def step(key, total):
        return total + embeddings[r.choice(key, p.size, (256, 5), p=p)].sum((0, 1))

    return loop(r, step, jnp.zeros(16), 100)


@program("walks on a graph", 1.5)
def graph_walks(r):
    rng = np.random.default_rng(2)
    starts = jnp.asarray(np.cumsum(rng.integers(1, 30, 10_001)))
    neighbours = jnp.asarray(rng.integers(0, 10_000, int(starts[-1])))

    def step(node, key):
        return (neighbours[r.randint(key, (), starts[node], starts[node + 1])],) * 2

    return lambda key: jax.vmap(lambda keys: lax.scan(step, 0, keys)[1])(r.split(key, (4096, 80)))


@program("photons in a slab", 2)
def photons(r):
    def is_inside(state):
        return (state[1] >= 0) & (state[1] < 5) & (state[3] < 100)

    def scatter(state):
        (key, flying, turning), (depth, cosine, count) = r.split(state[0], 3), state[1:]
        return key, depth + cosine * r.exponential(flying), r.uniform(turning, minval=-1), count + 1

    photon = lambda key: lax.while_loop(is_inside, scatter, (key, 0.0, 1.0, 0))[1]  # noqa: E731
    return lambda key: jax.vmap(photon)(r.split(key, 4096))


@program("Asian option", 2)
def asian_option(r):
    def run(key):
        prices = jnp.exp(0.02 * r.normal(key, (20_000, 64)).cumsum(1))
        return jax.nn.relu(prices.mean(1) - 1).mean()

    return run


@program("one Markov chain", 1.2)
def markov_chain(r):
    matrix = jax.nn.softmax(noise(200, 200))
    return loop(r, lambda key, state: r.choice(key, 200, p=matrix[state]), np.int32(0), 5000)


@program("Flax: initialising", 2, is_library=True)
def flax_initialising(_):
    from flax import nnx

    def run(key):
        rngs = nnx.Rngs(key)
        return nnx.state([nnx.Linear(512, 512, rngs=rngs) for _ in range(12)])

    return run


@program("Flax: a step with dropout", 1.3, is_library=True)
def flax_dropout(_):
    from flax import linen

    def hidden():
        return linen.Dense(128), linen.relu, linen.Dropout(0.1, deterministic=False)

    model = linen.Sequential([*(layer for _ in range(4) for layer in hidden()), linen.Dense(1)])
    x = noise(512, 128)
    weights = model.init(jax.random.key(0), x)
    return lambda key: jax.grad(lambda w: model.apply(w, x, rngs={"dropout": key}).var())(weights)


@program("Optax: gradient noise", 2.5, is_library=True)
def optax_noise(_):
    import optax

    gradients = [jnp.ones((128, 128))] * 40

    def run(key):
        transform = optax.add_noise(0.01, 0.55, key)
        return transform.update(gradients, transform.init(gradients))[0]

    return run


def blackjax_chain(sampler, dim, length, key):
    keys, start = jax.random.split(key, length), sampler.init(jnp.zeros(dim))
    return lax.scan(lambda state, key: (sampler.step(key, state)[0], ()), start, keys)[0].position


@program("BlackJAX: MALA", 1.1, is_library=True)
def blackjax_mala(_):
    import blackjax

    chain = partial(blackjax_chain, blackjax.mala(lambda x: -0.5 * x @ x, 0.05), 50, 200)
    return lambda key: jax.vmap(chain)(jax.random.split(key, 64))


@program("BlackJAX: NUTS", 1.4, is_library=True)
def blackjax_nuts(_):
    import blackjax

    return partial(
        blackjax_chain, blackjax.nuts(lambda x: -0.5 * x @ x, 0.3, jnp.ones(20)), 20, 500
    )


@program("NumPyro: prior predictive", 15, is_library=True)
def numpyro_predictive(_):
    from numpyro import distributions, infer, sample

    def model():
        shape = sample("shape", distributions.LogNormal(1.0, 0.3))
        rates = sample("rates", distributions.Gamma(shape, 0.2).expand([100]))
        sample("counts", distributions.Poisson(rates))

    return infer.Predictive(model, num_samples=1000, parallel=True)


@program("Diffrax: SDE paths", 1.6, is_library=True)
def diffrax_paths(_):
    import diffrax

    def path(key):
        brownian = diffrax.VirtualBrownianTree(0.0, 1.0, 1e-3, (), key)
        drift = diffrax.ODETerm(lambda t, y, args: -y)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, y, args: 0.3 * y, brownian))
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 0.01, 1.0).ys

    return lambda key: jax.vmap(path)(jax.random.split(key, 256))
