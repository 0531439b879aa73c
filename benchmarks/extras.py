"""What jax.random lacks, against the library that people use for it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy import stats as scipy_stats

from jaxsim import methods, qmc, random, stats

from .peers import in_jax
from .timing import Job, Program


def quantile(name, shapes):
    def inputs(size):
        rng = np.random.default_rng(0)
        return rng.random(size), *10 ** rng.uniform(-1, 3, (shapes, size))

    def ours(size, dtype):
        return Program(getattr(stats, name).ppf, *(x.astype(dtype) for x in inputs(size)))

    def scipy(size, _):
        q, *given = inputs(size)
        return lambda: getattr(special, f"{name}incinv")(*given, q)

    return Job(f"{name} quantile, own shapes", {"jaxsim": ours, "SciPy": scipy}, {"SciPy": 5}, 18)


def density(name, method, shapes):
    def build(module):
        def program(size, dtype):
            values = np.random.default_rng(0).uniform(0.1, 0.9, (1 + shapes, size)).astype(dtype)
            values[0] = np.floor(9 * values[0]) if method == "logpmf" else values[0]
            return Program(getattr(getattr(module, name), method), values[0], *9 * values[1:])

        return program

    contenders = {"jaxsim": build(stats), "jax.scipy.stats": build(jax.scipy.stats)}
    return Job(f"{name}.{method}, own shapes", contenders, {"jax.scipy.stats": 0.5}, 20)


def frozen(name, sampler, parameter):
    def build(draw):
        return lambda size, _: Program(partial(draw, shape=(size,)), jax.random.key(0), parameter)

    contenders = {
        "jaxsim": build(lambda key, x, shape: getattr(stats, name)(x).sample(key, shape)),
        "its sampler": build(sampler),
    }
    return Job(f"stats.{name}(x).sample", contenders, {"its sampler": 0.95}, 20)


def points(name, engine, dim, target):
    def ours(size, dtype):
        return Program(lambda key: getattr(qmc, name)(key, size // dim, dim), jax.random.key(0))

    def scipy(size, _):
        return lambda: getattr(scipy_stats.qmc, engine)(dim, seed=0).random(size // dim)

    return Job(f"{name}, {dim} dimensions", {"jaxsim": ours, "SciPy": scipy}, {"SciPy": target})


def resampling(method, particles, target):
    def build(function):
        def program(_, dtype):
            weights = np.random.default_rng(0).dirichlet(np.ones(particles)).astype(dtype)
            return Program(function(), jax.random.key(0), weights)

        return program

    def blackjax():
        from blackjax.smc import resampling

        return lambda key, weights: getattr(resampling, method)(key, weights, particles)

    ours = build(lambda: lambda key, weights: methods.resample(key, weights, method=method))
    contenders = {"jaxsim": ours, "BlackJAX": build(blackjax)}
    return Job(f"{method} resampling, {particles:,}", contenders, {"BlackJAX": target}, 0)


def tokens(kind):
    def by_sorting(key, logits, temperature, k, p):
        order = jnp.argsort(-logits)
        ranked = jnp.take_along_axis(logits, order, -1) / temperature
        ranked = jnp.where(jnp.arange(logits.shape[-1]) < k, ranked, -jnp.inf)
        masses = jax.nn.softmax(ranked)
        ranked = jnp.where(masses.cumsum(-1) - masses < p, ranked, -jnp.inf)
        return jnp.take_along_axis(order, jax.random.categorical(key, ranked)[:, None], -1)

    def ours(key, logits, temperature, k, p):
        return random.categorical(key, logits, temperature=temperature, top_k=k, top_p=p)

    def build(function):
        logits = lambda: jnp.asarray(3 * np.random.default_rng(0).normal(size=(32, 128256)), kind)  # noqa: E731
        return lambda *_: Program(function, jax.random.key(0), logits(), np.float32(0.8), 50, 0.9)

    contenders = {"jaxsim": build(ours), "a sort": build(by_sorting)}
    return Job(f"top-k and top-p, 32 x 128,256 {kind}", contenders, {"a sort": 10}, 0)


def subset():
    def ours(*_):
        draw = lambda key: random.choice(key, 2 * 10**9, (512,), False, method="sparse")  # noqa: E731
        return Program(draw, jax.random.key(0))

    def numpy(*_):
        rng = np.random.default_rng(0)
        return lambda: rng.choice(2 * 10**9, 512, replace=False)

    return Job("512 distinct of 2e9", {"jaxsim": ours, "NumPy": numpy}, log_size=0)


def vectors(name, parameters, width, label):
    def scipy(size, _):
        law = getattr(scipy_stats, name)(*parameters)
        return lambda: law.rvs(size // width, np.random.default_rng(0))

    contenders = {"jaxsim": in_jax(random, name, parameters, width=width), "SciPy": scipy}
    return Job(f"{name}, {label}", contenders, {"SciPy": 3}, 20)


def boxes(dimensions):
    """SciPy is asked for the absolute error that jaxsim makes, whose median it measures first."""

    def inputs(size):
        rng = np.random.default_rng(0)
        loads = rng.normal(size=(dimensions, 2 * dimensions))
        return rng.normal(1, 0.5, (size, dimensions)), np.corrcoef(loads)

    def cdf(x, cov):
        return stats.multivariate_normal(jnp.zeros(dimensions), cov).cdf(x)

    def ours(size, dtype):
        return Program(cdf, *(x.astype(dtype) for x in inputs(size)))

    def scipy(size, _):
        x, cov = inputs(size)
        right = scipy_stats.multivariate_normal.cdf(x[:9], cov=cov, abseps=1e-6, maxpts=10**6)
        error = np.median(abs(cdf(x[:9], cov) - right))
        # Its `abseps` is three standard errors, and a median error is two thirds of one.
        return lambda: scipy_stats.multivariate_normal.cdf(x, cov=cov, abseps=4.5 * error)

    name = f"normal CDF, {dimensions} dimensions"
    return Job(name, {"jaxsim": ours, "SciPy": scipy}, {"SciPy": 10}, 7)


JOBS = [
    *map(boxes, (2, 5, 20)),
    quantile("gamma", 1),
    quantile("beta", 2),
    density("norm", "logpdf", 0),
    density("gamma", "logpdf", 1),
    density("beta", "logpdf", 2),
    density("t", "logpdf", 1),
    density("poisson", "logpmf", 1),
    frozen("gamma", random.gamma, 2.5),
    frozen("poisson", random.poisson, 100.0),
    *(points("sobol", "Sobol", dim, 2) for dim in (2, 8, 256)),
    points("latin_hypercube", "LatinHypercube", 8, 1),
    *(
        resampling(method, particles, target)
        for method in ("systematic", "stratified", "residual", "multinomial")
        for particles, target in ((1000, 1), (1 << 20, 3))
    ),
    tokens("float32"),
    tokens("bfloat16"),
    subset(),
    *(
        vectors("vonmises_fisher", [np.ones(d) / d**0.5, 20.0], d, f"{d} dimensions")
        for d in (3, 64)
    ),
    *(vectors("wishart", [d + 1.5, np.eye(d) + 0.5], d * d, f"{d} x {d}") for d in (3, 32)),
]
