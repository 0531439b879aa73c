"""Laws that need no reference, for every family and combinator, over seeded and wide parameters."""

import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsim import stats
from tests.stats.catalogue import FAMILIES
from tests.support import slow_after

COUNT, KEY = 24, jax.random.key(0)


def spread(rng, low, high, *event):
    return np.exp(rng.uniform(np.log(low), np.log(high), (COUNT, *event)))


def shapes_of(name, rng):
    """Return wide values for the parameters of a family, without loc and scale."""
    chance, start = 1 / (1 + spread(rng, 1e-3, 1e3)), rng.normal(0, 4, COUNT)
    special = {
        "bernoulli": [chance],
        "geom": [chance],
        "triang": [chance],
        "binom": [np.ceil(spread(rng, 1, 3000)), chance],
        "nbinom": [spread(rng, 0.1, 100), np.maximum(chance, 0.01)],
        "randint": [start.astype(int), start.astype(int) + spread(rng, 1, 999).astype(int)],
        "genextreme": [start / 8],
        "genpareto": [start / 8],
        "gennorm": [spread(rng, 0.3, 20)],
        "lognorm": [spread(rng, 0.02, 4)],
        "loguniform": [spread(rng, 1e-3, 1), spread(rng, 1.1, 1e3)],
        "truncnorm": [start, start + spread(rng, 0.05, 20)],
    }
    return special.get(name) or [spread(rng, 0.3, 200) for _ in FAMILIES[name][0]]


def of_family(name, rng):
    is_discrete = getattr(stats, name)(*FAMILIES[name][0]).is_discrete
    placing = [] if is_discrete else [np.zeros(COUNT), spread(rng, 0.01, 100)]
    return [*shapes_of(name, rng), *placing]


def normal(rng, *event):
    return [rng.normal(0, 2, (COUNT, *event)), spread(rng, 0.1, 3, *event)]


def matrix(x):
    """Return a correlation matrix of three components for any numbers."""
    rho = 0.9 * jnp.tanh(x)[..., None, None]
    return jnp.where(np.eye(3, dtype=bool), 1, jnp.where(np.eye(3)[::-1] > 0, rho * rho, rho))


#: For each, a function of some parameters, and a function that draws a batch of those.
LAWS = {name: (getattr(stats, name), functools.partial(of_family, name)) for name in FAMILIES}
OTHERS = {
    "squashed": (
        lambda m, s: stats.transform(stats.norm(m, s), lambda x: 3 * jnp.tanh(x) + 3),
        normal,
    ),
    "categorical": (lambda x: stats.categorical(logits=x), lambda rng: [9 * normal(rng, 4)[0]]),
    "copula": (
        lambda x, s: stats.copula(
            matrix(x), [stats.norm(0, s), stats.logistic(), stats.norm()], 4.0
        ),
        normal,
    ),
    "normal copula": (
        lambda x, s: stats.copula(matrix(x), [stats.norm(0, s), stats.norm(), stats.norm()]),
        normal,
    ),
    "weights": (stats.categorical, lambda rng: [spread(rng, 1e-6, 1, 4)]),
    "logits": (lambda x: stats.bernoulli(logits=x), lambda rng: [5 * normal(rng)[0]]),
    "sigmoid": (lambda m, s: stats.transform(stats.norm(m, 4 * s), jax.nn.sigmoid), normal),
    "logarithm": (
        lambda a: stats.transform(stats.gamma(a), jnp.log),
        lambda rng: [spread(rng, 0.01, 9)],
    ),
    "truncation": (lambda m, s: stats.truncate(stats.logistic(m, s), -1.0, 2.0), normal),
    "mixture": (
        lambda m, s: stats.mixture([1, 2, 3], stats.norm(m, s)),
        lambda rng: normal(rng, 3),
    ),
    "order": (lambda m, s: stats.order_statistic(stats.gumbel_r(m, s), 2, 7), normal),
    "independent": (lambda m, s: stats.independent(stats.norm(m, s)), lambda rng: normal(rng, 3)),
    "normal vector": (
        lambda m, x: stats.multivariate_normal(m, matrix(x)),
        lambda rng: [normal(rng, 3)[0], normal(rng)[0]],
    ),
    "t vector": (
        lambda m, df: stats.multivariate_t(m, np.eye(3) + 1, df),
        lambda rng: [normal(rng, 3)[0], spread(rng, 0.5, 99)],
    ),
    "dirichlet": (stats.dirichlet, lambda rng: [spread(rng, 0.3, 99, 3)]),
    "multinomial": (lambda p: stats.multinomial(20, p), lambda rng: [spread(rng, 1e-3, 1, 3)]),
}
LAWS = OTHERS | LAWS
WITHOUT_DIVERGENCE = ("copula", "normal copula", "t vector")


def case(name, seed=0):
    make, draw = LAWS[name]
    parameters = draw(np.random.default_rng([zlib.crc32(name.encode()), seed]))
    return make, [jnp.asarray(x) for x in parameters]


def each_law(*first, among=LAWS):
    return pytest.mark.parametrize(
        "name", slow_after(len(first), [*dict.fromkeys([*first, *among])])
    )


@each_law("squashed")
def test_its_own_draws_have_a_finite_log_probability(name, precision):
    """A draw on a pole has an infinite density, which only `sample_and_log_prob` sees through."""
    make, parameters = case(name)

    @jax.jit
    def logs(*parameters):
        x, log = make(*parameters).sample_and_log_prob(KEY, (500, COUNT))
        return log, make(*parameters).log_prob(x)

    with_draw, afterwards = logs(*parameters)
    assert np.isfinite(with_draw).all() and (afterwards > -np.inf).all()


@each_law("normal copula", "categorical")
def test_a_gradient_agrees_with_differences_at_0_and_at_a_median(name, x64):
    make, parameters = case(name)
    law = make(*parameters)
    if law.event_shape:
        points = law.sample(KEY, (2, COUNT))
        points = points if name in ("dirichlet", "multinomial") else points.at[0, :, 0].set(0)
    else:
        points = jnp.stack([law.median(), law.ppf(0.8)])
    is_whole = {"binom": [0], "randint": [0, 1]}.get(name, [])
    moves_point = not law.is_discrete and name not in ("dirichlet", "laplace", "gennorm")

    @jax.jit
    def log(step):
        moved = [
            x if i in is_whole else x * (1 + step * np.cos(np.arange(x.size) + i).reshape(x.shape))
            for i, x in enumerate(parameters)
        ]
        size = abs(points[1] - points[0])
        return make(*moved).log_prob(points + step * size if moves_point else points)

    slope = jax.jvp(log, [0.0], [1.0])[1]
    assert_allclose(slope, (log(1e-6) - log(-1e-6)) / 2e-6, rtol=1e-3, atol=1e-4)
    assert_allclose(jax.grad(lambda x: log(x).sum())(0.0), slope.sum(), rtol=1e-6, atol=1e-6)


@each_law("squashed", among=[x for x in LAWS if x not in WITHOUT_DIVERGENCE])
def test_a_divergence_is_not_negative_and_is_the_same_across_jit(name):
    make, own = case(name)
    other = [x if x.dtype.kind == "i" else x * 0.9 for x in own]
    if name in ("binom", "truncnorm", "loguniform"):  # These keep their support.
        other = [own[0], other[1]] if name == "binom" else own
    elif name in FAMILIES and len(own) > len(FAMILIES[name][0]):
        other[-1] = own[-1]
    p, q = make(*own), make(*other)
    eager, across = stats.kl_divergence(p, q), jax.jit(stats.kl_divergence)
    assert (eager >= 0).all() and (abs(across(p, p)) < 1e-5).all()
    assert_allclose(across(p, q), eager, rtol=2e-3, atol=2e-5)
    (first, last), (low, high) = p.support(), q.support()
    is_inside = np.reshape((first >= low) & (last <= high), (COUNT, -1)).all(axis=1)
    assert np.isfinite(eager[is_inside]).all()


@each_law("categorical", "normal vector")
def test_a_bad_traced_parameter_gives_nan(name):
    make, parameters = case(name)
    good = make(*parameters)
    point = good.sample(KEY)

    @jax.jit
    def results(*parameters):
        law = make(*parameters)
        found = [law.log_prob(point), law.sample_and_log_prob(KEY)[1]]
        if name not in WITHOUT_DIVERGENCE:
            found += [law.entropy(), stats.kl_divergence(law, good), stats.kl_divergence(good, law)]
        return jnp.stack(found)

    for i, x in enumerate(parameters):
        if x.dtype.kind == "f":
            found = results(*parameters[:i], x.at[(0,) * x.ndim].set(np.nan), *parameters[i + 1 :])
            assert np.isnan(found[:, 0]).all() and not np.isnan(found[:, 1:]).any(), (
                i,
                found[:, 0],
            )


WRAPPERS = [
    lambda law: stats.truncate(law, -1e30),
    lambda law: stats.mixture([1, 2], [law, law]),
    lambda law: stats.order_statistic(law, 1, 1),
    lambda law: stats.transform(law, lambda x: x * 1),
]


@each_law("bernoulli", among=FAMILIES)
def test_a_combinator_that_changes_nothing_loses_no_digits(name):
    parameters = of_family(name, np.random.default_rng(0))
    if name in ("bernoulli", "binom", "geom", "nbinom"):
        parameters[-1][:3] = 1 - np.array([1e-9, 1e-7, 1e-5])
    law = getattr(stats, name)(*parameters)
    x = np.asarray(law.ppf(np.array([[1e-10], [0.3], [0.999]])))
    x = x + np.array([[0], [0], [1]]) * (name in ("geom", "nbinom"))
    own = np.stack([law.log_prob(x), law.logcdf(x)])
    # Only the host can tell a point from an end that it is within rounding of.
    is_sound = np.isfinite(own)
    if not law.is_discrete:
        is_far = np.all([abs(x - np.asarray(end)) > 1e-2 * abs(x) for end in law.support()], axis=0)
        is_sound &= is_far & (np.arange(3)[:, None] > 0)
    for wrapped in (wrap(law) for wrap in WRAPPERS):
        found = np.stack([wrapped.log_prob(x), wrapped.logcdf(x)])
        assert_allclose(found[is_sound], own[is_sound], 2e-4, 2e-4, err_msg=repr(wrapped)[:30])


@each_law("beta", "binom", among=[x for x in FAMILIES if x not in ("uniform", "randint")])
def test_no_point_is_likelier_than_the_mode(name, x64):
    make, parameters = case(name)
    law = make(*parameters)
    mode, points = law.mode(), law.ppf(np.linspace(0.001, 0.999, 200)[:, None])
    is_two_poles = (parameters[0] < 1) & (parameters[1] < 1) if name == "beta" else False
    assert mode.dtype == law.sample(KEY).dtype and (np.isnan(mode) == is_two_poles).all()
    nearby = jnp.clip(
        mode, *(x + y * 1e-13 * abs(x) for x, y in zip(law.support(), (1, -1), strict=True))
    )
    nearby = jnp.where(jnp.isnan(nearby), mode, nearby)
    best = jnp.maximum(law.log_prob(mode), law.log_prob(nearby))
    assert (is_two_poles | (law.log_prob(points) <= best + 1e-9)).all()
