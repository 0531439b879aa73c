"""Refit the envelope and the squeeze of the default Poisson, binomial and hypergeometric sampler.

docs/derivations.md has the notation. The masses here are SciPy's, so this also checks the library's
constants independently of its code. It exits with 1 if one of their bounds fails.
"""

import sys

import numpy as np
from scipy import optimize, stats

from jaxsim._algorithms.bell import ENVELOPE, SQUEEZE

#: The sampler's normals end at 9.15.
REACH = 9.2
#: Both ends of a count's cell, where the ratio jumps, and points between.
PLACES = np.linspace(-0.5, 0.5, 9)


def cases(count, rng):
    """Yield (mean, variance, skew, mass function), mostly at the small means that matter."""
    for mean in 10 * 10 ** (3 * rng.random(count) ** 4):
        p, f = 0.5 * 10 ** -(2 * np.maximum(rng.uniform(-0.2, 1, 2), 0) ** 2)
        yield mean, mean, 1.0, lambda k, mean=mean: stats.poisson.pmf(k, mean)
        n = np.ceil(mean / p)
        q = mean / n
        yield mean, mean * (1 - q), 1 - 2 * q, lambda k, n=n, q=q: stats.binom.pmf(k, n, q)
        good, drawn = np.ceil(mean / f), np.ceil(mean / p)
        total = max(np.floor(good * drawn / mean), 2 * good, 2 * drawn)
        sizes, mean, p, f = (total, good, drawn), good * drawn / total, good / total, drawn / total
        variance, skew = mean * (1 - p) * (1 - f), (1 - 2 * p) * (1 - 2 * f)
        yield mean, variance, skew, lambda k, s=sizes: np.exp(stats.hypergeom.logpmf(k, *s))


def density_ratio(mean, variance, skew, mass):
    """Return z and R(z), the target's density over the candidate's."""
    sigma = np.sqrt(variance)
    ends = mean + sigma * np.array([-REACH, REACH]) + skew * (REACH**2 - 1) / 6
    k = np.unique(np.linspace(*ends, 200).round())[:, None]
    shifted = k + PLACES - mean + skew / 6
    stretch = np.sqrt(np.maximum(1 + 2 * skew * shifted / (3 * variance), 0))
    z = 2 * shifted / (sigma * (1 + stretch))
    tilt = np.clip((k - mean) / (variance + skew * (k - mean) / 2), -2, 2)
    ratio = mass(k) * (1 - tilt * PLACES) * sigma * stretch / stats.norm.pdf(z)
    return z[abs(z) <= REACH], ratio[abs(z) <= REACH]


def tightest(terms, needed, costs):
    """Return the constants c >= 0 of least cost with terms @ c >= needed, adding violated rows."""
    rows = [needed.argmax()]
    while True:
        constants = optimize.linprog(costs, -terms[rows], -needed[rows]).x
        excess = needed - terms @ constants
        if excess.max() < 1e-6:
            return constants
        rows.append(excess.argmax())


def main(count=3000):
    columns = []
    for mean, variance, skew, mass in cases(count, np.random.default_rng(0)):
        columns.append(
            np.broadcast_arrays(*density_ratio(mean, variance, skew, mass), variance, skew)
        )
    z, ratio, variance, skew = np.concatenate(columns, axis=1)
    terms = np.stack([np.ones_like(z), skew**2, z**4], axis=1)
    acceptance = ratio / (1 + terms[:, :2] @ ENVELOPE / variance)
    # The costs are the means of the terms: skew^2 is taken as 1/2, and E z^4 is 3.
    problems = {
        "envelope": (terms[:, :2], variance * (ratio - 1), [1, 0.5], ENVELOPE),
        "squeeze": (terms, variance * (1 - acceptance), [1, 0.5, 3], SQUEEZE),
    }
    margins = []
    for name, (own_terms, needed, costs, shipped) in problems.items():
        margins.append((own_terms @ shipped - needed).min())
        fitted = tightest(own_terms, needed, costs).round(3).tolist()
        print(f"{name}: tightest {fitted}; shipped {shipped}, with a margin of {margins[-1]:.3f}")
    return min(margins) <= 0


if __name__ == "__main__":
    sys.exit(main())
