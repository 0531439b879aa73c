"""The work that people bring to a GPU, beside what a user of plain JAX would write for it.

A job's size is about the number of values that it draws. Its functions take that size, a key and
the arrays that `arguments(size)` makes, which are passed at run time.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsim import compose, markov, methods, montecarlo, qmc, random, stats, walks

from ..headline import RATES
from ..peers import in_jax
from ..timing import Job, Program
from . import peers

plain = jax.random
VOCABULARY, ACTIONS, PATH, LONG_PATH = 50257, 18, 64, 1000


def job(name, ours, theirs, arguments=lambda size: [1.0], **others):
    def build(function, size, _dtype, impl=None):
        given = jax.tree.map(np.asarray, arguments(size))
        return Program(functools.partial(function, size), plain.key(0, impl=impl), *given)

    contenders = {"jaxsim": functools.partial(build, ours)}
    if theirs:
        contenders["jax.random"] = functools.partial(build, theirs)
        contenders["jax Philox"] = functools.partial(build, theirs, impl="philox4x32")
    return Job(name, contenders | others)


def swapped(name, function, *arguments, **others):
    """A job that is one program, function(module, size, key, *arrays), for either module."""
    pair = (functools.partial(function, module) for module in (random, plain))
    return job(name, *pair, *arguments, **others)


def sampler(label, *parameters):
    name = label.split(",")[0]
    contenders = {
        "jaxsim": in_jax(random, name, parameters),
        "jax.random": in_jax(plain, name, parameters),
        "jax Philox": in_jax(plain, name, parameters, impl="philox4x32"),
        "PyTorch": peers.in_torch(name, parameters),
        "CuPy": peers.in_cupy(name, parameters),
    }
    return Job(label, contenders)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def rows(length):
    return lambda size: [3 * noise(max(size // length, 1), length)]


def weights(size):
    return [np.exp(noise(size))]


SAMPLERS = [
    sampler("uniform"),
    sampler("normal"),
    sampler("gamma", 2.5),
    sampler("beta", 2.5, 3.5),
    sampler("poisson", 100.0),
    sampler("binomial", 100, 0.3),
    sampler("exponential"),
    sampler("bernoulli", 0.3),
    sampler("poisson, own rates", *RATES),
    sampler("truncated_normal", 1.0, 3.0),
]


def nucleus(k, _size, key, logits):
    top, index = lax.top_k(logits, k)
    p = jax.nn.softmax(top)
    kept = jnp.where(p.cumsum(-1) - p < 0.9, top, -np.inf)
    return jnp.take_along_axis(index, plain.categorical(key, kept)[:, None], -1)


def cut_tokens(name, k=None):
    return job(
        name,
        lambda _, key, x: random.categorical(key, x, top_k=k, top_p=0.9),
        functools.partial(nucleus, k or VOCABULARY),
        rows(VOCABULARY),
        PyTorch=peers.tokens_in_torch(rows(VOCABULARY), k, 0.9),
    )


def by_logits(name, length):
    def draw(module, _size, key, logits):
        return module.categorical(key, logits)

    return swapped(name, draw, rows(length), PyTorch=peers.tokens_in_torch(rows(length)))


TOKENS = [
    by_logits("tokens", VOCABULARY),
    cut_tokens("tokens, top_k and top_p", 40),
    cut_tokens("tokens, top_p"),
    by_logits("actions", ACTIONS),
]


def payoff(module, key, sigma):
    path = jnp.cumsum(sigma * module.normal(key, (PATH,)))
    return jnp.maximum(jnp.exp(path).mean() - 1, 0)


def stepped(module, key, sigma):
    def step(x, key):
        return x + sigma * jnp.cos(x) * module.normal(key), None

    return lax.scan(step, jnp.zeros(()), module.split(key, PATH))[0] ** 2


def runs(simulate, size, key, sigma):
    return jax.vmap(simulate, (None, 0, None))(plain, plain.split(key, size // PATH), sigma)


def estimates(what, simulate):
    def mean(size, key, sigma):
        return montecarlo.mean(key, lambda key: simulate(random, key, sigma), size // PATH).value

    def gradient(size, key, sigma):
        return montecarlo.gradient(key, functools.partial(simulate, random), sigma, size // PATH)

    def by_hand(size, key, sigma):
        return runs(simulate, size, key, sigma).mean()

    return [
        job(f"mean of {what}", mean, by_hand, lambda _: [0.02]),
        job(f"gradient of {what}", gradient, jax.grad(by_hand, 2), lambda _: [0.02]),
        job(f"jax.grad of the mean of {what}", *(jax.grad(f, 2) for f in (mean, by_hand))),
    ]


ESTIMATES = [
    *estimates("paths", payoff),
    *estimates("a scan", stepped),
    job(
        "integrate",
        lambda size, key, low: montecarlo.integrate(key, jnp.prod, low, 1.0, size // 3).value,
        lambda size, key, low: plain.uniform(key, (size // 3, 3), minval=low).prod(1).mean(),
        lambda _: [np.zeros(3, "f")],
    ),
    job(
        "expectation",
        lambda size, key, s: montecarlo.expectation(key, jnp.cos, stats.norm(0, s), size).value,
        lambda size, key, s: jnp.cos(s * plain.normal(key, (size,))).mean(),
    ),
    job(
        "brownian paths",
        lambda size, key, times: walks.brownian(key, times, size // LONG_PATH),
        lambda size, key, times: (
            jnp.sqrt(jnp.diff(times, prepend=0))[:, None]
            * plain.normal(key, (LONG_PATH, size // LONG_PATH))
        ).cumsum(0),
        lambda _: [np.linspace(0, 1, LONG_PATH, dtype="f")],
    ),
]


def in_disc(x):
    return (x * x).sum() < 1


def truncated_gamma(a):
    return stats.truncate(stats.gamma(a), 1.0, 5.0)


def ones(length):
    return lambda size: [np.ones(size // length, "f")]


#: These are only compiled. With the jobs above they reach every loop over blocks, chunks or steps.
OTHERS = [
    job(
        "replicate",
        lambda size, key, s: montecarlo.replicate(
            key, lambda k: payoff(random, k, s), size // PATH
        ),
        functools.partial(runs, payoff),
    ),
    job(
        "quantile",
        lambda size, key, s: montecarlo.quantile(key, stats.norm(0, s), 0.99, size).value,
        lambda size, key, s: jnp.quantile(s * plain.normal(key, (size,)), 0.99),
    ),
    job(
        "gradient through counts",
        lambda size, key, rate: montecarlo.gradient(
            key, lambda key, rate: random.bernoulli(key, rate, (4096,)).mean(), rate, size // 4096
        ),
        None,
    ),
    job(
        "integrate, Sobol points",
        lambda size, key, low: montecarlo.integrate(key, jnp.sin, low, 2, size, method="sobol"),
        None,
    ),
    job(
        "mean under vmap",
        lambda size, key, sigmas: jax.vmap(
            lambda s: montecarlo.mean(key, lambda k: stepped(random, k, s), size // PATH).value
        )(sigmas),
        None,
        lambda _: [np.ones(1024, "f")],
    ),
    by_logits("classes", 1000),
    swapped(
        "tokens without replacement",
        lambda r, _, key, x: r.categorical(key, x, shape=(4, len(x)), replace=False),
        rows(VOCABULARY),
    ),
    swapped("resampling by choice", lambda r, n, key, p: r.choice(key, n, (n,), p=p), weights),
    swapped("one choice", lambda r, n, key, p: r.choice(key, n, p=p), weights),
    swapped("a subset", lambda r, n, key, _: r.choice(key, n, (256,), replace=False)),
    job(
        "systematic resampling",
        lambda _, key, p: methods.resample(key, p),
        lambda n, key, p: jnp.searchsorted(p.cumsum(), (jnp.arange(n) + plain.uniform(key)) / n),
        weights,
    ),
    job(
        "building an alias table",
        lambda _, key, p: methods.alias_table(p).sample(key),
        None,
        weights,
    ),
    job(
        "rejection",
        lambda size, key, side: methods.rejection_region(key, in_disc, -side, side, size // 2),
        None,
        lambda _: [np.ones(2, "f")],
    ),
    job(
        "walks.iid",
        lambda size, key, _: walks.iid(key, random.laplace, LONG_PATH, size // LONG_PATH),
        lambda size, key, _: plain.laplace(key, (LONG_PATH, size // LONG_PATH)).cumsum(0),
    ),
    job(
        "one long walk",
        lambda size, key, _: walks.iid(key, random.normal, size),
        lambda size, key, _: plain.normal(key, (size,)).cumsum(),
    ),
    job(
        "walks on a lattice",
        lambda size, key, _: walks.simple(key, LONG_PATH, size // LONG_PATH, dim=2),
        None,
    ),
    job(
        "convolution",
        lambda size, key, _: compose.convolution(key, random.laplace, LONG_PATH, size // LONG_PATH),
        lambda size, key, _: plain.laplace(key, (LONG_PATH, size // LONG_PATH)).sum(0),
    ),
    job(
        "convolution, own counts",
        lambda _, key, n: compose.convolution(key, random.laplace, n, n.shape),
        None,
        ones(16),
    ),
    job(
        "compose.mixture",
        lambda n, key, p: compose.mixture(key, p, [random.normal, random.cauchy], n),
        None,
        lambda _: [np.ones(2, "f")],
    ),
    job("compose.maximum", lambda n, key, s: compose.maximum(key, stats.norm(0, s), 99, n), None),
    job("truncated draws", lambda n, key, a: truncated_gamma(a).sample(key, n), None),
    job("truncated means", lambda _, __, a: truncated_gamma(a).mean(), None, ones(1024)),
    job("gamma quantiles", lambda _, __, a: stats.gamma.ppf(0.3, a), None, ones(1)),
    job(
        "mixture quantiles",
        lambda _, __, q: stats.mixture([1, 2], [stats.norm(), stats.expon()]).ppf(q / 3),
        None,
        ones(1),
    ),
    job(
        "gamma densities",
        lambda _, __, a: stats.gamma.logpdf(0.3, a),
        lambda _, __, a: jax.scipy.stats.gamma.logpdf(0.3, a),
        ones(1),
    ),
    job(
        "copula",
        lambda n, key, s: stats.copula(np.eye(2), [stats.expon(), stats.norm(s)]).sample(key, n),
        None,
    ),
    job("Sobol points", lambda size, key, _: qmc.sobol(key, size // PATH, PATH), None),
    job("Latin hypercube", lambda size, key, _: qmc.latin_hypercube(key, size // PATH, PATH), None),
    job(
        "markov.simulate",
        lambda size, key, s: markov.simulate(
            key, lambda key, x: x + s * random.normal(key), 0.0, PATH, size // PATH
        ),
        lambda size, key, s: lax.scan(
            lambda x, key: (x + s * plain.normal(key, x.shape),) * 2,
            jnp.zeros(size // PATH),
            plain.split(key, PATH),
        )[1],
    ),
    job(
        "powers of a chain",
        lambda size, _, p: markov.chain(p, normalize=True).n_step(1000),
        None,
        lambda size: [np.ones((min(math.isqrt(size), 1024),) * 2, "f")],
    ),
]
