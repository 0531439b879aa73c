"""Distributions at their edges: masks, poles, rounded ends and nearly singular matrices."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from scipy import stats as reference

import jaxsim
from jaxsim import methods, random, stats
from tests.stats.catalogue import FAMILIES
from tests.stats.laws import Wedge
from tests.support import assert_law, temporary_bytes

KEY, RHO = jax.random.key(0), np.array([[1.0, 0.6], [0.6, 1.0]])


def test_a_mask_of_the_least_float_has_the_gradients_of_an_infinite_one():
    def loss(x, mask):
        own, other = (stats.categorical(logits=y.at[1].set(mask)) for y in (x, 2 * x))
        even = stats.categorical(logits=jnp.zeros(3))
        divergences = stats.kl_divergence(own, even) + stats.kl_divergence(own, other)
        return 9 * (own.entropy() + 2 * divergences + own.log_prob(0))

    slope, x = jax.jit(jax.grad(loss)), jnp.array([0.0, 5.0, 1.0])
    expected = slope(x, -np.inf)
    assert np.isfinite(expected).all()
    assert_allclose(slope(x, np.finfo("f").min), expected, 1e-6)


def test_vectors_under_like_transforms_have_a_divergence_only_if_the_constants_agree():
    def policy(mean, size):
        return stats.transform(stats.multivariate_normal(mean, RHO), lambda x: size * jnp.tanh(x))

    across, p = jax.jit(stats.kl_divergence), policy([1.0, 0], 2.0)
    assert_allclose(across(p, policy([0.0, 0], 2.0)), 0.5 / 0.64, 1e-5)
    assert np.isnan(across(p, policy([0.0, 0], 3.0)))
    with pytest.raises(TypeError, match="constants of two transforms"):
        jax.grad(across)(p, p)


def test_constants_that_happen_to_agree_keep_their_gradient():
    def divergence(own, other):
        laws = ((1.0, own), (0.0, other))
        return stats.kl_divergence(
            *(stats.transform(stats.norm(m), lambda x, c=c: c * x) for m, c in laws)
        )

    assert_allclose(jax.jit(jax.grad(divergence, (0, 1)))(2.0, 2.0), [0.5, -0.5], 1e-3)


def test_a_divergence_has_its_digits_beside_a_pole():
    a, b = np.array([0.5, 0.2, 3.0, 0.05]), np.array([0.5, 0.2, 0.1, 2.0])
    found = stats.kl_divergence(stats.beta(a, b), stats.uniform())
    assert_allclose(found, -reference.beta(a, b).entropy(), 2e-4)


def test_rounded_ends_of_one_support_leave_a_divergence_finite():
    rng = np.random.default_rng(0)
    means, scales = (
        jnp.asarray(rng.uniform(-0.9, 0.9, (2, 50))),
        jnp.asarray(rng.uniform(0.2, 1, (2, 50))),
    )
    p, q = (
        stats.truncnorm((-1 - m) / s, (1 - m) / s, m, s) for m, s in zip(means, scales, strict=True)
    )
    assert np.isfinite(stats.kl_divergence(p, q)).all()
    assert stats.kl_divergence(stats.uniform(0, 1.001), stats.triang(1.0)) == np.inf


def test_heavy_and_far_truncations_have_their_moments():
    assert stats.truncate(stats.pareto(1.05), 2.0).var() == np.inf
    bounded = stats.truncate(stats.pareto(1.0), high=1e25)
    assert_allclose([bounded.mean(), bounded.var()], [25 * math.log(10), 1e25], 2e-3)
    assert_allclose(stats.truncnorm(-np.inf, -15000, 30000, 2.0).mean(), -4 / 30000, 1e-3)


def test_the_entropy_of_a_large_mixture():
    def entropy(means):
        return stats.mixture(jnp.ones(means.size), stats.norm(means, 0.5)).entropy()

    assert temporary_bytes(entropy, jnp.zeros(3000)) < 60e6
    assert_allclose(
        entropy(9.0 * jnp.arange(100)), reference.norm(0, 0.5).entropy() + math.log(100), 1e-4
    )


def test_a_large_count_from_a_combinator_has_all_its_digits():
    x = np.asarray(stats.truncate(stats.geom(1e-8), 0).sample(KEY, 20_000))
    assert_law(x[x > 1 << 26] % 8, reference.randint(0, 8))
    assert_law(x * 1e-8, reference.expon())


def test_a_heavy_tail_has_a_density_up_to_the_largest_float():
    x = np.array([1e30, 3e38])
    assert_allclose(stats.f(57.5, 0.4).logpdf(x), reference.f(57.5, 0.4).logpdf(x), 1e-5)


def test_a_tiny_weight_is_kept():
    weights = np.array([1, 1e-50])
    law = stats.mixture(weights, [stats.norm(), stats.norm(20.0)])
    assert_allclose(law.logpdf(20.0), np.log(1e-50) - np.log(2 * np.pi) / 2, 1e-5)
    assert_allclose(stats.categorical(weights).logpmf(1), np.log(1e-50), 1e-6)


def test_the_logarithm_of_a_draw_that_underflows():
    law, x = stats.transform(stats.gamma(0.01), jnp.log), np.array([-900.0, -120, -3])
    log_cdf = np.where(
        x < -99, 0.01 * x - special.gammaln(1.01), reference.loggamma(0.01).logcdf(-3)
    )
    assert_allclose(law.logpdf(x), 0.01 * x - np.exp(x) - special.gammaln(0.01), 1e-4)
    assert_allclose(law.logcdf(x), log_cdf, 1e-4)
    assert_allclose(law.ppf(np.exp(log_cdf)), x, 1e-3)
    draws, logs = law.sample_and_log_prob(KEY, 20_000)
    assert_law(draws, reference.loggamma(0.01))
    assert_allclose(logs, law.logpdf(draws), 1e-3)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_dirichlet_takes_its_draws_of_few_digits(dtype):
    alpha = jnp.array([0.2, 3.0, 4.0])
    assert np.isfinite(
        stats.dirichlet(alpha).log_prob(random.dirichlet(KEY, alpha, 999, dtype))
    ).all()
    assert stats.dirichlet(alpha).log_prob(jnp.array([0.3, 0.3, 0.5], dtype)) == -np.inf


@pytest.mark.parametrize("make", [stats.multivariate_normal, stats.multivariate_t])
def test_a_mended_matrix_can_draw_but_has_no_density(make):
    x = np.linspace(0, 1, 40)
    cov, y = np.exp(-((x[:, None] - x) ** 2) / 0.18) + 1e-8 * np.eye(40), np.sin(3 * x)
    law = pickle.loads(pickle.dumps(make(np.zeros(40), cov)))
    assert np.isfinite(law.sample(KEY)).all()
    for call in (lambda: law.log_prob(y), law.entropy, lambda: law.sample_and_log_prob(KEY)):
        with pytest.raises(ValueError, match="scale_tril"):
            call()
    assert np.isnan(jax.jit(lambda cov: make(np.zeros(40), cov).log_prob(y))(cov))
    assert np.isfinite(make(np.zeros(40), scale_tril=np.linalg.cholesky(cov)).log_prob(y))


def test_a_t_copula_has_a_density_at_an_outlier():
    """The values are mpmath's."""
    law = stats.copula(RHO, [stats.norm(), stats.norm()], np.array([4.0, 2.0, 1.0]))
    assert_allclose(
        law.log_prob(np.array([[30.0, 1], [20, 19], [14, 1]])), [-565.787, -209.561, -199.275], 1e-4
    )


def test_a_patched_rayleigh_is_linear_in_its_scale():
    with jaxsim.patch():
        transposed = jax.linear_transpose(lambda scale: jax.random.rayleigh(KEY, scale), 1.0)
        assert_allclose(transposed(1.0), jax.random.rayleigh(KEY, 1.0), 1e-6)


def test_an_action_that_rounded_to_an_end_has_the_mass_beyond_the_last_float():
    def log_prob(mean, y):
        return stats.transform(stats.norm(mean, 3.0), jnp.tanh).log_prob(y)

    gap, y = 2.0**-23, jnp.array([1.0, -1.0, 1.001, 0.5])
    z = (np.arctanh(1 - gap) - np.array([2.0, -2.0])) / 3
    assert_allclose(log_prob(2.0, y)[:3], [*(reference.norm.logsf(z) - np.log(gap)), -np.inf], 1e-4)
    slopes = jax.jacrev(log_prob)(2.0, y)
    assert_allclose(slopes[:2], reference.norm.pdf(z) / reference.norm.sf(z) / [3, -3], 1e-3)
    assert np.isfinite(slopes).all()


def test_so_can_a_component_of_a_vector_be_scored():
    def log_prob(mean):
        law = stats.transform(stats.multivariate_normal(mean, 9 * RHO), jnp.tanh)
        return law.log_prob(jnp.array([1.0, 0.2]))

    value, slope = jax.value_and_grad(log_prob)(jnp.zeros(2))
    assert np.isfinite(value) and slope[0] > 0


MODES = {
    "categorical": (lambda: stats.categorical(logits=[[0.0, 2, 1], [3, -np.inf, 0]]), [1, 0]),
    "independent": (lambda: stats.independent(stats.norm([0.5, -1.0], 2.0)), [0.5, -1]),
    "truncation": (lambda: stats.truncate(stats.gamma(3.0), [5.0, 0.0]), [5, 2]),
    "truncated count": (lambda: stats.truncate(stats.poisson(3.7), [5, -1], [9, 1.5]), [6, 1]),
    "affine": (lambda: stats.transform(stats.gamma(3.0), lambda x: 1 - 2 * x), -3),
    "table": (lambda: methods.alias_table([3, 2, 2], [7, 5, 5]), 5),
    "dirichlet": (lambda: stats.dirichlet([[2.0, 4.0], [0.5, 3.0]]), [[0.25, 0.75], [np.nan] * 2]),
    "t vector": (lambda: stats.multivariate_t([1.0, 2.0], RHO), [1, 2]),
    "normal vector": (lambda: stats.multivariate_normal([1.0, 2.0], RHO), [1, 2]),
}


@pytest.mark.parametrize("name", MODES)
def test_a_mode(name):
    make, expected = MODES[name]
    assert_array_equal(make().mode(), expected)
    assert_array_equal(jax.jit(lambda law: law.mode())(make()), expected)


def test_every_family_has_the_mode_of_its_density():
    names = [x for x in FAMILIES if x not in ("uniform", "randint")]
    modes = jax.jit(lambda: [getattr(stats, x).mode(*FAMILIES[x][0]) for x in names])()
    for name, mode in zip(names, np.asarray(modes, float), strict=True):
        law = getattr(reference, name)(*FAMILIES[name][0])
        height = getattr(law, "pdf", None) or law.pmf
        best = height(mode + np.array([-1e-6, 0, 1e-6])).max()
        assert best >= height(law.ppf(np.linspace(0.01, 0.99, 999))).max() * (1 - 1e-6), name


def test_where_there_is_no_formula_it_says_so_and_a_median_serves():
    squashed = stats.transform(stats.independent(stats.norm([0.5, -1.0], 2.0)), jnp.tanh)
    for law in (squashed, stats.uniform(), Wedge(1.0), stats.mixture([1, 1], stats.norm([0, 1]))):
        with pytest.raises(NotImplementedError, match=r"no formula for its mode.*median"):
            law.mode()
    assert_allclose(squashed.median(), np.tanh([0.5, -1.0]), 1e-6)


@pytest.mark.parametrize(
    ("habit", "hint"),
    [
        (lambda: stats.norm().sample(seed=KEY), "key as the first argument"),
        (lambda: Wedge(1.0).sample_and_log_prob(KEY, sample_shape=(3,)), "batch_shape"),
        (lambda: methods.alias_table([1, 2]).sample(KEY, size=3), "Pass shape"),
        (lambda: stats.categorical(probs=[0.5, 0.5]), "Pass p"),
        (lambda: stats.categorical([0.5, 0.5]).probs, "pmf"),
        (lambda: stats.norm().loc, "parameters"),
        (lambda: stats.gamma.fit, "optimiser"),
    ],
)
def test_a_habit_from_another_library_fails_with_a_hint(habit, hint):
    with pytest.raises((TypeError, AttributeError), match=hint):
        habit()
