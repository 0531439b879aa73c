"""Every distribution as a pytree, and the digits and labels that a combinator must keep."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax import lax
from numpy.testing import assert_allclose

from jaxsim import compose, markov, methods, stats
from tests.optional import optional
from tests.support import lowered_for_cpu, slow_after, temporary_bytes

pd = optional("pandas")

ROW = np.array([0.5, 1.0, 2.0], "f")
#: Each takes a number, and has parts of different ranks.
MAKERS = {
    "family": lambda m: stats.norm(m, ROW),
    "independent": lambda m: stats.independent(stats.laplace(m, ROW)),
    "batched mixture": lambda m: stats.mixture(ROW, stats.norm(m, ROW)),
    "transform": lambda m: stats.transform(stats.norm(m), lambda x: ROW * jnp.tanh(x)),
    "normal vector": lambda m: stats.multivariate_normal(m * ROW, np.eye(3) * ROW[:, None, None]),
    "truncation": lambda m: stats.truncate(stats.logistic(m), -ROW),
    "mixture": lambda m: stats.mixture([1, 2], [stats.norm(m), stats.laplace(ROW)]),
    "order": lambda m: stats.order_statistic(stats.logistic(m), [1, 2, 3], 3),
    "t vector": lambda m: stats.multivariate_t(m * ROW, np.eye(3), ROW),
    "copula": lambda m: stats.copula(np.eye(3), [stats.norm(m), stats.norm(ROW), stats.logistic()]),
}


@pytest.mark.parametrize("name", slow_after(5, [*MAKERS]))
def test_it_survives_vmap_scan_grad_and_pickle(name):
    make, points = MAKERS[name], jnp.array([-0.3, 0.1, 0.4])
    x = np.full(make(0.0).event_shape, 0.2)
    each = np.stack([make(m).log_prob(x) for m in points])
    for law in (jax.vmap(make)(points), lax.map(make, points)):
        assert law.batch_shape == each.shape
        assert_allclose(pickle.loads(pickle.dumps(law)).log_prob(x), each, 1e-5)
    assert_allclose(jax.vmap(lambda law: law.log_prob(x))(law), each, 1e-5)
    slopes = jax.grad(lambda law: law.log_prob(x).sum())(law)
    assert jax.tree.structure(slopes) == jax.tree.structure(law)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_only_what_was_given_is_a_leaf():
    assert jax.tree.leaves(stats.gamma(2)) == [2.0]
    assert stats.gamma(2.0, scale=3).parameters == {"a": 2, "loc": 0, "scale": 3}
    assert jax.grad(lambda law: law.mean())(stats.binom(10, 0.3)).parameters["p"] == 10


def test_labels_are_matched(key):
    loc, low = pd.Series([1.0, 2.0], list("ab")), pd.Series([0.0, 10.0], list("ba"))
    assert_allclose(stats.truncate(stats.laplace(loc), low).support()[0], [10, 0])
    assert_allclose(stats.norm(loc).cdf(low), scipy.stats.norm.cdf([9, -2]), 1e-5)
    assert compose.truncated(key, stats.laplace(loc), low=low)[0] > 10
    with pytest.raises(ValueError, match="labels"):
        stats.mixture([1, 1], [stats.norm(loc), stats.norm(low)])


def test_a_far_location_keeps_its_digits(key):
    day = stats.laplace(2460000.5, 0.1)
    assert_allclose(stats.truncate(day, 2460000.55).sf(2460000.65), np.exp(-1), 1e-4)
    assert_allclose(stats.mixture([1, 1], [day, day]).sf(2460000.6), np.exp(-1) / 2, 1e-4)
    dates = methods.alias_table([1, 1, 2], 20240100 + np.arange(1, 4))
    assert_allclose(dates.pmf(jnp.array([20240101, 20240103])), [0.25, 0.5], 1e-6)
    assert {*stats.truncate(dates, 20240101).sample(key, 99).tolist()} == {20240102, 20240103}


def test_a_component_of_weight_zero_and_a_pole_do_no_harm():
    def variance(s):
        return stats.mixture([1.0, 0.0], [stats.norm(1.0, s), stats.cauchy()]).var()

    assert jax.grad(variance)(2.0) == 4
    at_pole = stats.order_statistic(stats.weibull_min(0.5), [1, 2, 3], [3, 2, 3]).pdf(0.0)
    assert_allclose(at_pole, [np.inf, 1, 0], 1e-4)


def test_moments_by_quadrature():
    modes = stats.mixture([0.3, 0.7], [stats.norm(-8.0), stats.norm(8.0)])
    assert_allclose(stats.order_statistic(modes, 2, 2).mean(), 6.88723, 1e-5)
    heavy = stats.truncate(stats.pareto([1.5, 3.0, 0.9]), 10.0)
    assert_allclose([heavy.mean(), heavy.var()], [[30, 15, np.inf], [np.inf, 75, np.inf]], 2e-5)


@pytest.mark.slow
def test_a_mean_has_two_derivatives_in_an_edge():
    mean = jax.grad(lambda s: stats.order_statistic(stats.uniform(0.0, s), 3, 3).mean())
    assert_allclose(jax.value_and_grad(mean)(2.0), [0.75, 0], atol=1e-4)


def test_large_batches_go_in_chunks_with_the_same_results(key):
    loc = np.linspace(-3, 3, 70_001, dtype="f")

    def cut(loc):
        return stats.truncate(stats.laplace(loc), 0.0)

    assert_allclose(cut(loc).sample(key)[:50], cut(loc[:50]).sample(key), 1e-5)
    assert_allclose(cut(loc[:1500]).mean(), 1, 1e-5)
    assert temporary_bytes(lambda x: cut(x).sample(key), np.zeros(1 << 21, "f")) <= 16 << 21


def test_many_components_compile_as_few_do_and_draw_in_little_memory(key):
    def lowered(count):
        law = stats.mixture(np.ones(count), [stats.norm(float(i)) for i in range(count)])
        return lowered_for_cpu(lambda key, law: law.sample(key, 1 << 22), key, law)

    many = lowered(100)
    assert len(many.as_text()) < 2 * len(lowered(40).as_text())
    assert many.compile().memory_analysis().temp_size_in_bytes <= 16 << 22


def test_a_plain_truncation_compiles_its_parent_once(key):
    cut = stats.truncate(stats.gamma(2.0), 1.0, 5.0)
    program = str(jax.make_jaxpr(lambda key: cut.sample(key, 5))(key))
    assert (program.count("gamma.quantile"), program.count("gamma.tails")) == (1, 0)


def test_reprs_and_errors_read_well():
    things = markov.ehrenfest(2), methods.alias_table([1, 2]), *(x(0.0) for x in MAKERS.values())
    assert not any(re.search(r"\b_[a-z]|U64", repr(x)) for x in things)
    for owner in (stats.norm, stats.norm()):
        with pytest.raises(AttributeError, match=r"Use sample\(key"):
            owner.rvs(3)


def test_a_batch_of_tables_says_where_it_can_be_used():
    tables = jax.vmap(methods.alias_table)(jnp.array([[1.0, 1.0], [1.0, 3.0]]))
    for call in (tables.mean, tables.entropy, tables.median, lambda: tables.log_prob(0)):
        with pytest.raises(ValueError, match="batch of tables"):
            call()
    assert np.allclose(jax.vmap(lambda table: table.mean())(tables), [0.5, 0.75])
