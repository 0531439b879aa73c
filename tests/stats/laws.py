"""A distribution for each path of the combinators. Their draws are pinned, and they are stored."""

import jax.numpy as jnp
import numpy as np

from jaxsim import methods, stats


class Wedge(stats.Distribution):
    def __init__(self, width):
        self.width = width

    def cdf(self, x):
        return jnp.clip(x / self.width, 0, 1) ** 2


def _squashed(x):
    return jnp.tanh(x / 2)


def _modes():
    return stats.mixture([5, 1, 3], [stats.norm(-2.0), stats.norm(1.0, 0.5), stats.norm(4.0, 2.0)])


COMBINED = {
    "truncated by its quantile": lambda: stats.truncate(stats.laplace([0.0, 1.0]), -0.5, 2.0),
    "truncated by a parabola": lambda: stats.truncate(stats.logistic(), 1.0, 1.0001),
    "truncated by a search": lambda: stats.truncate(stats.cauchy(), 1e30),
    "truncated normal": lambda: stats.truncate(stats.norm([0.0, -15.0], 2.0), 0.5),
    "truncated count": lambda: stats.truncate(stats.geom(0.2), 2, 9),
    "truncated table": lambda: stats.truncate(methods.alias_table([5, 1, 3, 0.7], [9, 2, 4, 7]), 2),
    "truncated twice": lambda: stats.truncate(stats.truncate(stats.expon(), 1.0), high=2.0),
    "truncated mixture": lambda: stats.truncate(_modes(), 0.0, 5.0),
    "mixture of one family": _modes,
    "mixture of several families": lambda: stats.mixture(
        np.array([[5, 1, 3, 0.7], [1, 0, 2, 4]]),
        [stats.expon(), stats.gamma(2.0), stats.expon(3.0), stats.gamma([0.5, 7.0])],
    ),
    "mixture of counts": lambda: stats.mixture([5, 0.7], [stats.poisson(2.0), stats.poisson(30.0)]),
    "order statistic": lambda: stats.order_statistic(stats.gumbel_r(), [1, 7], 9),
    "order statistic of a count": lambda: stats.order_statistic(stats.randint(0, 50), 2, 5),
    "subclass": lambda: Wedge(np.array([1.0, 4.0])),
}


_COVARIANCE = np.array([[1.0, 0.6], [0.6, 1.0]])
#: The distributions of a model's last layer. Their draws are pinned and stored too.
HEADS = {
    "categorical by logits": lambda: stats.categorical(logits=[[0.3, -np.inf, 1.0], [2.0, 0, 1.0]]),
    "categorical by weights": lambda: stats.categorical([0.5, 0.1, 0.4]),
    "bernoulli by logits": lambda: stats.bernoulli(logits=[-1.0, 2.0]),
    "binom by logits": lambda: stats.binom(40, logits=[-1.0, 2.0]),
    "normal vector": lambda: stats.multivariate_normal([1.0, -2.0], _COVARIANCE),
    "normal vector by its factor": lambda: stats.multivariate_normal(
        [1.0, -2.0], scale_tril=np.tril(_COVARIANCE)
    ),
    "t vector": lambda: stats.multivariate_t([1.0, -2.0], _COVARIANCE, 5.0),
    "dirichlet": lambda: stats.dirichlet([0.5, 2.0, 7.0]),
    "multinomial": lambda: stats.multinomial(30, [0.5, 0.1, 0.4]),
    "independent": lambda: stats.independent(stats.norm([0.0, 1.0, 5.0], 2.0)),
    "transformed": lambda: stats.transform(stats.norm([0.0, 1.0]), _squashed),
    "logarithm of a pole": lambda: stats.transform(stats.gamma([0.01, 2.0]), jnp.log),
    "mixture of a batch": lambda: stats.mixture([5, 1, 3], stats.norm([-2.0, 1.0, 4.0], 0.5)),
    "mixture of vectors": lambda: stats.mixture(
        [3, 1], stats.multivariate_normal([[0.0, 0.0], [4.0, 5.0]], _COVARIANCE)
    ),
    "normal copula": lambda: stats.copula(_COVARIANCE, [stats.expon(), stats.gumbel_r()]),
    "t copula": lambda: stats.copula(_COVARIANCE, [stats.expon(), stats.gumbel_r()], df=4.0),
}
