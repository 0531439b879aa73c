"""What a model asks of a distribution: logits, vectors, entropies and divergences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special

from jaxsim import methods, random, stats
from tests.stats.catalogue import FAMILIES
from tests.support import assert_law, assert_mean, slow_after

COV = np.array([[1.5, -0.4, 0.2], [-0.4, 0.8, 0.1], [0.2, 0.1, 2.0]])
MEAN, SHARES = np.array([0.5, -1.0, 3.0]), np.array([0.2, 0.1, 0.7])


def test_saturated_logits_keep_their_digits_and_gradients(key):
    x = jnp.array([-200.0, -40.0, 0.0, 40.0])
    value, slope = jax.jvp(lambda x: stats.bernoulli(logits=x).log_prob(1), [x], [jnp.ones(4)])
    assert_allclose([value, slope], [special.log_expit(x), special.expit(-x)], 1e-6)
    trials = stats.binom(10, logits=np.array([-120.0, 0.4]))
    right = scipy.stats.binom(10, special.expit([-120, 0.4]))
    assert_allclose([trials.log_prob(2), trials.logsf(1)], [right.logpmf(2), right.logsf(1)], 1e-5)
    assert_allclose(jax.grad(lambda x: stats.bernoulli(logits=x).sf(0))(0.0), 0.25)
    assert_law(
        stats.binom(10, logits=0.4).sample(key, 10**5), scipy.stats.binom(10, special.expit(0.4))
    )
    with pytest.raises(TypeError, match="either p or logits"):
        stats.bernoulli(0.5, logits=0.0)


@pytest.mark.parametrize("count", [3, 100])
def test_a_categorical_with_a_mask(key, count):
    x = np.linspace(-2, 3, count, dtype="f")
    p = special.softmax(np.r_[x[0], -np.inf, x[2:]].astype(float))
    right = scipy.stats.rv_discrete(values=(np.arange(count), p))

    def masked(x):
        return stats.categorical(logits=x.at[1].set(-np.inf))

    k = np.array([-1, 0, 0.5, 1, 2, count])
    for law in (masked(jnp.asarray(x)), stats.categorical(7 * p)):
        for method in ("pmf", "logpmf", "cdf", "sf"):
            assert_allclose(getattr(law, method)(k), getattr(right, method)(k), 2e-5, 1e-7)
        found = law.mean(), law.var(), law.entropy(), law.ppf(0.4), *law.support()
        assert_allclose(
            found, [*right.stats(), right.entropy(), right.ppf(0.4), 0, count - 1], 1e-5
        )
    draws, log_prob = law.sample_and_log_prob(key, 50)
    assert_array_equal(draws, random.categorical(key, jnp.log(p), shape=50))
    assert_allclose(log_prob, np.log(p[draws]), 1e-5)
    slope = jax.grad(lambda x: masked(x).entropy())(jnp.asarray(x))
    assert_allclose(slope, special.entr(p) - p * right.entropy(), 1e-3, 1e-6)
    assert np.isfinite(
        jax.grad(lambda x: stats.kl_divergence(masked(x), masked(-x)))(jnp.asarray(x))
    ).all()
    assert stats.kl_divergence(stats.categorical(logits=x), law) == np.inf


VECTORS = {
    "multivariate_normal": ((MEAN, COV), np.ones(3), COV),
    "multivariate_t": ((MEAN, COV, 7.0), np.ones(3), COV * 7 / 5),
    "dirichlet": ((np.array([0.7, 3.0, 400.0]),), np.array([1e-3, 9e-3, 0.99]), None),
    "multinomial": ((40, SHARES), np.array([9, 0, 31]), None),
}


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_is_scipy_s(name, key):
    parameters, x, cov = VECTORS[name]
    ours, theirs = (getattr(module, name)(*parameters) for module in (stats, scipy.stats))
    log_prob = theirs.logpmf if ours.is_discrete else theirs.logpdf
    assert (ours.batch_shape, ours.event_shape) == ((), (3,))
    assert_allclose([ours.log_prob(x), ours.entropy()], [log_prob(x), theirs.entropy()], 3e-5)
    assert_allclose(ours.cov(), theirs.cov() if cov is None else cov, 1e-5)
    assert_allclose(ours.var(), np.diag(ours.cov()), 1e-5)
    draws, logs = ours.sample_and_log_prob(key, 20_000)
    assert_allclose(draws, ours.sample(key, 20_000), 2e-5, 1e-6)
    assert_allclose(logs[:99], ours.log_prob(draws[:99]), 1e-4, 1e-4)
    assert_mean(-logs, theirs.entropy())
    assert_mean(draws[:, 2], float(ours.mean()[2]))
    if hasattr(random, name):
        assert_allclose(draws[:5], getattr(random, name)(key, *parameters, shape=(5,)), 2e-5, 1e-6)
    with pytest.raises(TypeError, match="vectors has no quantiles"):
        ours.ppf(0.5)
    if name != "multivariate_normal":
        with pytest.raises(TypeError, match="vectors has no cdf"):
            ours.cdf(x)
    with pytest.raises(ValueError, match="event shape"):
        ours.log_prob(x[:2])


@pytest.mark.parametrize(
    ("make", "bad"),
    [
        (lambda x: stats.multivariate_normal(np.zeros(2), x), [[1.0, 2], [2, 1]]),
        (lambda x: stats.multivariate_normal(np.zeros(2), scale_tril=x), [[1.0, 1], [0, 1]]),
        (lambda x: stats.multivariate_t(np.zeros(2), np.eye(2), x), -1.0),
        (stats.dirichlet, [1.0, -0.5]),
        (lambda x: stats.transform(stats.norm(np.zeros(2)), lambda y: x * y), 0.0),
        (stats.categorical, [1.0, -0.5]),
    ],
)
def test_a_bad_parameter_raises_or_gives_nan(make, bad):
    with pytest.raises(ValueError, match="must"):
        make(np.array(bad))
    assert np.isnan(jax.jit(lambda x: make(x).log_prob(jnp.array([0.0, 1.0])))(np.array(bad))).all()


def test_a_draw_at_an_edge_has_the_log_prob_of_its_exact_value(key):
    vector = stats.dirichlet([0.01, 0.01, 0.02])
    for law in (stats.gamma(0.01), stats.beta(0.01, 0.02), stats.f(0.05, 3.0), vector):
        x, log_prob = law.sample_and_log_prob(key, 20_000)
        assert (x == 0).any()
        assert_mean(-log_prob, float(law.entropy()))


def test_entropies_at_large_parameters_and_of_tables():
    bell = np.log(2 * np.pi * np.e) / 2
    laws = stats.gamma(1e12), stats.poisson(1e12), stats.binom(4e12, 0.5), stats.t(1e12, scale=1e6)
    assert_allclose([law.entropy() for law in laws], bell + np.log(1e6), 2e-6)
    assert_allclose(methods.alias_table([1, 1, 2], [5, 5, 7]).entropy(), np.log(2), 1e-6)


def integrated(p, q):
    if hasattr(p.dist, "pmf"):
        k = np.arange(p.ppf(1e-14), p.isf(1e-14) + 1)
        return p.pmf(k) @ (p.logpmf(k) - q.logpmf(k))
    log_ratio = lambda x: p.logpdf(x) - q.logpdf(x)  # noqa: E731
    halves = (lambda u, at=at: log_ratio(at(u)) for at in (p.ppf, p.isf))
    return sum(integrate.quad(half, 0, 0.5)[0] for half in halves)


PAIRS = {
    **dict.fromkeys(("norm", "laplace", "cauchy", "gumbel_r"), ((0.3, 1.2), (-0.5, 2.0))),
    **dict.fromkeys(("expon", "rayleigh", "halfnorm", "maxwell"), ((0, 1.2), (0, 2.0))),
    **dict.fromkeys(("gamma", "chi2", "invgamma", "lognorm"), ((2.0, 0, 1.2), (3.5, 0, 2.0))),
    **dict.fromkeys(("pareto", "powerlaw", "poisson"), ((2.0,), (3.5,))),
    **dict.fromkeys(("bernoulli", "geom"), ((0.3,), (0.6,))),
    **dict.fromkeys(("binom", "nbinom"), ((8, 0.3), (8, 0.6))),
    "beta": ((2.0, 3.0), (2.3, 0.9)),
    "uniform": ((0.5, 1.0), (0.0, 3.0)),
    "randint": ((2, 500), (0, 900)),
}


def test_every_closed_form_of_a_divergence_has_a_pair():
    closed = {
        name for name in FAMILIES if getattr(stats, name)(*FAMILIES[name][0])._formulas.divergence
    }
    assert len(closed) >= 20 and closed <= set(PAIRS)


@pytest.mark.parametrize("name", PAIRS)
def test_a_divergence_within_a_family(name):
    ours, theirs = ([getattr(x, name)(*own) for own in PAIRS[name]] for x in (stats, scipy.stats))
    assert_allclose(stats.kl_divergence(*ours), integrated(*theirs), 3e-5)


def test_nearly_equal_distributions_keep_the_digits_of_their_divergence():
    """It is half the Fisher information times the square of the step."""
    step, trigamma = 2.0**-11, special.polygamma(1, [3.0, 8.0])
    informations = {
        lambda d: stats.gamma(3 + d): trigamma[0],
        lambda d: stats.beta(3 + d, 5.0): trigamma[0] - trigamma[1],
        lambda d: stats.dirichlet([3 + d, 1.0, 4.0]): trigamma[0] - trigamma[1],
        lambda d: stats.bernoulli(logits=d): 0.25,
        lambda d: stats.multinomial(8, [0.5 + d, 0.5 - d]): 32,
        lambda d: stats.multivariate_normal(MEAN, scale_tril=np.eye(3) * (1 + d)): 6,
    }
    for make, information in informations.items():
        assert_allclose(stats.kl_divergence(make(step), make(0.0)), information * step**2 / 2, 3e-3)


def test_divergences_of_other_pairs():
    found = stats.kl_divergence(stats.expon(1.0), stats.logistic())
    assert_allclose(found, integrated(scipy.stats.expon(1), scipy.stats.logistic()), 2e-5)
    for p, q in [(stats.logistic(), stats.expon()), (stats.cauchy(), stats.norm())]:
        assert stats.kl_divergence(p, q) == np.inf
    p, q = stats.independent(stats.norm(MEAN, 2.0)), stats.independent(stats.norm(np.zeros(3)))
    right = (12 + MEAN @ MEAN - 3) / 2 - 3 * np.log(2)
    squashed = (stats.transform(x, jnp.tanh) for x in (p, q))
    for pair in [(p, q), squashed, (p, stats.multivariate_normal(np.zeros(3), np.eye(3)))]:
        assert_allclose(stats.kl_divergence(*pair), right, 1e-6)
    with pytest.raises(NotImplementedError, match="expectation"):
        stats.kl_divergence(p, stats.multivariate_t(MEAN, COV))
    with pytest.raises(ValueError, match="both be continuous"):
        stats.kl_divergence(stats.norm(), stats.poisson(1.0))


def test_a_mixture_keeps_its_digits_at_saturated_logits():
    def log_prob(logits, x):
        components = stats.expon(np.arange(3.0))
        return stats.mixture(stats.categorical(logits=logits), components).log_prob(x)

    logits = np.array([[0, 1e6, 1], [0, np.inf, 1], [1e6, 1e6, -np.inf], [0, 0, 0]], "f")
    x = np.array([1.3, 1.3, 0.3, -1], "f")
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(logits, x)
    assert_allclose(values, [-0.3, -0.3, -0.3 - np.log(2), -np.inf], 1e-6)
    assert_allclose(slopes, [[0, 0, 0], [0, 0, 0], [0.5, -0.5, 0], [0, 0, 0]], atol=1e-6)
    even = stats.mixture(stats.categorical(logits=[1e6, 1e6]), stats.expon(scale=[1.0, 2.0]))
    right = (np.exp(-2) + np.exp(-1) / 2) / (np.exp(-1) + np.exp(-0.5))
    assert_allclose(stats.truncate(even, 1.0).pdf(2.0), right, 1e-5)


def test_a_mixture_of_one_batch_of_vectors(key):
    means = np.stack([MEAN, -MEAN])
    law = stats.mixture(
        stats.categorical(logits=np.log([1.0, 3.0])), stats.independent(stats.norm(means))
    )
    densities = scipy.stats.norm.pdf(1 - means).prod(-1)
    assert_allclose(law.pdf(np.ones(3)), densities @ [0.25, 0.75], 1e-5)
    assert_allclose(law.cov(), np.eye(3) + 0.75 * np.outer(MEAN, MEAN), 1e-5, 1e-6)
    cdf = lambda x: scipy.stats.norm.cdf(np.subtract.outer(x, [3, -3])) @ [0.25, 0.75]  # noqa: E731
    assert_law(law.sample(key, 10**5)[:, 2], cdf)
    with pytest.raises(TypeError, match="weights in a mixture of vectors"):
        jax.grad(lambda w: stats.mixture([w, 1.0], stats.dirichlet(abs(means))).sample(key)[0])(1.0)


@pytest.mark.parametrize("df", slow_after(1, [None, 4.0]))
def test_a_copula(key, df):
    correlation = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    law = stats.copula(correlation, [stats.expon(), stats.norm(1.0), stats.expon()], df)
    marginals = scipy.stats.expon(), scipy.stats.norm(1), scipy.stats.expon()
    x, one = np.asarray(law.sample(key, 20_000)), scipy.stats.t(df or 1e12)
    for column, marginal in zip(x.T, marginals, strict=True):
        assert_law(column, marginal)
    assert abs(scipy.stats.kendalltau(*x.T[:2]).statistic - 2 * np.arcsin(0.6) / np.pi) < 0.02
    for point in ([0.3, 2.0, 1.0], [120.0, 15.0, 1.0]):
        pairs = list(zip(marginals, point, strict=True))
        z = [one.isf(m.sf(y)) for m, y in pairs]
        joint = scipy.stats.multivariate_t(None, correlation, df or np.inf).logpdf(z)
        right = joint - one.logpdf(z).sum() + sum(m.logpdf(y) for m, y in pairs)
        assert_allclose(law.logpdf(point), right, 2e-4)
    assert_mean(-law.logpdf(x), float(law.entropy()))
    with pytest.raises(ValueError, match="ones on its diagonal"):
        stats.copula(2 * np.eye(2), [stats.norm()] * 2)


def test_a_weight_of_zero_has_its_gradient():
    slope = jax.grad(lambda p: stats.categorical(p).log_prob(0))(jnp.array([0.5, 0.5, 0.0]))
    assert_allclose(slope, [1, -1, -1], rtol=1e-6)


def test_a_copula_gives_the_density_of_its_draws(key):
    law = stats.copula([[1, 0.8], [0.8, 1]], [stats.expon(), stats.logistic()], df=4.0)
    x, log = law.sample_and_log_prob(key, (50,))
    assert_allclose(x, law.sample(key, (50,)), rtol=1e-5)
    assert_allclose(log, law.log_prob(x), rtol=1e-4, atol=1e-4)
