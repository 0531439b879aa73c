"""Error bars that hold, warnings where they do not, and quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxsim import montecarlo, random, stats
from tests.support import SIGMAS, assert_share, slow_after

pytestmark = pytest.mark.filterwarnings("error::jaxsim.montecarlo.ErrorBarWarning")
KEY = jax.random.key(0)


def same(x):
    return x


@pytest.mark.parametrize(
    ("f", "law", "proposal", "reason"),
    [
        (same, stats.pareto(1.1), None, "dominate|infinite variance"),
        (
            same,
            stats.norm(np.zeros(20)),
            stats.norm(np.full(20, 3.0)),
            "dominate|infinite variance",
        ),
        (lambda x: x > 5, stats.norm(), stats.expon(5.2, 0.2), "never draws"),
        (lambda x: x.sum(), stats.norm(np.zeros(2)), stats.expon(np.zeros(2)), "never draws"),
        (lambda x: x > 9, stats.norm(), stats.norm(1.0), "too few"),
    ],
)
def test_a_doubtful_error_bar_warns_and_says_so_under_jit(f, law, proposal, reason):
    def estimate(key):
        return montecarlo.expectation(key, f, law, 1 << 16, proposal=proposal)

    with pytest.warns(montecarlo.ErrorBarWarning, match=reason) as seen:
        assert not estimate(KEY).is_reliable.all()
    assert seen[0].filename == __file__
    assert not jax.jit(lambda key: estimate(key).is_reliable.all())(KEY)


@pytest.mark.parametrize(
    ("f", "law", "proposal", "right"),
    [
        (lambda x: x > 5, stats.norm(), stats.expon(5.0, 0.2), 2.8665e-7),
        (jnp.square, stats.norm(), stats.uniform(-9, 18), 1),
        (same, stats.lognorm(1.0), None, np.exp(0.5)),
        (lambda x: x < 1e-30, stats.powerlaw(0.05), stats.powerlaw(0.04), 10**-1.5),
        (lambda x: 1 / jnp.sqrt(x), stats.pareto(3.0), stats.cauchy(), 6 / 7),
    ],
)
def test_a_sound_estimate_is_silent_also_at_poles_and_weights_of_zero(f, law, proposal, right):
    found = montecarlo.expectation(KEY, f, law, 1 << 17, proposal=proposal)
    assert found.is_reliable and abs(found.value - right) < SIGMAS * found.stderr


def test_a_proportion_has_an_interval_at_any_number_of_hits():
    levels = jnp.array([9.0, 3.5, 0.0, -9.0])
    found = montecarlo.expectation(KEY, lambda x: 1.0 * (x > levels), stats.norm(), 10**4)
    low, high = found.interval()
    for i in (0, 1, 3):
        exact = scipy.stats.binomtest(round(float(found.value[i]) * 10**4), 10**4)
        assert_allclose([low[i], high[i]], exact.proportion_ci(method="wilsoncc"), 1e-4, 1e-7)
    assert_allclose(high[2] - low[2], 2 * 1.96 * found.stderr[2], 1e-3)


def test_a_rare_loss_with_a_light_tail_is_no_false_alarm():
    """About 50 terms are not 0, and they span a large ratio."""

    def estimate(key):
        return montecarlo.expectation(key, lambda x: jnp.maximum(x - 5.3, 0), stats.expon(), 10_000)

    assert jax.vmap(estimate)(random.split(random.key(0), 100)).is_reliable.mean() > 0.9


def test_trees_go_in_and_come_out():
    laws = {"size": stats.expon(scale=2.0), "count": stats.geom(0.5)}
    for method in ("plain", "sobol"):
        found = montecarlo.expectation(
            KEY, lambda x: {"total": x["size"] * x["count"]}, laws, 1 << 16, method=method
        )
        assert_allclose(found["total"].value, 4, 0.03)
    stacked = montecarlo.expectation(KEY, lambda x: (x, x * x), random.normal, 1000)
    _, second = stacked
    assert stacked.value.shape == (2,) and second.stderr == stacked.stderr[1]


def test_an_estimate_exports_with_a_symbolic_batch():
    def estimate(key, x):
        return montecarlo.expectation(key, lambda z: z * z * x, stats.norm(), 1000).value

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), np.float32)
    exported = jax.export.export(jax.jit(estimate))(KEY, like)
    assert_allclose(exported.call(KEY, jnp.ones(7)), estimate(KEY, jnp.ones(7)), 1e-5)


@pytest.mark.parametrize("proposal", slow_after(1, [stats.expon(scale=3.0), None]))
def test_the_intervals_of_quantiles_and_shortfalls_cover(proposal):
    q, keys = np.array([0.2, 0.98]), random.split(KEY, 500)
    for estimate, right in [
        (montecarlo.quantile, -np.log1p(-q)),
        (montecarlo.shortfall, 1 - np.log1p(-q)),
    ]:
        found = jax.vmap(lambda key, f=estimate: f(key, stats.expon(), q, 8000, proposal))(keys)
        low, high = found.interval(0.8)
        for is_covered in np.transpose((low < right) & (right < high)):
            assert_share(is_covered, 0.8)


def test_those_intervals_allow_for_a_tail_of_few_draws():
    keys = random.split(KEY, 10_000)
    for estimate, right in [
        (montecarlo.quantile, np.log(10)),
        (montecarlo.shortfall, 1 + np.log(10)),
    ]:
        low, high = jax.vmap(lambda key, f=estimate: f(key, stats.expon(), 0.9, 400))(
            keys
        ).interval()
        assert_share((low < right) & (right < high), 0.95)


def test_quantiles_reach_far_and_refuse_what_they_cannot_do():
    far = montecarlo.quantile(KEY, stats.norm(), 1 - 1e-9, 10**5, stats.norm(6.0))
    assert_allclose(far.value, 5.9978, 1e-3)
    with pytest.warns(montecarlo.ErrorBarWarning, match="too few"):
        montecarlo.quantile(KEY, stats.norm(), 0.999, 1000)
    with pytest.raises(ValueError, match="n must be from 2 to 134217728"):
        montecarlo.quantile(KEY, stats.norm(), 0.5, 1 << 28)
    with pytest.raises(ValueError, match="strictly between"):
        montecarlo.shortfall(KEY, stats.norm(), 1.0, 100)
    with pytest.raises(TypeError, match="no reparameterised"):
        jax.grad(lambda t: montecarlo.quantile(KEY, stats.poisson(t), 0.5, 100).value)(3.0)
    slope = jax.grad(lambda t: montecarlo.shortfall(KEY, stats.expon(scale=t), 0.9, 10**5).value)
    assert_allclose(slope(2.0), 1 + np.log(10), 0.02)


def test_an_integral_that_met_only_zeros_says_so():
    key = jax.random.key(0)
    with pytest.warns(montecarlo.ErrorBarWarning, match="too few draws"):
        assert not montecarlo.integrate(key, lambda x: x < 1e-8, 0, 1, 1000).is_reliable
    assert montecarlo.integrate(key, lambda x: x, 1, 1, 1000).is_reliable
