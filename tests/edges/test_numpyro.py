import importlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests.edges.numpyro_cases import CASES, make
from tests.optional import optional
from tests.support import ALPHA, assert_law, assert_same, slow_after

numpyro = pytest.importorskip("numpyro")
theirs, infer, ours = map(optional, ("numpyro.distributions", "numpyro.infer", "jaxsim.numpyro"))
SAMPLERS = optional("jaxsim.numpyro._adopt").SAMPLERS


def test_every_name_resolves_and_every_replacement_has_a_case():
    assert all(hasattr(ours, name) for name in vars(theirs) if name[0] != "_")
    assert ours.Delta is theirs.Delta and ours.kl_divergence is theirs.kl_divergence
    assert importlib.import_module("jaxsim.numpyro.transforms") is theirs.transforms
    assert {type(make(ours, *case[:2])).__name__ for case in CASES} == set(SAMPLERS)


@pytest.mark.parametrize(
    ("name", "arguments", "law"), slow_after(3, CASES), ids=[case[0] for case in CASES]
)
def test_under_predictive(key, name, arguments, law):
    mine, parent = (make(module, name, arguments) for module in (ours, theirs))
    assert isinstance(mine, type(parent)) and type(mine) is not type(parent)
    assert type(pickle.loads(pickle.dumps(mine))) is type(mine)

    def model():
        with numpyro.plate("items", 50):
            numpyro.sample("x", mine)

    x = infer.Predictive(model, num_samples=1000, parallel=True)(key)["x"]
    other = parent.sample(key, (50_000,) if law is None else ())
    assert x.shape == (1000, 50, *parent.event_shape) and x.dtype == other.dtype
    assert_same(jax.jit(lambda d: d.log_prob(x[0]))(mine), jax.jit(parent.log_prob)(x[0]))
    columns = np.asarray(x).reshape(50_000, -1).T
    if law is not None:
        assert_law(columns[0], law)
    for pair in zip(columns, np.reshape(other, (50_000, -1)).T, strict=True) if law is None else ():
        assert stats.ks_2samp(*pair).pvalue > ALPHA
    if hasattr(law, "ppf") and not mine.event_shape and "cdf" in vars(type(mine)):
        q = np.array([0.01, 0.4, 0.99])
        np.testing.assert_allclose(mine.icdf(q), law.ppf(q), rtol=1e-4)
        np.testing.assert_allclose(mine.cdf(law.ppf(q)), law.cdf(law.ppf(q)), rtol=1e-4)


KNOWN = [case for case in CASES if hasattr(theirs, case[0])]
VECTORS = [case[:2] for case in KNOWN if make(theirs, *case[:2]).event_shape]
VECTORS.sort(key=lambda case: case[0] != "MultivariateNormal")


@pytest.mark.parametrize(("name", "arguments"), slow_after(1, VECTORS), ids=[x[0] for x in VECTORS])
def test_joint_distributions_are_numpyros(key, name, arguments):
    """Marginals do not show a wrong dependence, but projections and lengths do."""
    laws = (make(module, name, arguments) for module in (ours, theirs))
    pair = [np.asarray(law.sample(key, (50_000,)), float).reshape(50_000, -1) for law in laws]
    for direction in np.random.default_rng(0).normal(size=(3, pair[0].shape[1])):
        assert stats.ks_2samp(*(x @ direction for x in pair)).pvalue > ALPHA
    assert stats.ks_2samp(*((x**2).sum(-1) for x in pair)).pvalue > ALPHA


@pytest.mark.parametrize(("name", "arguments"), [x[:2] for x in CASES], ids=[x[0] for x in CASES])
def test_each_key_is_used_once(key, name, arguments):
    law = make(ours, name, arguments)
    with jax.debug_key_reuse(True):
        traced = jax.jit(lambda key: law.sample(key, (3,))).trace(key)
    assert traced.out_info.shape == (3, *law.event_shape)


def test_numpyro_still_knows_them(key):
    pair = [(module.Gamma(2.0, 1.0), module.Gamma(3.0, 2.0)) for module in (ours, theirs)]
    assert ours.kl_divergence(*pair[0]) == theirs.kl_divergence(*pair[1])
    assert ours.Bernoulli(0.3).enumerate_support().tolist() == [0, 1]
    assert ours.Normal().expand((3, 2)).to_event(1).sample(key).shape == (3, 2)
    assert type(jax.vmap(ours.Uniform)(jnp.zeros(3), jnp.ones(3))) is ours.Uniform


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_nuts_sums_out_a_discrete_site(key):
    def model():
        share = numpyro.sample("share", ours.Uniform())
        with numpyro.plate("items", 10):
            side = numpyro.sample("side", ours.Bernoulli(share), infer={"enumerate": "parallel"})
            numpyro.sample("x", ours.Normal(20.0 * side), obs=20.0 * (jnp.arange(10) < 7))

    chain = infer.MCMC(
        infer.NUTS(model), num_warmup=300, num_samples=5000, thinning=10, progress_bar=False
    )
    chain.run(key)
    assert_law(chain.get_samples()["share"], stats.beta(8, 4))


@pytest.mark.slow
def test_svi_finds_a_conjugate_posterior(key):
    counts = jnp.array([3, 5, 4, 8, 5])

    def model():
        numpyro.sample(
            "counts", ours.Poisson(numpyro.sample("rate", ours.Gamma(2.0, 1.0))), obs=counts
        )

    def guide():
        shape, mean = (jnp.exp(numpyro.param(name, 1.0)) for name in ("log_shape", "log_mean"))
        numpyro.sample("rate", ours.Gamma(shape, shape / mean))

    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO(64))
    found = svi.run(key, 2000, progress_bar=False).params
    np.testing.assert_allclose(
        np.exp([found["log_shape"], found["log_mean"]]), [27, 4.5], rtol=0.15
    )
