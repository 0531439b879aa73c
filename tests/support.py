"""Statistical assertions that share one false-alarm level."""

import contextlib

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsim.diagnostics import goodness_of_fit

#: Both suites together make about 5,000 statistical assertions, so a correct library fails
#: any of them with probability near 1e-3.
ALPHA = 1e-3 / 5000
SIGMAS = stats.norm.isf(ALPHA / 2)
MANY = 1 << 20
#: For a test of the code that only a CPU gets, or of a promise that is made only there.
on_cpu_only = pytest.mark.skipif("jax.default_backend() != 'cpu'", reason="needs a CPU's programs")


def assert_law(samples, law):
    fit = goodness_of_fit(samples, law)
    assert fit.pvalue > ALPHA, fit


def assert_not_law(samples, law):
    assert goodness_of_fit(samples, law).pvalue < ALPHA


def assert_mean(samples, expected, slack=0.0):
    """`slack` is for the rounding of the samples, which averaging does not remove."""
    x = np.asarray(samples, float).ravel()
    assert abs(x.mean() - expected) <= SIGMAS * x.std() / np.sqrt(x.size) + slack, x.mean()


def assert_share(events, probability):
    events = np.asarray(events)
    assert_count(int(events.sum()), events.size, probability)


def assert_count(count, trials, probability):
    law = stats.binom(trials, probability)
    assert min(law.cdf(count), law.sf(count - 1)) > ALPHA / 2, (count, law.mean())


def _cells(x, bins):
    """Group values by their middle rank. However uneven, two values make at least two cells."""
    _, index, counts = np.unique(x, return_inverse=True, return_counts=True)
    assert len(counts) > 1 and not np.isnan(x).any(), "constant or NaN, and so tells nothing"
    return ((counts.cumsum() - counts / 2) * bins / x.size).astype(int)[index]


def assert_independent(x, y, bins=8):
    """A chi-square test on a table of quantiles, which sees more than a correlation does."""
    rows, columns = (_cells(np.asarray(v, float), bins) for v in (x, y))
    table = np.bincount(rows * bins + columns, minlength=bins**2).reshape(bins, bins)
    table = table[table.any(1)][:, table.any(0)]
    assert stats.chi2_contingency(table).pvalue > ALPHA, table


def assert_same(actual, expected):
    """Integers exactly; floats up to the last digits, which depend on how XLA fused them."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if np.issubdtype(a.dtype, np.inexact):
            eps = np.finfo(a.dtype).eps
            np.testing.assert_allclose(a, b, rtol=128 * eps, atol=32 * eps)
        else:
            np.testing.assert_array_equal(a, b)


def slow_after(count, cases):
    """Parameters of a test, of which only the first few run in the quick suite."""
    rest = (case if isinstance(case, tuple) else (case,) for case in cases[count:])
    return [*cases[:count], *(pytest.param(*case, marks=pytest.mark.slow) for case in rest)]


def lowered_for_cpu(function, *args):
    """Lower for a CPU, whatever the default device is. The promises of memory are made there."""
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        pytest.skip("needs the CPU among JAX's platforms")
    with jax.default_device(cpu):
        return jax.jit(function).lower(*args)


def temporary_bytes(function, *args):
    return lowered_for_cpu(function, *args).compile().memory_analysis().temp_size_in_bytes


#: Inside `with apart(name):`, JAX reuses only what it has traced under that name. So a test can
#: change a plan without clearing the caches that all tests share.
apart = jax.make_user_context(None)


@contextlib.contextmanager
def setting(name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)
