"""The main jobs, against every peer."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsim import markov, methods, random, walks

from .mkl import in_mkl
from .peers import in_jax, in_numpy, in_scipy, in_tfp
from .timing import Job, Program

RATES = [lambda rng, size: 10 ** rng.uniform(-1, 3, size)]
TRIALS = [lambda rng, size: rng.integers(1, 1000, size), lambda rng, size: rng.random(size)]


def law(label, parameters, host, tfp, targets):
    name = label.split()[0]
    contenders = {
        "jaxsim": in_jax(random, name, parameters),
        "jax.random": in_jax(jax.random, name, parameters),
        "jax Philox": in_jax(jax.random, name, parameters, impl="philox4x32"),
        "TFP": in_tfp(tfp, parameters or [0.0]),
        "NumPy": in_numpy(host, parameters),
        "MKL": in_mkl(name, parameters),
    }
    if name in ("gamma", "beta", "poisson"):
        contenders["jax approximate"] = in_jax(jax.random, name, parameters, method="approximate")
    return Job(label, contenders, dict(zip(["NumPy", "jax.random", "MKL"], targets, strict=False)))


def weights(count):
    return np.random.default_rng(0).random(count)


def from_table(build):
    return lambda size, dtype: Program(
        lambda key, t: t.sample(key, size), jax.random.key(0), build()
    )


def table(kind, count, target):
    def by_choice(size, dtype):
        draw = lambda key, p: jax.random.choice(key, count, (size,), p=p)  # noqa: E731
        return Program(draw, jax.random.key(0), weights(count).astype(dtype))

    scipy_name = {"alias": "DiscreteAliasUrn", "guide": "DiscreteGuideTable"}[kind]
    contenders = {
        "jaxsim": from_table(lambda: getattr(methods, f"{kind}_table")(weights(count))),
        "jax.random": by_choice,
        "SciPy": in_scipy(scipy_name, lambda: weights(count)),
    }
    return Job(f"{kind} table of {count:,}", contenders, {"SciPy": target})


class Quartic:
    @staticmethod
    def pdf(x):
        return np.exp(-(x**4))


def chain(label, paths, log_size, target):
    matrix = np.random.default_rng(0).dirichlet(np.ones(100), 100)

    def steps(size):
        return max(size // paths, 1)

    def ours(size, dtype):
        simulate = lambda key, chain: chain.simulate(key, steps(size), paths, start=0)  # noqa: E731
        return Program(simulate, jax.random.key(0), markov.chain(matrix))

    def by_categorical(size, dtype):
        def simulate(key, logits):
            step = lambda x, key: (jax.random.categorical(key, logits[x]),) * 2  # noqa: E731
            return lax.scan(step, jnp.zeros(paths, int), jax.random.split(key, steps(size)))[1]

        return Program(simulate, jax.random.key(0), np.log(matrix).astype(dtype))

    def quantecon(size, dtype):
        from quantecon import MarkovChain

        peer, rng = MarkovChain(matrix), np.random.default_rng(0)
        return lambda: peer.simulate_indices(steps(size) + 1, 0, paths, rng)

    contenders = {"jaxsim": ours, "jax.random": by_categorical, "QuantEcon": quantecon}
    return Job(label, contenders, {"QuantEcon": target}, log_size)


def walk(paths=4096):
    def numpy(size, dtype):
        rng, shape = np.random.default_rng(0), (paths, size // paths)
        return lambda: (2 * rng.integers(0, 2, shape, np.int8) - 1).cumsum(1, dtype=np.int32)

    def ours(size, dtype):
        return Program(
            lambda key, p: walks.simple(key, size // paths, paths, p=p), jax.random.key(0), 0.5
        )

    def theirs(size, dtype):
        return Program(
            lambda key: jax.random.rademacher(key, (size // paths, paths)).cumsum(0),
            jax.random.key(0),
        )

    return Job("simple walks", {"jaxsim": ours, "jax.random": theirs, "NumPy": numpy}, {"NumPy": 3})


def gamma_gradient(module):
    def build(size, dtype):
        slope = jax.grad(lambda a, key: module.gamma(key, a, (size,)).sum())
        return Program(slope, np.array(2.5, dtype), jax.random.key(0))

    return build


def binomial(d, n, p):
    return d.Binomial(n, probs=p)


JOBS = [
    Job(
        "a constant, the bare output",
        {"jaxsim": lambda size, dtype: Program(partial(jnp.full, size), np.ones((), dtype))},
    ),
    Job(
        "bits, the bare hash",
        {"jaxsim": in_jax(random, "bits", []), "jax.random": in_jax(jax.random, "bits", [])},
    ),
    law("uniform", [], "random", lambda d, x: d.Uniform(x, 1.0), [2.5, 1, 0.5]),
    law("normal", [], "standard_normal", lambda d, x: d.Normal(x, 1.0), [3.5, 4, 0.8]),
    law("exponential", [], "standard_exponential", lambda d, x: d.Exponential(x + 1), [3, 1, 0.8]),
    law("gamma", [2.5], "standard_gamma", lambda d, a: d.Gamma(a, 1.0), [3, 30, 1]),
    law("beta", [2.5, 3.5], "beta", lambda d, a, b: d.Beta(a, b), [3, 30, 0.8]),
    law("poisson", [100.0], "poisson", lambda d, lam: d.Poisson(lam), [3, 8, 1]),
    law("poisson mixed", RATES, "poisson", lambda d, lam: d.Poisson(lam), [3, 8]),
    law("binomial", [100, 0.3], "binomial", binomial, [3, 8, 2]),
    law("binomial mixed", TRIALS, "binomial", binomial, [3, 8]),
    Job(
        "poisson table",
        {
            "jaxsim": lambda size, _: Program(
                lambda key: random.poisson(key, 100.0, size, method="table"), jax.random.key(0)
            ),
            "NumPy": in_numpy("poisson", [100.0]),
            "MKL": in_mkl("poisson", [100.0]),
        },
        {"NumPy": 15, "MKL": 1},
    ),
    table("alias", 1000, 8),
    table("guide", 1000, 5),
    table("alias", 10**6, 2),
    table("guide", 10**6, 2),
    Job(
        "density by table",
        {
            "jaxsim": from_table(lambda: methods.invert_pdf(Quartic.pdf)),
            "SciPy": in_scipy("NumericalInversePolynomial", Quartic),
        },
        {"SciPy": 5},
    ),
    chain("chain, 4,096 paths", 4096, 22, 12),
    chain("chain, one path", 1, 20, 2),
    walk(),
    Job(
        "gradient of gamma",
        {"jaxsim": gamma_gradient(random), "jax.random": gamma_gradient(jax.random)},
        {"jax.random": 5},
        20,
    ),
]
