"""Every sampler of jaxsim.random, against jax.random and NumPy where they have it."""

import jax
import numpy as np

from jaxsim import random

from .peers import in_jax, in_numpy
from .timing import Job, Program

FOUR = np.array([0.1, 0.2, 0.3, 0.4])
SAME = object()


def row(name, parameters=(), numpy=SAME, numpy_parameters=None, *, width=1, **options):
    contenders = {
        label: in_jax(module, name, parameters, width=width, **options)
        for label, module in [("jaxsim", random), ("jax.random", jax.random)]
    }
    if numpy:
        given = parameters if numpy_parameters is None else numpy_parameters
        contenders["NumPy"] = in_numpy(name if numpy is SAME else numpy, given, width=width)
    return Job(name, contenders, {"jax.random": 1}, 20)


def special(name, draw, arguments, numpy):
    """For signatures that do not end in the shape."""

    def build(module):
        return lambda size, _: Program(
            lambda *given: draw(module, size, *given), jax.random.key(0), *arguments
        )

    contenders = {"jaxsim": build(random), "jax.random": build(jax.random)}
    if numpy:
        contenders["NumPy"] = lambda size, _: lambda: numpy(np.random.default_rng(0), size)
    return Job(name, contenders, {"jax.random": 1}, 20)


WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(1000))
JOBS = [
    row("ball", numpy=None, width=4, d=4),
    row("bernoulli", [0.3], None),
    row("beta", [2.5, 3.5]),
    row("binomial", [100, 0.3]),
    row("bits", numpy=None),
    row("bivariate_normal", [0.5], None, width=2),
    row("categorical", [np.log(WEIGHTS[:16])], None),
    special(
        "categorical, a row each",
        lambda m, n, key, x: m.categorical(key, x + jax.numpy.arange(n // 128)[:, None] % 3 * x),
        [np.log(WEIGHTS[:128])],
        None,
    ),
    row("cauchy", numpy="standard_cauchy"),
    row("chisquare", [5.0]),
    special(
        "choice",
        lambda m, n, key, p: m.choice(key, 1000, (n,), p=p),
        [WEIGHTS],
        lambda rng, n: rng.choice(1000, n, p=WEIGHTS),
    ),
    row("dirichlet", [10 * FOUR], width=4),
    row("double_sided_maxwell", [0.0, 1.0], None),
    row("erlang", [3], "standard_gamma"),
    row("exponential", numpy="standard_exponential"),
    row("f", [5.0, 9.0]),
    row("gamma", [2.5], "standard_gamma"),
    row("generalized_normal", [1.5], None),
    row("geometric", [0.1]),
    row("gumbel"),
    row("half_normal", numpy=None),
    row("hyperexponential", [FOUR, FOUR], None),
    row("hypergeometric", [300, 200, 100]),
    row("laplace"),
    row("loggamma", [2.5], None),
    row("logistic"),
    row("lognormal", [0.5], numpy_parameters=[0.0, 0.5]),
    row("logseries", [0.9]),
    row("maxwell", numpy=None),
    special(
        "multinomial",
        lambda m, n, key, trials, p: m.multinomial(
            key, trials, jax.numpy.broadcast_to(p, (n // 4, 4))
        ),
        [100.0, FOUR],
        lambda rng, n: rng.multinomial(100, FOUR, n // 4),
    ),
    row("multivariate_hypergeometric", [[100, 200, 300, 400], 100], width=4),
    row("multivariate_normal", [FOUR, np.eye(4) + 0.5], width=4),
    row("negative_binomial", [5.0, 0.2]),
    row("noncentral_chisquare", [5.0, 3.0]),
    row("noncentral_f", [5.0, 9.0, 3.0]),
    row("normal", numpy="standard_normal"),
    row("orthogonal", numpy=None, width=16, n=4),
    row("pareto", [3.0]),
    special(
        "permutation",
        lambda m, n, key: m.permutation(key, n),
        [],
        lambda rng, n: rng.permutation(n),
    ),
    row("poisson", [100.0]),
    row("power", [2.5]),
    row("rademacher", numpy=None),
    special(
        "randint",
        lambda m, n, key, high: m.randint(key, (n,), 0, high),
        [1000],
        lambda rng, n: rng.integers(0, 1000, n, np.int32),
    ),
    row("rayleigh", [2.0]),
    row("t", [5.0], "standard_t"),
    row("triangular", [0.0, 1.0, 3.0]),
    row("truncated_normal", [-1.0, 2.0], None),
    row("uniform", numpy="random"),
    row("vonmises", [0.0, 2.0]),
    row("vonmises_fisher", [FOUR, 20.0], None, width=4),
    row("wald", [2.0], numpy_parameters=[2.0, 1.0]),
    row("weibull_min", [1.0, 1.5], "weibull", [1.5]),
    row("wishart", [5.5, np.eye(4) + 0.5], None, width=16),
    row("zipf", [2.5]),
]
