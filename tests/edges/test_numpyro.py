import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as theirs
from numpyro.infer import SVI, Predictive, Trace_ELBO
from scipy import stats

from jaxsim import numpyro as ours
from tests.support import assert_law, assert_same, slow_after

CASES = [
    ("Gamma", {"concentration": 2.5, "rate": 2.0}, stats.gamma(2.5, scale=0.5)),
    ("TruncatedNormal", {"loc": 1.0, "scale": 2.0, "low": 9.0}, stats.truncnorm(4, np.inf, 1, 2)),
    ("Poisson", {"rate": 30.0}, stats.poisson(30)),
    ("Binomial", {"total_count": 50, "logits": np.log(3)}, stats.binom(50, 0.75)),
    ("Normal", {"loc": 1.0, "scale": 2.0}, stats.norm(1, 2)),
    ("Exponential", {"rate": 2.0}, stats.expon(scale=0.5)),
    ("Beta", {"concentration1": 2.0, "concentration0": 5.0}, stats.beta(2, 5)),
    ("Dirichlet", {"concentration": np.array([2.0, 1.0, 4.0])}, stats.beta(2, 5)),
    ("StudentT", {"df": 4.0, "loc": 1.0, "scale": 2.0}, stats.t(4, 1, 2)),
    ("TruncatedNormal", {"high": -1.0}, stats.truncnorm(-np.inf, -1)),
    ("TruncatedNormal", {"low": 0.0, "high": 1.0}, stats.truncnorm(0, 1)),
    ("Binomial", {"total_count": 50, "probs": 0.3}, stats.binom(50, 0.3)),
    ("NegativeBinomial2", {"mean": 6.0, "concentration": 2.0}, stats.nbinom(2, 0.25)),
    ("Categorical", {"probs": np.array([0.2, 0.0, 0.8])}, [1, 0, 4]),
    ("Categorical", {"logits": np.log([1.0, 3.0])}, [1, 3]),
]


@pytest.mark.parametrize(
    ("name", "parameters", "law"), slow_after(2, CASES), ids=[case[0] for case in CASES]
)
def test_under_predictive(key, name, parameters, law):
    parameters = jax.tree.map(jnp.asarray, parameters)
    mine, parent = (getattr(module, name)(**parameters) for module in (ours, theirs))
    assert isinstance(mine, type(parent)) and type(mine).sample is not type(parent).sample

    def model():
        with numpyro.plate("items", 50):
            numpyro.sample("x", mine)

    x = Predictive(model, num_samples=1000, parallel=True)(key)["x"]
    assert_law(x[..., 0] if name == "Dirichlet" else x, law)
    assert_same(jax.jit(lambda d: d.log_prob(x[0]))(mine), jax.jit(parent.log_prob)(x[0]))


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

    svi = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO(64))
    found = svi.run(key, 2000, progress_bar=False).params
    np.testing.assert_allclose(
        np.exp([found["log_shape"], found["log_mean"]]), [27, 4.5], rtol=0.15
    )
