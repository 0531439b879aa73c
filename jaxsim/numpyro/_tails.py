"""The law in `jaxsim.stats` behind a distribution's `cdf` and `icdf`, by NumPyro's name for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from .. import stats
from .._types import Array


class _Tails(NamedTuple):
    cdf: Callable[[Any], Array]
    ppf: Callable[[Any], Array]


def _counts(law: stats.Frozen) -> _Tails:
    """NumPyro's quantiles stay in the support at 0, where SciPy's are -1."""
    return _Tails(law.cdf, lambda q: jnp.maximum(law.ppf(q), 0))


def _inverse_gamma(d: Any) -> _Tails:
    law = stats.gamma(d.concentration)
    return _Tails(lambda x: law.sf(d.rate / jnp.maximum(x, 0)), lambda q: d.rate / law.isf(q))


def _log_normal(d: Any) -> _Tails:
    law = stats.norm(d.loc, d.scale)
    return _Tails(lambda x: law.cdf(jnp.log(jnp.maximum(x, 0))), lambda q: jnp.exp(law.ppf(q)))


def _each(names: str, tails: Callable[[Any], Any]) -> dict[str, Callable[[Any], Any]]:
    return dict.fromkeys(names.split(), tails)


TAILS: dict[str, Callable[[Any], Any]] = {
    **_each("BernoulliLogits BernoulliProbs", lambda d: _counts(stats.binom(1, d.probs))),
    **_each("Beta BetaProportion", lambda d: stats.beta(d.concentration1, d.concentration0)),
    **_each("BinomialLogits BinomialProbs", lambda d: _counts(stats.binom(d.total_count, d.probs))),
    **_each("Chi2 Gamma", lambda d: stats.gamma(d.concentration, scale=1 / d.rate)),
    **_each(
        "GammaPoisson NegativeBinomial2 NegativeBinomialLogits NegativeBinomialProbs",
        lambda d: _counts(stats.nbinom(d.concentration, d.rate / (1 + d.rate))),
    ),
    **_each("GeometricLogits GeometricProbs", lambda d: _counts(stats.nbinom(1, d.probs))),
    "InverseGamma": _inverse_gamma,
    "LogNormal": _log_normal,
    "Normal": lambda d: stats.norm(d.loc, d.scale),
    "Poisson": lambda d: _counts(stats.poisson(d.rate)),
    "StudentT": lambda d: stats.t(d.df, d.loc, d.scale),
}
