"""Each family over its whole range, and on both sides of each switch between algorithms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import random
from tests.support import ALPHA, MANY, assert_count, assert_law


def grid(low, high, *extra):
    return [(x,) for x in (*10.0 ** np.arange(low, high + 1, max((high - low) // 8, 1)), *extra)]


def pairs(*values):
    return [(a, b) for a in values for b in values]


def log_gamma_cdf(a):
    return lambda y: np.where(
        y < -600, np.exp(a * y - special.gammaln(a + 1)), special.gammainc(a, np.exp(y))
    )


def gamma_law(a):
    """SciPy's CDF is wrong in the tails of a large shape; the cube root is then normal."""
    return (
        stats.gamma(a)
        if a < 1e5
        else lambda x: special.ndtr((np.cbrt(x / a) - 1 + 1 / (9 * a)) * 3 * a**0.5)
    )


def logseries_cdf(p):
    k = np.arange(1, 40 / (1 - p))
    cdf = np.append(0, np.cumsum(p**k / k) / -np.log1p(-p))
    return lambda x: cdf[np.minimum(x, k.size).astype(int)]


def hypergeometric_masses(good, bad, drawn):
    return np.exp(
        stats.hypergeom.logpmf(np.arange(min(good, drawn, 10**5) + 1), good + bad, good, drawn)
    )


def below_one(x, law, top=1 - 2.0**-20):
    """Pool the draws beside 1, whose float64 rounding a float64 CDF is too coarse to follow."""
    return np.where(x > top, 1, x), lambda x: np.where(x < 1, law.cdf(np.minimum(x, top)), 1)


SWITCH = (0.999, 1.0, 1.001)
FAMILIES = {
    "gamma": (gamma_law, grid(-3, 10, *SWITCH)),
    "loggamma": (log_gamma_cdf, grid(-30, 2, *SWITCH)),
    "beta": (stats.beta, pairs(0.02, 0.999, 1.001, 30, 1e6)),
    "chisquare": (stats.chi2, grid(-2, 4, 1.999, 2.001)),
    "t": (stats.t, grid(-1, 15, 1.999, 2.001)),
    "f": (stats.f, pairs(0.1, 2, 1e5)),
    "noncentral_chisquare": (
        stats.ncx2,
        [(df, x) for df in (0.05, 1, 50) for x in (1e-6, 19.9, 20.1, 1e4)],
    ),
    "noncentral_f": (stats.ncf, [(0.5, 0.5, 1), (3, 1e3, 500), (1e3, 3, 1e-3)]),
    "generalized_normal": (stats.gennorm, [(0.1,), (0.999,), (1.001,), (50,)]),
    "power": (stats.powerlaw, grid(-2, 6)),
    "pareto": (stats.pareto, grid(-1, 6)),
    "weibull_min": (lambda scale, c: stats.weibull_min(c, scale=scale), pairs(0.1, 1, 1e4)),
    "lognormal": (stats.lognorm, grid(-5, 1)),
    "wald": (stats.invgauss, grid(-8, 16)),
    "vonmises": (
        lambda _, kappa: stats.vonmises(max(kappa, 1e-300)),
        [(0, *k) for k in grid(-8, 30, 0)],
    ),
    "triangular": (
        lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a),
        [(0, 0, 1), (-1, 2, 2), (0, 1e-9, 1e20)],
    ),
    "poisson": (stats.poisson, grid(-7, 9, 9.999, 10, 10.5, 14)),
    "binomial": (
        stats.binom,
        [
            (n, p)
            for n in (1, 19, 20, 21, 1000, 10**7)
            for p in (1e-6, 0.00999, 0.01001, 0.5, 0.501, 0.9999)
        ],
    ),
    "geometric": (stats.geom, grid(-7, -1, 0.999, 2.0**-13, 1.01 * 2.0**-13)),
    "negative_binomial": (
        stats.nbinom,
        [(n, p) for n in (0.01, 1, 1e4) for p in (1e-4, 0.5, 0.999)],
    ),
    "logseries": (logseries_cdf, [(1e-4,), (0.5,), (0.99,), (0.99999,)]),
    "zipf": (
        lambda a: lambda k: 1 - special.zeta(a, k + 1) / special.zeta(a),
        [(2,), (2.5,), (8,), (100,)],
    ),
    "hypergeometric": (
        hypergeometric_masses,
        [
            (1, 1, 1),
            (19, 20, 19),
            (20, 20, 20),
            (21, 21, 21),
            (99, 900, 100),
            (101, 900, 100),
            (10**4, 10**8, 10**6),
            (900, 100, 950),
            (3000, 5000, 4000),
        ],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_whole_range(key, name, precision):
    law, cases = FAMILIES[name]
    columns = [np.array(column) for column in zip(*cases, strict=True)]
    columns = [c.astype(precision) if c.dtype.kind == "f" else c for c in columns]
    shape = (len(cases), 1 << 16)
    draws = np.asarray(getattr(random, name)(key, *(c[:, None] for c in columns), shape=shape))
    failures = {}
    for row, parameters in zip(
        draws, zip(*(c.tolist() for c in columns), strict=True), strict=True
    ):
        try:
            assert_law(
                *below_one(row, law(*parameters))
                if (name, precision) == ("beta", np.float64)
                else (row, law(*parameters))
            )
        except AssertionError as error:
            failures[parameters] = str(error)
    assert not failures


@pytest.mark.parametrize(
    ("name", "method", "cases"),
    [
        ("poisson", "inversion", [(0.01,), (200,), (3000,)]),  # exp(-rate) underflows.
        ("poisson", "mode_search", [(0.01,), (1,), (200,), (1e5,)]),
        ("poisson", "arrivals", [(0.01,), (200,)]),
        ("binomial", "inversion", [(1000, 0.5), (10**7, 1e-5), (30, 0.99)]),  # So does (1 - p)^n.
        ("binomial", "single_uniform", [(40, 0.5), (500, 0.3), (500, 1e-3)]),  # The bits run out.
        ("erlang", "product", [(1,), (500,)]),  # The product underflows.
    ],
)
@pytest.mark.slow
def test_classical_methods_where_the_textbook_form_fails(key, name, method, cases):
    law = {"poisson": stats.poisson, "binomial": stats.binom, "erlang": stats.gamma}[name]
    for parameters in cases:
        assert_law(
            getattr(random, name)(key, *parameters, shape=20_000, method=method), law(*parameters)
        )


@pytest.mark.slow
def test_tables_at_the_ends_of_their_range(key):
    assert_law(random.poisson(key, 1e9, MANY, method="table"), stats.poisson(1e9))
    assert_law(random.poisson(key, 2e9, MANY, method="table"), stats.poisson(2e9))
    assert_law(
        random.binomial(key, 10**9 + 1, 0.75, MANY, int, method="table"),
        stats.binom(10**9 + 1, 0.75),
    )


MAIN = [
    ("uniform", (), stats.uniform()),
    ("normal", (), stats.norm()),
    ("exponential", (), stats.expon()),
    ("gamma", (2.5,), stats.gamma(2.5)),
    ("gamma", (0.5,), stats.gamma(0.5)),
    ("beta", (2.5, 3.5), stats.beta(2.5, 3.5)),
    ("poisson", (3.0,), stats.poisson(3)),
    ("poisson", (12.0,), stats.poisson(12)),
    ("poisson", (1e6,), stats.poisson(1e6)),
    ("binomial", (25, 0.25), stats.binom(25, 0.25)),
    ("binomial", (100, 0.25), stats.binom(100, 0.25)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "parameters", "law"), MAIN, ids=[f"{n}{p}" for n, p, _ in MAIN])
def test_a_hundred_million_draws_and_their_tails(key, name, parameters, law):
    x = np.sort(np.asarray(getattr(random, name)(key, *parameters, shape=10**8)))
    edges = np.unique(law.ppf(np.linspace(0, 1, 1001)[1:-1]).astype(x.dtype))
    counts = np.diff(np.searchsorted(x, edges, "right"), prepend=0, append=x.size)
    assert (
        stats.chisquare(
            counts, x.size * np.diff(law.cdf(edges.astype(float)), prepend=0, append=1)
        ).pvalue
        > ALPHA
    )
    for level in (1e-5, 1e-6, 1e-7):
        low, high = (np.array(end).astype(x.dtype) for end in (law.ppf(level), law.isf(level)))
        assert_count(np.searchsorted(x, low, "right"), x.size, law.cdf(float(low)))
        if name != "uniform":  # Near 1 its draws are too coarse for such thin slices.
            assert_count(x.size - np.searchsorted(x, high, "right"), x.size, law.sf(float(high)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "law"), MAIN[:8], ids=[f"{n}{p}" for n, p, _ in MAIN[:8]]
)
def test_neighbours_and_split_keys_are_independent(key, name, parameters, law):
    edges = np.unique(law.ppf([1e-3, 0.02, *np.arange(1, 10) / 10, 0.98, 0.999]))
    first, second = (
        np.searchsorted(edges, getattr(random, name)(k, *parameters, shape=1 << 24))
        for k in jax.random.split(key)
    )
    for a, b in [
        (first, second),
        *((first[: -lag : 2 * lag], first[lag :: 2 * lag]) for lag in (1, 2, 32)),
        (first[1:-1:2], first[2::2]),
    ]:
        table = np.bincount(a * 16 + b, minlength=256).reshape(16, 16)
        assert stats.chi2_contingency(table[table.any(1)][:, table.any(0)]).pvalue > ALPHA
