"""A case for each of NumPyro's distributions that jaxsim draws from. This needs no NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

ROOT, THREE = np.array([[1.0, 0], [0.5, 2]]), np.array([2.0, 1.0, 4.0])
#: The name, the arguments, and the law of the draws or of their first components. Where that is
#: None, the draws are compared with NumPyro's own.
CASES = [
    ("Gamma", (2.5, 2.0), stats.gamma(2.5, scale=0.5)),
    ("TruncatedNormal", {"loc": 1.0, "scale": 2.0, "low": 9.0}, stats.truncnorm(4, np.inf, 1, 2)),
    ("Geometric", (0.3,), stats.geom(0.3, loc=-1)),
    ("LogNormal", (0.5, 0.3), stats.lognorm(0.3, scale=np.exp(0.5))),
    ("Poisson", (30.0,), stats.poisson(30)),
    ("Binomial", {"total_count": 50, "logits": np.log(3)}, stats.binom(50, 0.75)),
    ("Binomial", (50, 0.3), stats.binom(50, 0.3)),
    ("Normal", (1.0, 2.0), stats.norm(1, 2)),
    ("Exponential", (2.0,), stats.expon(scale=0.5)),
    ("Beta", (2.0, 5.0), stats.beta(2, 5)),
    ("BetaProportion", (0.25, 8.0), stats.beta(2, 6)),
    ("Dirichlet", (THREE,), stats.beta(2, 5)),
    ("StudentT", (4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    ("TruncatedNormal", {"high": -1.0}, stats.truncnorm(-np.inf, -1)),
    ("TruncatedNormal", {"low": 0.0, "high": 1.0}, stats.truncnorm(0, 1)),
    ("NegativeBinomial2", (6.0, 2.0), stats.nbinom(2, 0.25)),
    ("NegativeBinomial", (2.0, 0.75), stats.nbinom(2, 0.25)),
    ("NegativeBinomial", {"total_count": 2.0, "logits": np.log(3)}, stats.nbinom(2, 0.25)),
    ("GammaPoisson", (2.0, 1 / 3), stats.nbinom(2, 0.25)),
    ("Categorical", (np.array([0.2, 0.0, 0.8]),), [1, 0, 4]),
    ("Categorical", {"logits": np.log([1.0, 3.0])}, [1, 3]),
    ("Bernoulli", (0.3,), stats.bernoulli(0.3)),
    ("Bernoulli", {"logits": np.log(3)}, stats.bernoulli(0.75)),
    ("Geometric", {"logits": np.log(3)}, stats.geom(0.75, loc=-1)),
    ("Chi2", (3.0,), stats.chi2(3)),
    ("InverseGamma", (3.0, 2.0), stats.invgamma(3, scale=2)),
    ("BetaBinomial", (0.5, 2.0, 30), stats.betabinom(30, 0.5, 2)),
    ("DirichletMultinomial", (THREE, 30), stats.betabinom(30, 2, 5)),
    ("Multinomial", (30, THREE / 7), stats.binom(30, 2 / 7)),
    ("Multinomial", {"total_count": 30, "logits": np.log(THREE)}, stats.binom(30, 2 / 7)),
    ("DiscreteUniform", (-2, 3), stats.randint(-2, 4)),
    ("VonMises", (0.0, 2.0), stats.vonmises(2)),
    *((name, (1.5, 2.0), None) for name in ("Cauchy", "Gumbel", "Laplace", "Levy", "Logistic")),
    *((name, (1.5, 2.0), None) for name in ("LogUniform", "Pareto", "Uniform", "Weibull")),
    *((name, (2.0,), None) for name in ("HalfCauchy", "HalfNormal")),
    *(
        (name, {"concentration": 3.5, "scale_tril": ROOT}, None)
        for name in ("Wishart", "WishartCholesky")
    ),
    *(
        ("TruncatedGamma", {"concentration": 2.0, "rate": 2.0, **ends}, None)
        for ends in ({"low": 1.0}, {"high": 1.0}, {"low": 1.0, "high": 2.0})
    ),
    ("MultivariateNormal", {"loc": THREE[:2], "scale_tril": ROOT}, None),
    ("MultivariateStudentT", (3.0, THREE[:2], ROOT), None),
    ("OrderedLogistic", (0.5, np.array([-1.0, 1.0])), None),
    ("ZeroInflatedPoisson", (0.3, 4.0), None),
]


def make(module, name, arguments):
    arguments = jax.tree.map(lambda x: x if isinstance(x, int) else jnp.asarray(x), arguments)
    kind = getattr(module, name, None) or pytest.skip(f"this NumPyro has no {name}")
    return kind(**arguments) if isinstance(arguments, dict) else kind(*arguments)
