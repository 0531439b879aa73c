"""Tests of fit, on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, is_traced
from .._arguments.checks import require
from .._arguments.domains import NONNEGATIVE
from .._distribution.convert import like_scipy
from .._types import ArrayLike, Elementwise, Floats, HasCdf, Numbers

#: Cells are merged until each expects this many draws, so that the chi-square law holds.
_LEAST_EXPECTED = 20


class GoodnessOfFit(NamedTuple):
    """The result of a test of fit. A small `pvalue` is evidence against the distribution.

    >>> diagnostics.goodness_of_fit([0, 1] * 50, [0.5, 0.5])
    GoodnessOfFit(statistic=0.0, pvalue=1.0, test='chi-square')
    """

    statistic: float
    pvalue: float
    #: The test that the statistic belongs to.
    test: str


def _chi_square(observed: Floats, mass: Floats) -> GoodnessOfFit:
    from scipy import stats

    expected, starts, run = mass / mass.sum() * observed.sum(), [0], 0.0
    for cell, amount in enumerate(expected, 1):
        run += amount
        if run >= _LEAST_EXPECTED:
            starts.append(cell)
            run = 0.0
    starts = starts[:-1] or [0]
    if len(starts) == 1:
        if np.count_nonzero(mass) > 1 and observed.sum() < 2 * _LEAST_EXPECTED:
            raise ValueError(f"{observed.sum()} samples are too few to test. Pass at least 40.")
        likeliest = mass.argmax()
        others = int(observed.sum() - observed[likeliest])
        chance = np.delete(mass, likeliest).sum() / mass.sum()
        return GoodnessOfFit(
            others, stats.binomtest(others, int(observed.sum()), chance).pvalue, "binomial"
        )
    result = stats.chisquare(*(np.add.reduceat(x, starts) for x in (observed, expected)))
    return GoodnessOfFit(float(result.statistic), float(result.pvalue), "chi-square")


_IMPOSSIBLE = GoodnessOfFit(np.inf, 0.0, "impossible outcome")


def _levels(count: int) -> Floats:
    """Even in the middle, and halving into the tails."""
    tail = 2.0 ** -np.arange(max(count.bit_length(), 7), 6, -1)
    return np.concatenate([tail, np.arange(1, 64) / 64, 1 - tail[::-1]])


def _against_masses(x: Floats, mass: Floats) -> GoodnessOfFit:
    require(NONNEGATIVE.holds, "law must be non-negative masses, got {}. Pass probabilities.", mass)
    if mass.ndim != 1 or not mass.any():
        raise ValueError(f"law must be a vector of masses, not all zero, got {mass}. Pass one.")
    if not ((x >= 0) & (x < mass.size) & (x % 1 == 0)).all() or not mass[x.astype(int)].all():
        return _IMPOSSIBLE
    return _chi_square(np.bincount(x.astype(int), minlength=mass.size), mass)


def _against_discrete(x: Floats, law: Any) -> GoodnessOfFit:
    distinct = np.unique(x)
    if np.isneginf(law.logpmf(distinct)).any():
        return _IMPOSSIBLE
    few = np.ptp(distinct) <= 256 and not (distinct % 1).any()
    edges = np.arange(distinct[0] - 1, distinct[-1] + 1) if few else _upper_edges(x, law)
    mass = np.maximum(np.diff(law.cdf(edges), prepend=0, append=1), 0)
    return _chi_square(np.bincount(np.searchsorted(edges, x), minlength=edges.size + 1), mass)


def _upper_edges(x: Floats, law: Any) -> Floats:
    """Quantiles of the law, by bisection between the extreme draws: SciPy's can take minutes."""
    levels = _levels(x.size)
    low = np.full(levels.size, np.floor(x.min()) - 1)
    high = np.full(levels.size, np.ceil(x.max()))
    for _ in range(int(high[0] - low[0]).bit_length()):
        middle = np.floor((low + high) / 2)
        low, high = np.where(law.cdf(middle) >= levels, (low, middle), (middle, high))
    return np.unique(high)


def _against_cdf(samples: Floats, cdf: Callable[[Floats], Numbers]) -> GoodnessOfFit:
    """Spread each draw over the mass that rounds to it, which makes atoms and rounding fair."""
    from scipy import stats

    x = samples.astype(float)
    if jnp.issubdtype(samples.dtype, jnp.floating):
        info = jnp.finfo(samples.dtype)
        sides = (np.nextafter(samples, np.array(end, samples.dtype)) for end in (-np.inf, np.inf))
        below, above = (np.clip(s.astype(float), float(info.min), float(info.max)) for s in sides)
        if samples.dtype != np.float64:
            below, above = below / 2 + x / 2, above / 2 + x / 2
        tiny = float(info.tiny) if samples.dtype != np.float16 else 0
        below = np.where(abs(x) < tiny, -tiny, below)
        above = np.where(abs(x) < tiny, tiny, above)
        below = np.where(x == np.inf, float(info.max), below)
        above = np.where(x == -np.inf, float(info.min), above)
    else:
        below, above = x - 1, x
    with jax.enable_x64():
        first, last = (np.asarray(cdf(side), float) for side in (below, above))
    require(
        lambda p: (p > -1e-6) & (p < 1 + 1e-6), "law must be a CDF, but gave {}. Pass one.", last
    )
    u = first + (last - first) * np.random.default_rng(0).random(x.size)
    levels = _levels(x.size)
    counts = np.bincount(np.searchsorted(levels, u), minlength=levels.size + 1)
    distance = stats.ks_1samp(
        u, lambda u: np.clip(u, 0, 1), method="asymp" if x.size > 1e4 else "auto"
    )
    tests = [
        _chi_square(counts, np.diff(levels, prepend=0, append=1)),
        GoodnessOfFit(float(distance.statistic), float(distance.pvalue), "Kolmogorov-Smirnov"),
    ]
    worst = min(tests, key=lambda test: test.pvalue)
    return worst._replace(pvalue=min(2 * worst.pvalue, 1.0))


def _is_discrete(law: Any) -> bool:
    """SciPy's newer laws have both a mass and a density, and the mass is 0 if they are smooth."""
    if not (hasattr(law, "logpmf") and hasattr(law, "logpdf")):
        return hasattr(law, "logpmf")
    try:
        return bool(law.pmf(law.median()) > 0)
    except NotImplementedError:
        return False


def goodness_of_fit(samples: ArrayLike, law: HasCdf | Elementwise | ArrayLike) -> GoodnessOfFit:
    """Test whether independent draws follow a distribution.

    A discrete distribution gets a chi-square test, and one impossible outcome gives a p-value of 0.
    A CDF gets both a Kolmogorov-Smirnov test and a chi-square test that looks into the tails; the
    smaller p-value is doubled. The rounding of the draws to their dtype is allowed for.

    Args:
        samples: at least 40 concrete numbers, of any shape, without NaN.
        law: a distribution of jaxsim's or SciPy's, a CDF, or a vector of masses on 0, 1, 2, ...

    Returns:
        A `GoodnessOfFit`. A small `pvalue` speaks against the distribution.

    >>> import scipy.stats
    >>> x = random.gamma(key, 2.5, (100_000,))
    >>> for a in (2.5, 2.6):
    ...     print(f"{diagnostics.goodness_of_fit(x, scipy.stats.gamma(a)).pvalue:.1f}")
    0.1
    0.0
    """
    if is_traced(samples):
        raise TypeError("samples must be concrete. Call goodness_of_fit outside jit and vmap.")
    law = like_scipy(law)
    samples = np.asarray(as_array("samples", samples)).ravel()
    x = samples.astype(float)
    if not x.size or np.isnan(x).any():
        raise ValueError(
            f"samples must be numbers, got {np.isnan(x).sum()} NaN among {x.size}. NaN marks a "
            "failed draw: check the sampler's parameters."
        )
    with np.errstate(all="ignore"):
        if _is_discrete(law):
            return _against_discrete(x, law)
        cdf: Any = getattr(law, "cdf", law)
        if callable(cdf):
            return _against_cdf(samples, cdf)
        return _against_masses(x, np.asarray(as_array("law", cdf), float))
