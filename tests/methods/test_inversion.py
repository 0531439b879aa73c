import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import stats

from jaxsim import methods
from tests.catalogue import Mixed
from tests.optional import optional
from tests.support import MANY, assert_law

chex = optional("chex")


def test_one_key_couples_two_laws_and_a_quantile_is_traced_once(key):
    chex.clear_trace_counter()
    quantile = chex.assert_max_traces(lambda u: u, n=1)
    u, _ = (methods.inverse_transform(k, quantile, 1000) for k in (key, jax.random.key(1)))
    both_tails = methods.inverse_transform(key, ndtri, 1000, isf=lambda v: -ndtri(v))
    np.testing.assert_allclose(ndtr(both_tails), u, rtol=1e-5)


def mixed_cdf(x):
    """Uniform on (0, 1), flat on (1, 2), an atom at 2, uniform on (2, 3)."""
    return 0.25 * jnp.clip(x, 0, 1) + 0.5 * (x >= 2) + 0.25 * jnp.clip(x - 2, 0, 1)


def test_invert_cdf_at_flat_stretches_and_jumps(precision):
    quantile, u = methods.invert_cdf(mixed_cdf), jnp.array([0.125, 0.25, 0.26, 0.75, 0.875, 1.0])
    np.testing.assert_allclose(
        quantile(u), [0.5, 1, 2, 2, 2.5, 3], rtol=4 * np.finfo(precision).eps
    )
    assert jax.vmap(jax.grad(quantile))(u[::2]).tolist() == [4, 0, 4]
    assert methods.invert_cdf(lambda x: jnp.where(x < 0, 0, ndtr(x)))(0.3) == 0


def test_invert_cdf_far_out_and_with_traced_parameters():
    np.testing.assert_allclose(methods.invert_cdf(ndtr)(1e-30), stats.norm.ppf(1e-30), rtol=1e-6)

    def median(loc, scale):
        return methods.invert_cdf(lambda x: ndtr((x - loc) / scale))(ndtr(1.0))

    np.testing.assert_allclose(jax.jit(jax.grad(median, (0, 1)))(1e3, 50.0), [1, 1], rtol=1e-4)
    assert np.isnan(methods.invert_cdf(lambda x: ndtr(x) / 2)(0.7))
    with pytest.raises(ValueError, match="low must be below high"):
        methods.invert_cdf(ndtr, 1, 1)


GAP = Mixed([1, 2], [stats.uniform(0, 1), stats.uniform(2, 1)])
MODES = Mixed([1, 2, 1], [stats.norm(-30), stats.norm(0, 0.1), stats.norm(100, 2)])
DENSITIES = {
    "jax": (lambda x: 7 * jnp.exp(-x * x / 2), {}, stats.norm()),
    "scalar": (lambda x: math.exp(-abs(x - 0.3)), {}, stats.laplace(0.3)),
    "cauchy": (lambda x: 1 / (1 + x * x), {}, stats.cauchy()),
    "scipy": (stats.lognorm(1.5), {}, stats.lognorm(1.5)),
    "overflowing": (lambda x: x**9 * np.exp(-x), {"low": 0}, stats.gamma(10)),
    "pole": (lambda x: np.exp(-x) / np.sqrt(x), {"low": 0}, stats.gamma(0.5)),
    "two poles": (stats.beta(0.5, 0.5), {}, stats.beta(0.5, 0.5)),
    "gap": (lambda x: 1.0 * ((x > 0) & (x < 1)) + 2.0 * ((x > 2) & (x < 3)), {}, GAP),
    "modes": (lambda x: sum(w * law.pdf(x) for w, law in MODES.parts), {}, MODES),
    "far peak": (
        lambda x: np.exp(-(((x - 1e4) / 0.1) ** 2) / 2),
        {"center": 1e4},
        stats.norm(1e4, 0.1),
    ),
    "tiny": (lambda x: 1e-200 * np.exp(-x * 1e12), {"low": 0}, stats.expon(scale=1e-12)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_invert_pdf_meets_its_reported_error(name, precision):
    pdf, options, law = DENSITIES[name]
    table = methods.invert_pdf(pdf, **options)
    tails = np.geomspace(1e-14, 0.5, 20_000)
    u = np.sort(
        np.concatenate(
            [tails, 1 - tails[tails > np.finfo(precision).eps], np.linspace(0.001, 0.999, 60_000)]
        ).astype(precision)
    )
    x = np.asarray(table.quantile(u))
    assert (np.diff(x) >= 0).all()
    below, above = (law.cdf(x.astype(float) + side * np.spacing(abs(x))) for side in (-2, 2))
    error = np.maximum(below - u, u - above).max()
    assert error <= 1.5 * table.u_error + 1e-14 and table.u_error <= (
        1e-6 if precision == np.float32 else 1e-10
    )
    assert name != "gap" or not ((x > 1 + 1e-6) & (x < 2 - 1e-6)).any()


def test_the_table_is_a_pytree_with_both_tails_and_a_gradient(key):
    table = methods.invert_pdf(stats.norm())
    assert_law(jax.jit(lambda table: table.sample(key, MANY))(table), stats.norm())
    np.testing.assert_allclose(
        [table.isf(1e-12), -table.quantile(1e-12)], stats.norm.isf(1e-12), rtol=1e-5
    )
    np.testing.assert_allclose(
        jax.grad(table.quantile)(0.8), 1 / stats.norm.pdf(stats.norm.ppf(0.8)), rtol=1e-3
    )
    neighbours = (np.float32(0.24).view("i") + np.arange(2_000_000, dtype="i")).view("f")
    assert (np.diff(table.quantile(neighbours)) >= 0).all()


@pytest.mark.parametrize(
    ("pdf", "options", "message"),
    [
        (np.sin, {"low": 0, "high": 5}, "negative"),
        (lambda x: 1 / (1 + abs(x)), {}, "not integrable"),
        (lambda x: 1.0, {}, "not integrable"),
        (np.exp, {}, "not integrable"),
        (lambda x: 1 / x, {"low": 0, "high": 1}, "not integrable"),
        (lambda x: 1 / abs(x - 0.3), {"low": 0, "high": 1}, "integrable"),
        (lambda x: np.sqrt(1 - x * x), {}, "NaN"),
        (lambda x: np.exp(-((x - 1.2345e9) ** 2)), {}, "center="),
        (lambda x: x**-1.1, {"low": 1}, "range of float32"),
        (np.exp, {"low": 1, "high": 0}, "low must be below high"),
        (np.exp, {"low": 0, "high": 1, "u_error": 1e-12}, "float64"),
    ],
)
def test_invert_pdf_says_why_it_cannot(pdf, options, message):
    with pytest.raises(ValueError, match=message):
        methods.invert_pdf(pdf, **options)
