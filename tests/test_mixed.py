"""Every law and method, with unlike parameters side by side: each fits, and all are independent."""

import itertools

import jax
import numpy as np
import pytest

from jaxsim import random
from tests.catalogue import COVARIANCE, SWEPT, sweep
from tests.support import assert_independent, assert_law

ROWS = 1 << 15
#: Which of three sets of parameters each element has. Sets meet within and across pairs.
PATTERN = [0, 1, 0, 0, 2, 1]
#: Two more sets for each law, which take its other branches. The first is the entry's own.
OTHERS = {
    "random.bernoulli": [(0.02,), (0.9,)],
    "random.truncated_normal": [(-2.0, 2.0), (-9.0, -4.0)],
    "random.gamma": [(0.4,), (900.0,)],
    "random.loggamma": [(1.0,), (0.002,)],
    "random.beta": [(0.6, 0.7), (40.0, 2.0)],
    "random.chisquare": [(0.7,), (300.0,)],
    "random.t": [(0.8,), (2.0,)],
    "random.f": [(0.9, 1.2), (50.0, 3.0)],
    "random.noncentral_chisquare": [(4.0, 60.0), (3.0, 0.01)],
    "random.noncentral_f": [(1.0, 1.5, 0.5), (8.0, 30.0, 4.0)],
    "random.generalized_normal": [(0.5,), (2.0,)],
    "random.vonmises": [(0.01,), (400.0,)],
    "random.vonmises_fisher": [(0.01,), (300.0,)],
    "random.wishart": [(1.1,), (80.0,)],
    "random.wald": [(0.01,), (30.0,)],
    "random.poisson": [(0.3,), (10.5,)],
    "random.binomial": [(30, 0.02), (25, 0.45)],
    "random.hypergeometric": [(5, 40, 30), (60, 45, 50)],
    "random.geometric": [(0.9,), (1e-5,)],
    "random.negative_binomial": [(0.3, 0.6), (50.0, 0.1)],
    "random.logseries": [(0.2,), (0.99,)],
    "random.zipf": [(2.5,), (6.0,)],
    "random.categorical": [(-3.0,), (4.0,)],
    "random.erlang": [(1.0,), (12.0,)],
    "compose.convolution": [(1,), (7,)],
    "compose.order_statistic": [(1, 2), (400, 1000)],
    "compose.minimum": [(1,), (500,)],
    "compose.maximum": [(1,), (500,)],
}


def parameter_sets(entry):
    own = entry.parameters
    if not (own and entry.elementwise):
        return [own] * 3
    scaled = [(type(own[0])(own[0] * factor), *own[1:]) for factor in (0.6, 1.3)]
    return [own, *(scaled if "tokens" in entry.name else OTHERS.get(entry.name.split()[0], scaled))]


#: The quick suite fits the default methods and inversion. It pins the rest by their golden values.
QUICK = [name for name in SWEPT if " " not in name or name.endswith((" small", " inversion"))]


@sweep(quick=QUICK)
def test_neighbours_fit_their_own_laws_and_are_independent(entry, key):
    sets = parameter_sets(entry)
    given = [np.array(column)[PATTERN] for column in zip(*sets, strict=True)]
    given = given if entry.elementwise else entry.parameters

    def row(key):
        return entry.statistic(entry.draw(key, (len(PATTERN),), *given))

    x = np.asarray(jax.jit(jax.vmap(row))(jax.random.split(key, ROWS)))
    for i, parameters in enumerate(sets):
        assert_law(x[:, np.equal(PATTERN, i)].ravel(), entry.law(*parameters))
    for first, second in itertools.combinations(x.T, 2):
        assert_independent(first, second)


def whitened(key):
    x = random.multivariate_normal(key, np.zeros(2), COVARIANCE, ROWS)
    return np.linalg.solve(np.linalg.cholesky(COVARIANCE), np.asarray(x).T)


def stick_breaks(key):
    x = np.asarray(random.dirichlet(key, [0.5, 3.0, 0.7, 1.5], ROWS), float)
    return (x / x[:, ::-1].cumsum(1)[:, ::-1]).T[:3]


def radius_and_angle(x):
    return np.hypot(*np.asarray(x).T[:2]), np.arctan2(*np.asarray(x).T[:2])


def bartlett(key):
    return np.linalg.cholesky(random.wishart(key, 5.5, np.eye(3), ROWS)).T[np.triu_indices(3)]


def urn_splits(key):
    """Given that 40 of the sample fall in the first two colours, the two pairs split apart."""
    x = np.asarray(random.multivariate_hypergeometric(key, [50, 40, 60, 30], 80, 4 * ROWS))
    return x[x[:, :2].sum(1) == 40].T[::2]


def poisson_cells(key):
    """A multinomial of a Poisson number of trials has independent cells."""
    n = np.random.default_rng(0).poisson(60, ROWS)
    return random.multinomial(key, n, [0.05, 0.3, 0.25, 0.4]).T


#: Functions of a vector's components that its law makes independent.
PARTS = {
    "multivariate_normal": whitened,
    "bivariate_normal": lambda key: (
        [[1, 1], [1, -1]] @ np.asarray(random.bivariate_normal(key, 0.6, ROWS)).T
    ),
    "dirichlet": stick_breaks,
    "ball": lambda key: radius_and_angle(random.ball(key, 2, shape=ROWS)),
    "vonmises_fisher": lambda key: radius_and_angle(
        random.vonmises_fisher(key, [0, 0, 1], 3, ROWS)
    ),
    "orthogonal": lambda key: (lambda q: (q[:, 0, 0], np.linalg.det(q).round()))(
        random.orthogonal(key, 3, ROWS)
    ),
    "wishart": bartlett,
    "multinomial": poisson_cells,
    "multivariate_hypergeometric": urn_splits,
}


@pytest.mark.parametrize("name", PARTS)
def test_the_components_of_a_vector(key, name):
    for first, second in itertools.combinations(np.asarray(PARTS[name](key)), 2):
        assert_independent(first, second)
