"""Measure jaxsim.stats against mpmath, and print the table of docs/stats.md.

The reference integrates the density of log X, or of the log odds, in 40 digits, which works at
shapes where mpmath's own incomplete functions do not converge.
"""

import argparse
import functools
import itertools
import platform
import re
from pathlib import Path

import jax
import mpmath as mp
import numpy as np

from jaxsim import stats

SHAPES = [1e-3, 0.03, 0.5, 1.0, 1.3, 3.9, 4.2, 20.0, 700.0, 1e5, 1e8]
LEVELS = [1e-30, 1e-12, 1e-4, 0.03, 0.3, 0.49]
GOALS = {"float32": 1e-5, "float64": 1e-12}


def _integrated(log_density, slope, curvature, y, mode):
    """(mass below y, mass above y, density) of a log-concave law, from the side off the mode."""
    sign, top = (1 if y > mode else -1), log_density(y)
    step, cuts = 1 / max(abs(slope), mp.sqrt(curvature), 1), [0]
    while log_density(y + sign * cuts[-1]) > top - 60:
        cuts.append(cuts[-1] + step)
        edge = abs(y + sign * cuts[-1])  # The density bends where |y| is below about 40.
        step = min(2 * step, max(2, edge / 2 - 20)) if cuts[-1] < abs(y) + 60 else 2 * step

    def falling(s):
        return mp.exp(log_density(y + sign * s) - top)

    tail = mp.exp(top) * mp.quad(falling, cuts, method="gauss-legendre", maxdegree=4)
    return (1 - tail, tail, mp.exp(top)) if sign > 0 else (tail, 1 - tail, mp.exp(top))


def _gamma(x, a):
    scale = mp.loggamma(a)
    return _integrated(lambda y: a * y - mp.exp(y) - scale, a - x, x, mp.log(x), mp.log(a))


def _odds(r, a, b):
    scale, x = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b), r / (1 + r)

    def log_density(y):
        return a * y - (a + b) * mp.log1p(mp.exp(y)) - scale

    return _integrated(
        log_density, a - (a + b) * x, (a + b) * x / (1 + r), mp.log(r), mp.log(a / b)
    )


def _t(x, df):
    _, beyond, density = _odds(x * x / df, mp.mpf(0.5), df / 2) if x else (0, 1, 0)
    return (beyond / 2, 1 - beyond / 2, density) if x < 0 else (1 - beyond / 2, beyond / 2, density)


def _beta(x, a, b):
    below, above, density = _odds(x / (1 - x), a, b)
    return below, above, density / (1 - x)


def _swapped(below, above, density):
    return above, below, density


def _by_hazard(hazard, log_slope):
    """For P(X > x) = exp(-hazard), where the hazard grows by `log_slope` with the log of x."""
    hazard = min(hazard, mp.mpf(10) ** 6)
    return -mp.expm1(-hazard), mp.exp(-hazard), abs(log_slope) * mp.exp(-hazard)


def _symmetric(x, beyond, density):
    masses = beyond, 1 - beyond, abs(x) * density
    return masses if x < 0 else _swapped(*masses)


def _lognorm(x, s):
    z = mp.log(x) / s
    return mp.ncdf(z), mp.ncdf(-z), mp.npdf(z) / s


def _triang(x, c):
    if x < c or c == 1:
        return x * x / c, 1 - x * x / c, 2 * x * x / c
    return (x * (2 - x) - c) / (1 - c), (1 - x) ** 2 / (1 - c), 2 * x * (1 - x) / (1 - c)


def _truncnorm(x, a, b):
    def between(low, high):
        return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)

    return tuple(y / between(a, b) for y in (between(a, x), between(x, b), abs(x) * mp.npdf(x)))


def _log_box(c, x):
    return (
        x
        if c == 0
        else mp.log(max(1 + c * x, mp.mpf(10) ** -300)) / c
        if abs(c * x) > 0.1
        else mp.log1p(c * x) / c
    )


def _genextreme(x, c):
    y = _log_box(-c, x)
    return _swapped(*_by_hazard(mp.exp(-y), x * mp.exp((c - 1) * y)))


def _genpareto(x, c):
    hazard = _log_box(c, x)
    return _by_hazard(hazard, x * mp.exp(-c * hazard))


def _loguniform(x, a, b):
    return tuple(y / mp.log(b / a) for y in (mp.log(x / a), mp.log(b / x), 1))


def _invgauss(x, mu):
    a, b = ((x / mu + sign) / mp.sqrt(x) for sign in (-1, 1))
    second = mp.exp(2 / mu) * mp.ncdf(-b)
    return mp.ncdf(a) + second, mp.ncdf(-a) - second, mp.npdf(a) / mp.sqrt(x)


def _gennorm(x, beta):
    _, beyond, slope = _gamma(abs(x) ** beta, 1 / beta) if x else (0, 1, 0)
    return _symmetric(x, beyond / 2, beta * slope / 2 / (abs(x) or 1))


def _maxwell(x):
    below, above, slope = _gamma(x * x / 2, mp.mpf(1.5))
    return below, above, 2 * slope


def _randint(k, low, high):
    below = min(max((k - low + 1) / (high - low), 0), 1)
    return below, 1 - below, 0


#: name: (x, *shapes) -> P(X <= x), P(X > x), and their slope in the log of x; for a count, in the
#: log of its mean or probability.
REFERENCES = {
    "norm": lambda x: (mp.ncdf(x), mp.ncdf(-x), abs(x) * mp.npdf(x)),
    "gamma": _gamma,
    "chi2": lambda x, df: _gamma(x / 2, df / 2),
    "beta": _beta,
    "t": _t,
    "f": lambda x, dfn, dfd: _odds(x * dfn / dfd, dfn / 2, dfd / 2),
    "poisson": lambda k, mu: _swapped(*_gamma(mu, k + 1)),
    "binom": lambda k, n, p: _swapped(*_beta(p, k + 1, n - k)) if k < n else (1, 0, 0),
    "nbinom": lambda k, n, p: _beta(p, n, k + 1),
    "uniform": lambda x: (x, 1 - x, x),
    "expon": lambda x: _by_hazard(x, x),
    "lognorm": _lognorm,
    "weibull_min": lambda x, c: _by_hazard(x**c, c * x**c),
    "pareto": lambda x, b: _by_hazard(b * mp.log(x), b),
    "cauchy": lambda x: _symmetric(x, mp.atan2(1, abs(x)) / mp.pi, 1 / (mp.pi * (1 + x * x))),
    "laplace": lambda x: _symmetric(x, mp.exp(-abs(x)) / 2, mp.exp(-abs(x)) / 2),
    "logistic": lambda x: _symmetric(x, mp.sigmoid(-abs(x)), mp.sigmoid(x) * mp.sigmoid(-x)),
    "gumbel_r": lambda x: _swapped(*_by_hazard(mp.exp(-x), x * mp.exp(-x))),
    "rayleigh": lambda x: _by_hazard(x * x / 2, x * x),
    "halfnorm": lambda x: (mp.erf(x / mp.sqrt(2)), 2 * mp.ncdf(-x), 2 * x * mp.npdf(x)),
    "triang": _triang,
    "invgamma": lambda x, a: _swapped(*_gamma(1 / x, a)),
    "truncnorm": _truncnorm,
    "genextreme": _genextreme,
    "genpareto": _genpareto,
    "halfcauchy": lambda x: tuple(
        2 * y / mp.pi for y in (mp.atan(x), mp.atan2(1, x), x / (1 + x * x))
    ),
    "loguniform": _loguniform,
    "invgauss": _invgauss,
    "maxwell": _maxwell,
    "gennorm": _gennorm,
    "powerlaw": lambda x, a: (x**a, -mp.expm1(a * mp.log(x)), a * x**a),
    "geom": lambda k, p: _by_hazard(-k * mp.log1p(-p), k * p / (1 - p)),
    "bernoulli": lambda k, p: (1 - p, p, 0) if k < 1 else (1, 0, 0),
    "randint": _randint,
}
DISCRETE = ("poisson", "binom", "nbinom", "geom", "bernoulli", "randint")
#: The values of each parameter. A family that is not here has no shape parameter.
AXES = {
    **{name: [SHAPES] for name in ("gamma", "chi2", "t", "poisson", "invgamma")},
    **{name: [SHAPES[1:-2]] for name in ("lognorm", "weibull_min", "pareto")},
    **{name: [[1e-6, 0.02, 0.5, 0.97]] for name in ("geom", "bernoulli")},
    **{name: [[-1.5, -0.2, -1e-6, 0, 1e-3, 0.4, 1]] for name in ("genextreme", "genpareto")},
    "loguniform": [[1e-20, 1e-3, 2], [2.01, 50, 1e20]],
    "invgauss": [SHAPES[:-1]],
    "gennorm": [SHAPES[2:-3]],
    "powerlaw": [SHAPES[1:-2]],
    "beta": [SHAPES, SHAPES],
    "f": [SHAPES, SHAPES],
    "binom": [[1, 7, 50, 3000, 1e6, 1e8], [1e-6, 0.02, 0.5, 0.97]],
    "nbinom": [SHAPES, [1e-4, 0.3, 0.99]],
    "triang": [[0, 1e-3, 0.3, 0.99, 1]],
    "truncnorm": [[-np.inf, -30, -0.5, 1.5], [1.501, 4, np.inf]],
    "randint": [[0, 3], [4, 11, 10**6]],
}


@functools.cache
def reference(name, x, *shapes):
    if name in DISCRETE and x < 0:
        return 0, 1, 0
    with mp.workdps(40):
        return REFERENCES[name](*(mp.mpf(float(y)) for y in (x, *shapes)))


def grid(name):
    return list(itertools.product(LEVELS, *AXES.get(name, [])))


def errors(name, dtype, cases):
    """The worst relative errors of tails and of quantiles, over their condition numbers.

    For a discrete law, the second is how far the level is beyond the jump that was returned.
    """
    family, (q, *shapes) = getattr(stats, name), np.array(cases, dtype).T
    info, worst = np.finfo(dtype), np.zeros(2)
    for side, (quantile, tail) in enumerate([(family.ppf, family.cdf), (family.isf, family.sf)]):
        points = np.asarray(quantile(q, *shapes))
        assert not np.isnan(points).any()
        for x, mass, level, *own in zip(
            points, np.asarray(tail(points, *shapes)), q, *shapes, strict=True
        ):
            level, edge = float(level), None
            if name not in DISCRETE and abs(x) < info.tiny * 4 and family.support(*own)[0] == 0:
                edge = info.tiny * 8
            elif np.isinf(x) or (name in ("beta", "powerlaw") and x == 1):
                edge = 1 - 2 * info.eps if x == 1 else np.sign(x) * info.max / 8
            if edge is not None:  # It left the floats, so the true quantile must be past the edge.
                is_short = (reference(name, edge, *own)[side] < level) != side
                assert is_short == (x > edge), (name, level, own, x)
                continue
            *masses, slope = reference(name, x, *own)
            exact = masses[side]
            if exact > info.tiny * 1e4:
                error = abs(float(mass) - exact) / max(exact, slope)
                worst[0] = max(worst[0], error)
            if exact == 0 and name not in DISCRETE:  # It was rounded onto an end of the support.
                error = 0 if level <= info.eps * slope or slope == 0 else 1
            elif name in DISCRETE:
                gap = max(np.spacing(x), 1)
                ends = [
                    reference(name, x + k, *own)[side] for k in (-2 * gap, gap)[: 2 * (gap > 1)]
                ]
                ends = ends or [exact, reference(name, x - 1, *own)[side]]
                error = max(min(ends) - level, level - max(ends), 0) / level
            else:
                error = abs(mp.log(exact / level)) * exact / max(exact, slope)
            worst[1] = max(worst[1], error)
    return worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(REFERENCES))
    parser.add_argument("--every", type=int, default=1, help="take every n-th case of a big grid")
    parser.add_argument("--write", action="store_true", help="put the table in its page")
    options = parser.parse_args()
    lines = [
        f"Measured on a CPU ({platform.machine()}), with JAX {jax.__version__}:\n",
        "| family | float32 cdf, sf | float32 ppf, isf | float64 cdf, sf | float64 ppf, isf |",
        "|---|---|---|---|---|",
    ]
    print(*lines, sep="\n")
    for name in options.names:
        cases, cells = grid(name), []
        cases = cases[:: options.every] if len(cases) > 60 else cases
        for dtype in GOALS:
            with jax.enable_x64(dtype == "float64"):
                cells += [f"{x:.1e}" for x in errors(name, dtype, cases)]
        lines.append(f"| `{name}` | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
    if options.write:
        page = Path(__file__).parents[1] / "docs/stats.md"
        text = "\n".join(["", *lines, "", ""])
        page.write_text(re.sub(r"(?s)(?<=: errors -->\n).*?(?=<!-- end)", text, page.read_text()))
