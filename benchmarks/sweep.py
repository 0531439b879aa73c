"""Every sampler that jax.random has, in each way that a model may call it.

A job's name is the sampler, "scalar" or "own" parameters, "plain" or "vmap", and "forward" or
"grad". Pick sizes and types on the command line.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from .models import MODULES
from .timing import Job, Program


def by_name(name, **options):
    return lambda r, key, shape, dtype, *p: getattr(r, name)(
        key, *p, shape=shape, dtype=dtype, **options
    )


def untyped(name):
    return lambda r, key, shape, dtype, *p: getattr(r, name)(key, *p, shape=shape)


def vector(name, *before):
    def draw(r, key, shape, dtype, x):
        return getattr(r, name)(
            key, *before, x[..., None] * jnp.arange(1, 5, dtype=dtype), shape=shape
        )

    return draw


def multinomial(r, key, shape, dtype, x):
    p = jnp.stack([x, 1 - x, 0 * x + 1], -1) / 2
    return r.multinomial(key, 50, jnp.broadcast_to(p, (*shape, 3)))


def multivariate(r, key, shape, dtype, x):
    mean, cov = x[..., None] * jnp.ones(3, dtype), jnp.eye(3, dtype=dtype) + 1
    return r.multivariate_normal(key, mean, cov, shape)


#: name: draw(module, key, shape, dtype, *parameters), the parameters, and if it has a gradient.
LAWS = {
    **{
        name: (by_name(name), [], False)
        for name in ("normal", "exponential", "gumbel", "cauchy", "laplace", "logistic", "maxwell")
    },
    "uniform": (lambda r, k, s, d, high: r.uniform(k, s, d, 0.0, high), [2.0], True),
    "truncated_normal": (by_name("truncated_normal"), [-2.0, 2.0], True),
    **{
        name: (by_name(name), [2.5], True)
        for name in (
            "gamma",
            "loggamma",
            "chisquare",
            "t",
            "pareto",
            "rayleigh",
            "wald",
            "lognormal",
        )
    },
    "beta": (by_name("beta"), [2.5, 3.5], True),
    "f": (by_name("f"), [5.0, 9.0], True),
    "triangular": (by_name("triangular"), [0.5, 1.0, 3.0], True),
    "weibull_min": (by_name("weibull_min"), [1.0, 1.5], True),
    "generalized_normal": (by_name("generalized_normal"), [1.5], True),
    "double_sided_maxwell": (by_name("double_sided_maxwell", loc=1.0, scale=2.0), [], False),
    "dirichlet": (vector("dirichlet"), [1.5], True),
    "multivariate_normal": (multivariate, [1.0], True),
    "ball": (by_name("ball", d=3), [], False),
    "orthogonal": (by_name("orthogonal", n=3), [], False),
    "bits": (untyped("bits"), [], False),
    "rademacher": (untyped("rademacher"), [], False),
    "randint": (lambda r, k, s, d, n: r.randint(k, s, 0, n.astype(int)), [100.0], False),
    "bernoulli": (untyped("bernoulli"), [0.3], False),
    "geometric": (untyped("geometric"), [0.1], False),
    "poisson": (untyped("poisson"), [30.0], False),
    "binomial": (lambda r, k, s, d, p: r.binomial(k, 100, p, s), [0.3], False),
    "multinomial": (multinomial, [0.3], False),
    "categorical": (vector("categorical"), [0.3], False),
    "choice": (lambda r, k, s, d: r.choice(k, 1000, s), [], False),
    "permutation": (lambda r, k, s, d: r.permutation(k, s[0] if s else 4), [], False),
}


def job(name, parameters, mapping, mode):
    draw, values, _ = LAWS[name]

    def build(module, size, dtype):
        spread = np.random.default_rng(0).uniform(0.9, 1.1, size) if parameters == "own" else 1
        given = [jnp.asarray(value * spread, dtype) for value in values]

        def forward(key, *given):
            if mapping == "plain":
                return draw(module, key, (size,), dtype, *given)
            axes = (0, *(0 if x.ndim else None for x in given))
            return jax.vmap(lambda key, *p: draw(module, key, (), dtype, *p), axes)(key, *given)

        def gradient(key, *given):
            return jax.grad(lambda given: jnp.square(forward(key, *given)).sum())(given)

        key = jax.random.key(0)
        key = key if mapping == "plain" else jax.random.split(key, size)
        try:
            jax.eval_shape(forward, key, *given)
        except (ValueError, TypeError):  # jax.random lacks some types and some broadcasting.
            if module is not jax.random:
                raise
            raise NotImplementedError from None
        return Program(forward if mode == "forward" else gradient, key, *given)

    contenders = {label: lambda *a, m=module: build(m, *a) for label, module in MODULES.items()}
    return Job(f"{name} {parameters} {mapping} {mode}", contenders, {"jax.random": 0.9}, 20, True)


JOBS = [
    job(name, *way)
    for name, (_, values, smooth) in LAWS.items()
    for way in itertools.product(
        ["scalar", "own"][: 1 + bool(values)], ["plain", "vmap"], ["forward", "grad"][: 1 + smooth]
    )
]
