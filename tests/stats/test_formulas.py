"""Every formula of every family against SciPy. One compiled call serves all its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxsim import stats
from tests.optional import optional
from tests.stats.catalogue import FAMILIES
from tests.support import assert_law, slow_after

LEVELS = np.array([1e-6, 0.013, 0.31, 0.52, 0.87, 0.9993])[:, None]


def both(name, sets=None, **placing):
    columns = [np.array(column) for column in zip(*(sets or FAMILIES[name]), strict=True)]
    placing = placing or {"loc": 0.0 if name in ("beta", "powerlaw") else -2.0, "scale": 1.5}
    if name == "loguniform":  # Near its upper end, a rounded (x - loc) / scale costs three digits.
        placing = {"loc": 0.0, "scale": 2.0}
    if hasattr(getattr(scipy.stats, name), "pmf"):
        placing = {"loc": int(placing["loc"])}
    return [getattr(module, name)(*columns, **placing) for module in (stats, scipy.stats)]


def test_the_catalogue_and_the_table_of_errors_have_every_family():
    families = {name for name in stats.__all__ if isinstance(getattr(stats, name), stats.Family)}
    assert families == set(FAMILIES) == set(optional("tools.stats_errors").REFERENCES)


@pytest.mark.parametrize("name", FAMILIES)
def test_formulas(name):
    ours, theirs = both(name)
    x = theirs.ppf(LEVELS[1:]).astype("f")
    x = np.concatenate([x, np.full_like(x[:1], -1e3)]).astype(float)
    kind = "pmf" if ours.is_discrete else "pdf"
    for method in (kind, f"log{kind}", "cdf", "sf", "logcdf", "logsf"):
        right = getattr(theirs, method)(x)
        found = np.where(right > -700, getattr(ours, method)(x), right)
        assert_allclose(found, right, 5e-5, 2e-6 * ("log" in method) + 1e-37, err_msg=method)
    assert_allclose(ours.ppf(LEVELS), theirs.ppf(LEVELS), 3e-5, 1e-6, err_msg="ppf")
    for method in ("mean", "var", "support", "entropy"):
        right = np.array(getattr(theirs, method)())
        if (name, method) == ("truncnorm", "entropy"):  # SciPy's is NaN at an infinite bound.
            right[1] = scipy.stats.truncnorm(3, 30, scale=1.5).entropy()
        assert_allclose(getattr(ours, method)(), right, 3e-5, 3e-6, err_msg=method)


@pytest.mark.parametrize(
    "name", slow_after(3, sorted(FAMILIES, key=lambda x: x not in ("expon", "geom", "t")))
)
def test_upper_quantiles_and_intervals(name):
    """These reach a family through the formula behind `ppf`, whose levels lie in both tails."""
    ours, theirs = both(name)
    assert_allclose(ours.isf(LEVELS), theirs.isf(LEVELS), 3e-5, 1e-6)
    ends = ours.interval(np.full(LEVELS.shape, 0.83))
    assert_allclose(np.array(ends)[:, 0].ravel(), np.ravel(theirs.interval(0.83)), 3e-5, 1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_and_their_log_prob(name, key):
    ours, theirs = both(name, FAMILIES[name][:1], loc=0.0, scale=1.5)
    x, log_prob = ours.sample_and_log_prob(key, 200_000)
    assert_allclose(x, ours.sample(key, 200_000), 1e-6)
    assert_law(x, theirs.dist(*(y[0] for y in theirs.args), **theirs.kwds))
    x = np.asarray(x[:50], float)
    right = theirs.logpmf(x) if ours.is_discrete else theirs.logpdf(x)
    assert_allclose(log_prob[:50], right, 1e-4, 1e-4)


@pytest.mark.parametrize("name", [x for x in FAMILIES if FAMILIES[x][0] and x != "randint"])
def test_slopes_of_a_tail_in_the_parameters(name):
    first = [float(x) for x in FAMILIES[name][0]]
    ours, theirs = getattr(stats, name), getattr(scipy.stats, name)
    x, step = theirs.ppf(0.6, *first), np.eye(len(first))[-1] * 1e-6
    slope = jax.jvp(lambda y: ours.cdf(x, *first[:-1], y), (first[-1],), (1.0,))[1]
    right = (theirs.cdf(x, *first + step) - theirs.cdf(x, *first - step)) / 2e-6
    assert_allclose(slope, right, 1e-3, 1e-6)


@pytest.mark.parametrize("name", ["t", "f", "beta", "nbinom", "gamma", "chi2"])
def test_whatever_builds_can_draw(name, key):
    try:
        law = getattr(stats, name)(1e-36, *FAMILIES[name][0][1:])
    except ValueError as error:
        assert "1e-35" in str(error)
    else:
        assert not jnp.isnan(law.sample(key))
