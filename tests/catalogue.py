"""Every public sampler and code path. One entry here puts a sampler under all the contracts."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import jaxsim
from jaxsim import compose, markov, methods, random, walks


@dataclasses.dataclass(frozen=True)
class Entry:
    #: The public name, then anything that tells code paths apart.
    name: str
    #: draw(key, shape, *parameters, **keywords)
    draw: Callable
    #: The reference law of `statistic`, as a function of the parameters.
    law: Callable | None = None
    parameters: tuple = ()
    #: An invalid value for the first parameter.
    bad: Any = None
    #: One number from each element.
    statistic: Callable = lambda x: x
    #: "yes" if there are gradients in the parameters, "refused" if asking must raise.
    gradient: str | None = None
    #: Whether each element can have its own parameters.
    elementwise: bool = True
    time_first: bool = False
    #: Main entries meet every contract in the quick suite; the others meet some in the slow one.
    main: bool = False

    def head(self, x, n):
        return x[:, :n] if self.time_first else x[:n]


def named(name, law, *parameters, method=None, **traits):
    function = getattr(random, name.split()[0])
    options = {"method": method} if method else {}

    def draw(key, shape, *parameters, **keywords):
        return function(key, *parameters, shape=shape, **options, **keywords)

    label = f"random.{name} {method}" if method else f"random.{name}"
    return Entry(label, draw, law, parameters, **{"bad": -1.0 if parameters else None, **traits})


def smooth(*args, **traits):
    return named(*args, gradient="yes", **traits)


def fixed(law):
    return lambda *_: law


def first(x):
    return x[..., 0]


def last_time(x):
    return x[-1]


def vector(x, *rest):
    """Vectors whose first entry is x."""
    x = jnp.asarray(x) if isinstance(x, jax.Array) else np.asarray(x)
    xp = jnp if isinstance(x, jax.Array) else np
    return xp.stack([x, *(xp.full_like(x, other) for other in rest)], axis=-1)


def with_vector(name, law, value, *rest, before=(), after=(), **traits):
    def draw(key, shape, x, **keywords):
        function = getattr(random, name)
        return function(key, *before, vector(x, *rest), *after, shape=shape, **keywords)

    return Entry(f"random.{name}", draw, law, (value,), **{"bad": -1.0, **traits})


def table(name, build, **traits):
    def draw(key, shape, w, **keywords):
        return build(vector(w, 0, 3, 1, 0.5)).sample(key, shape, **keywords)

    def law(w):
        return [w, 0, 3, 1, 0.5]

    return Entry(f"methods.{name}", draw, law, (2.0,), -1.0, elementwise=False, **traits)


class Mixed:
    def __init__(self, weights, laws):
        self.parts = list(zip(np.divide(weights, sum(weights)), laws, strict=True))

    def cdf(self, x):
        return sum(w * law.cdf(x) for w, law in self.parts)


def signed_maxwell(scale, loc):
    return lambda x: 0.5 + np.sign(x - loc) * stats.maxwell.cdf(abs(x - loc) / scale) / 2


def exponential_quantile(u):
    return -jnp.log1p(-u)


def exponential_isf(v):
    return -jnp.log(v)


def exponential_cdf(x):
    return -jnp.expm1(-x)


def propose(key, rate):
    return random.exponential(key)


def log_accept(x, rate):
    return (1 - rate) * x


def in_disc(x):
    return (x * x).sum() < 1


def ramp(x):
    return 2 * x


def halving(k):
    return 0.5 ** (k + 1)


def autoregression(key, x):
    return 0.6 * x + 0.8 * random.normal(key)


def two_states(p):
    row = vector(p, 0) + vector(1 - p, 0)[..., ::-1]
    return (jnp if isinstance(row, jax.Array) else np).stack([row, np.full(2, 0.5, row.dtype)])


def call(function, *before, pick=lambda result: result, **options):
    """For samplers used as function(key, *before, *parameters, shape)."""

    def draw(key, shape, *parameters, **keywords):
        return pick(function(key, *before, *parameters, shape=shape, **options, **keywords))

    return draw


def by_keyword(function, name, *before, **options):
    def draw(key, shape, value, **keywords):
        return function(key, *before, shape=shape, **{name: value}, **options, **keywords)

    return draw


def value(result):
    return result.value


def draw_cdf(key, shape, rate, **keywords):
    quantile = methods.invert_cdf(jax.tree_util.Partial(_scaled_cdf, rate), 0.0)
    return methods.inverse_transform(key, quantile, shape, **keywords)


def _scaled_cdf(rate, x):
    return exponential_cdf(rate * x)


def draw_pdf(pdf):
    tables = {}

    def draw(key, shape, **keywords):
        if jax.config.jax_enable_x64 not in tables:
            tables[jax.config.jax_enable_x64] = methods.invert_pdf(pdf)
        return tables[jax.config.jax_enable_x64].sample(key, shape, **keywords)

    return draw


def draw_tokens(key, shape, temperature, **keywords):
    cuts = {"temperature": temperature, "top_k": 4, "top_p": 0.95}
    return random.categorical(key, LOGITS, shape=shape, **cuts, **keywords)


def kept_tokens(temperature):
    weights = np.exp(LOGITS / temperature) * (np.sort(LOGITS)[-4] <= LOGITS)
    return weights * (weights @ (weights[:, None] > weights) < 0.95 * weights.sum())


def draw_gamma_tail(key, shape, a, **keywords):
    return compose.truncated(key, jaxsim.stats.gamma(a), low=20, high=25, shape=shape, **keywords)


def gamma_tail(a):
    law = stats.gamma(a)
    return lambda x: (law.sf(20) - law.sf(np.clip(x, 20, 25))) / (law.sf(20) - law.sf(25))


LOGITS = np.array([0.5, -1.0, 2.0, -np.inf, 0.0, 1.0], "f")
NORMAL, EXPONENTIAL = fixed(stats.norm()), fixed(stats.expon())
PARTS = [random.normal, random.exponential]
COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
PATHS = {"time_first": True, "statistic": last_time}

ENTRIES = [
    named("bits", fixed(stats.randint(0, 2**32)), statistic=lambda x: x >> 8 * (x.itemsize - 4)),
    named("rademacher", fixed([1, 0, 1]), statistic=lambda x: x + 1),
    named("bernoulli", stats.bernoulli, 0.3, main=True),
    Entry(
        "random.randint",
        lambda k, s, high, **kw: random.randint(k, s, 3, high, **kw),
        partial(stats.randint, 3),
        (10,),
        2,
    ),
    Entry(
        "random.uniform",
        lambda k, s, a, b, **kw: random.uniform(k, s, minval=a, maxval=b, **kw),
        lambda a, b: stats.uniform(a, b - a),
        (-1.0, 3.0),
        4.0,
        gradient="yes",
        main=True,
    ),
    smooth(
        "triangular",
        lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a),
        0.0,
        1.0,
        4.0,
        bad=2.0,
    ),
    smooth("power", stats.powerlaw, 2.5),
    named("exponential", EXPONENTIAL),
    named("exponential", EXPONENTIAL, method="von_neumann"),
    smooth("weibull_min", lambda scale, c: stats.weibull_min(c, scale=scale), 2.0, 1.5),
    smooth("rayleigh", lambda scale: stats.rayleigh(scale=scale), 2.0),
    smooth("pareto", stats.pareto, 4.0),
    named("gumbel", stats.gumbel_r),
    named("cauchy", stats.cauchy),
    named("laplace", stats.laplace),
    named("logistic", stats.logistic),
    named("normal", NORMAL, main=True),
    *(named("normal", NORMAL, method=method) for method in ("inversion", "polar", "rejection")),
    named("half_normal", stats.halfnorm),
    smooth("lognormal", stats.lognorm, 0.5),
    named("maxwell", stats.maxwell),
    Entry(
        "random.double_sided_maxwell",
        lambda k, s, scale, **kw: random.double_sided_maxwell(k, 1.0, scale, s, **kw),
        lambda scale: signed_maxwell(scale, 1.0),
        (2.0,),
        -1.0,
        gradient="yes",
        elementwise=False,
    ),
    smooth("truncated_normal", stats.truncnorm, -0.3, 2.0, bad=3.0),
    smooth("truncated_normal", stats.truncnorm, -0.3, 2.0, bad=3.0, method="inversion"),
    smooth("wald", stats.invgauss, 0.7),
    Entry(
        "random.vonmises",
        lambda k, s, kappa, **kw: random.vonmises(k, 0.0, kappa, s, **kw),
        stats.vonmises,
        (2.0,),
        -1.0,
        gradient="yes",
    ),
    smooth("gamma", stats.gamma, 2.5, main=True),
    smooth("loggamma", stats.loggamma, 0.3),
    named("erlang", stats.gamma, 3.0, gradient="refused"),
    named("erlang", stats.gamma, 3.0, method="product"),
    smooth("beta", stats.beta, 0.7, 3.0),
    smooth("chisquare", stats.chi2, 3.0),
    smooth("t", stats.t, 5.0),
    smooth("f", stats.f, 3.0, 9.0),
    smooth("noncentral_chisquare", stats.ncx2, 0.8, 3.0),
    smooth("noncentral_f", stats.ncf, 3.0, 9.0, 25.0),
    smooth("generalized_normal", stats.gennorm, 1.5),
    Entry(
        "random.ball",
        call(random.ball, 2),
        lambda p: lambda x: 0.5 + np.sign(x) * stats.beta.cdf(abs(x) ** p, 1 / p, 1 + 1 / p) / 2,
        (1.5,),
        -1.0,
        first,
        "yes",
    ),
    with_vector(
        "dirichlet", lambda a: stats.beta(a, 2.5), 1.5, 0.5, 2.0, statistic=first, gradient="yes"
    ),
    Entry(
        "random.hyperexponential",
        lambda k, s, rate, **kw: random.hyperexponential(k, [1, 3], vector(rate, 2), s, **kw),
        lambda rate: Mixed([1, 3], [stats.expon(scale=1 / rate), stats.expon(scale=0.5)]),
        (0.4,),
        -1.0,
        gradient="yes",
    ),
    smooth(
        "bivariate_normal",
        lambda rho: stats.norm(scale=(2 + 2 * rho) ** 0.5),
        0.6,
        bad=1.5,
        statistic=lambda x: x.sum(-1),
    ),
    with_vector(
        "multivariate_normal",
        lambda m: stats.norm(m + 1, 4.2**0.5),
        0.5,
        1.0,
        after=(COVARIANCE,),
        bad=np.nan,
        statistic=lambda x: x.sum(-1),
        gradient="yes",
    ),
    Entry(
        "random.vonmises_fisher",
        call(random.vonmises_fisher, [0.0, -3.0, 4.0]),
        lambda kappa: stats.truncexpon(2 * kappa, scale=1 / kappa),
        (2.0,),
        -1.0,
        lambda x: 1 + 0.6 * x[..., 1] - 0.8 * x[..., 2],
        "yes",
    ),
    Entry(
        "random.wishart",
        lambda k, s, df, **kw: random.wishart(k, df, COVARIANCE, s, **kw),
        stats.chi2,
        (2.5,),
        0.5,
        lambda x: x.sum((-2, -1)) / 4.2,
        "yes",
    ),
    Entry(
        "random.orthogonal",
        call(random.orthogonal, 3, m=2),
        fixed(stats.uniform(-1, 2)),
        statistic=lambda x: x[..., 1, 1],
    ),
    named("poisson", stats.poisson, 100.0, main=True),
    named("poisson small", stats.poisson, 3.5),
    *(
        named("poisson", stats.poisson, 12.5, method=m)
        for m in ("inversion", "mode_search", "arrivals")
    ),
    Entry(
        "random.poisson table",
        call(random.poisson, 100.0, method="table"),
        fixed(stats.poisson(100)),
    ),
    named("binomial", stats.binom, 100, 0.7, bad=-1, main=True),
    named("binomial small", stats.binom, 20, 0.3, bad=-1),
    *(
        named("binomial", stats.binom, 40, 0.6, bad=-1, method=m)
        for m in ("bernoulli", "single_uniform", "inversion")
    ),
    Entry(
        "random.binomial table",
        call(random.binomial, 100, 0.7, method="table"),
        fixed(stats.binom(100, 0.7)),
    ),
    named("geometric", stats.geom, 0.2),
    named("negative_binomial", stats.nbinom, 2.5, 0.2),
    named("logseries", stats.logser, 0.9),
    named("zipf", stats.zipf, 3.0),
    named("hypergeometric", lambda g, b, n: stats.hypergeom(g + b, g, n), 300, 200, 400, bad=-1),
    named("hypergeometric small", lambda g, b, n: stats.hypergeom(g + b, g, n), 12, 20, 9, bad=-1),
    with_vector(
        "multinomial",
        lambda p: stats.binom(50, 0.3 / (p + 0.8)),
        0.2,
        0.3,
        0.5,
        before=(50,),
        statistic=lambda x: x[..., 1],
        gradient="refused",
    ),
    with_vector(
        "multivariate_hypergeometric",
        lambda c: stats.hypergeom(c + 90, 50, 60),
        30,
        50,
        40,
        after=(60,),
        bad=-1,
        statistic=lambda x: x[..., 1],
    ),
    with_vector(
        "categorical", lambda x: np.exp([x, -np.inf, 1]), 0.5, -np.inf, 1, bad=np.nan, main=True
    ),
    Entry("random.categorical tokens", draw_tokens, kept_tokens, (0.8,), -1.0),
    Entry(
        "random.choice",
        lambda k, s, w, **kw: random.choice(k, np.array([2, 1, 0]), s, p=vector(w, 0, 3), **kw),
        lambda w: [3, 0, w],
        (2.0,),
        -1.0,
        elementwise=False,
    ),
    table("alias_table", methods.alias_table, main=True),
    table("guide_table", methods.guide_table),
    *(
        table(f"search_table {s}", partial(methods.search_table, search=s))
        for s in ("binary", "linear", "reordered")
    ),
    Entry(
        "methods.inverse_transform",
        call(methods.inverse_transform, exponential_quantile),
        EXPONENTIAL,
    ),
    Entry(
        "methods.invert_cdf",
        draw_cdf,
        lambda rate: stats.expon(scale=1 / rate),
        (2.0,),
        gradient="yes",
    ),
    Entry("methods.invert_pdf", draw_pdf(stats.norm().pdf), NORMAL, main=True),
    Entry(
        "methods.invert_pdf valley",
        draw_pdf(lambda x: stats.norm.pdf(x, -6) + 3 * stats.norm.pdf(x, 6)),
        fixed(Mixed([1, 3], [stats.norm(-6), stats.norm(6)])),
    ),
    Entry("methods.search_pmf", call(methods.search_pmf, halving), fixed(stats.geom(0.5, loc=-1))),
    Entry(
        "methods.rejection",
        lambda k, s, rate, **kw: (
            methods.rejection(k, propose, log_accept, s, args=(rate,), **kw).value
        ),
        lambda rate: stats.expon(scale=1 / rate),
        (2.0,),
        gradient="refused",
        main=True,
    ),
    Entry(
        "methods.rejection_box",
        call(methods.rejection_box, ramp, 0.0, 1.0, pick=value),
        fixed(stats.powerlaw(2)),
        (2.0,),
        -1.0,
        gradient="refused",
        elementwise=False,
    ),
    Entry(
        "methods.rejection_region",
        call(methods.rejection_region, in_disc, [-1, -1], [1, 1], pick=value),
        fixed(stats.semicircular()),
        statistic=first,
    ),
    Entry(
        "compose.mixture",
        lambda k, s, w, **kw: compose.mixture(k, vector(w, 3), PARTS, s, **kw),
        lambda w: Mixed([w, 3], [stats.norm(), stats.expon()]),
        (1.0,),
        -1.0,
        gradient="refused",
        elementwise=False,
    ),
    Entry(
        "compose.convolution", call(compose.convolution, random.exponential), stats.gamma, (4,), -1
    ),
    Entry(
        "compose.order_statistic",
        call(compose.order_statistic, exponential_quantile),
        lambda k, n: lambda x: stats.beta.cdf(-np.expm1(-x), k, n + 1 - k),
        (3, 10),
        11,
    ),
    Entry(
        "compose.minimum",
        call(compose.minimum, exponential_quantile),
        lambda n: stats.expon(scale=1 / n),
        (10,),
        0,
    ),
    Entry(
        "compose.maximum",
        call(compose.maximum, exponential_quantile, isf=exponential_isf),
        lambda n: lambda x: (-np.expm1(-x)) ** n,
        (10,),
        0,
    ),
    Entry(
        "compose.truncated",
        call(compose.truncated, special.ndtr, special.ndtri),
        stats.truncnorm,
        (-1.0, 0.5),
        2.0,
        gradient="yes",
    ),
    Entry("compose.truncated tail", draw_gamma_tail, gamma_tail, (2.0,), -1.0, gradient="yes"),
    Entry(
        "markov.chain",
        lambda k, s, p, **kw: markov.chain(two_states(p)).simulate(k, 2, s, start=0, **kw),
        lambda p: [p * p + (1 - p) / 2, (p + 0.5) * (1 - p)],
        (0.8,),
        1.5,
        elementwise=False,
        main=True,
        **PATHS,
    ),
    Entry(
        "markov.ehrenfest",
        lambda k, s, **kw: markov.ehrenfest(4).simulate(
            k, 4, s, initial=stats.binom.pmf(range(5), 4, 0.5), thin=2, **kw
        ),
        fixed(stats.binom(4, 0.5)),
        **PATHS,
    ),
    Entry(
        "markov.simulate",
        call(markov.simulate, autoregression, 0.0, 2),
        fixed(stats.norm(scale=(1 - 0.6**4) ** 0.5)),
        **PATHS,
    ),
    Entry(
        "walks.simple",
        by_keyword(walks.simple, "p", 40),
        lambda p: stats.binom(40, p),
        (0.3,),
        -1.0,
        lambda x: (x[-1] + 40) // 2,
        time_first=True,
        main=True,
    ),
    Entry(
        "walks.simple lattice",
        by_keyword(walks.simple, "p", 5, dim=2),
        lambda p: stats.binom(5, p),
        (0.3,),
        -1.0,
        lambda x: (x[-1].sum(-1) + 5) // 2,
        time_first=True,
    ),
    Entry(
        "walks.endpoint",
        by_keyword(walks.endpoint, "p", 1000),
        lambda p: stats.binom(1000, p),
        (0.3,),
        -1.0,
        lambda x: (x + 1000) // 2,
    ),
    Entry("walks.iid", call(walks.iid, random.exponential, 3), fixed(stats.gamma(3)), **PATHS),
    Entry(
        "walks.brownian",
        by_keyword(walks.brownian, "diffusivity", [0, 0.5, 2], drift=0.5),
        lambda k: stats.norm(1, 2 * k**0.5),
        (0.7,),
        -1.0,
        gradient="yes",
        **PATHS,
    ),
]


MAIN = [entry.name for entry in ENTRIES if entry.main]
#: One sampler of each kind of schedule.
KINDS = ["random.randint", "random.gamma", "methods.alias_table", "markov.chain"]
#: The one left out takes long to compile, and has its own quick tests.
SWEPT = [entry.name for entry in ENTRIES if entry.name != "compose.truncated tail"]


def sweep(condition=lambda entry: True, *, quick=MAIN):
    """Parametrise a test over the entries. Those that `quick` does not name are slow."""
    cases = [
        pytest.param(entry, id=entry.name, marks=() if entry.name in quick else pytest.mark.slow)
        for entry in ENTRIES
        if condition(entry)
    ]
    return pytest.mark.parametrize("entry", cases)
