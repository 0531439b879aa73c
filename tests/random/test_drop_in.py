"""Names, signatures, shapes, dtypes and conventions, against the installed jax.random."""

import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from tests.support import MANY, assert_law, assert_mean, assert_share

NAMES = [n for n in dir(jax.random) if n[0] != "_" and inspect.isfunction(getattr(jax.random, n))]


@pytest.mark.parametrize("name", NAMES)
def test_signature(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (random, jax.random))
    for parameter in theirs.values():
        assert (ours[parameter.name].kind, ours[parameter.name].default) == (
            parameter.kind,
            parameter.default,
        )
    positional = [[p.name for p in s.values() if p.kind != p.KEYWORD_ONLY] for s in (ours, theirs)]
    assert positional[0] == positional[1]


ROW, BLOCK = np.array([1.0, 2.0, 3.0], "f"), np.ones((2, 4, 3), "f")
NO_PARAMETERS = "bits cauchy exponential gumbel laplace logistic maxwell normal rademacher uniform"
ONE_PARAMETER = "chisquare dirichlet gamma loggamma lognormal pareto poisson rayleigh wald"
CALLS = {
    **dict.fromkeys(NO_PARAMETERS.split(), ((2, 3),)),
    **dict.fromkeys(ONE_PARAMETER.split(), (ROW,)),
    **dict.fromkeys(["beta", "f"], (ROW[None, None], BLOCK)),
    **dict.fromkeys(["bernoulli", "geometric"], (ROW / 4,)),
    "ball": (3, 2.0, (4,)),
    "binomial": (ROW, 0.5),
    "categorical": (BLOCK, 1, (5, 2, 3)),
    "choice": (BLOCK, (5, 6), True, None, 1),
    "double_sided_maxwell": (ROW, 1.0, (2,)),
    "generalized_normal": (1.5, (2,)),
    "multinomial": (5.0, BLOCK / 3),
    "multivariate_normal": (BLOCK, np.eye(3, dtype="f")),
    "orthogonal": (2, (4,), jnp.complex64, 3),
    "permutation": (BLOCK, 1, True),
    "randint": ((2, 3), 0, np.array([4, 5, 6])),
    "t": (ROW, (2, 3)),
    "triangular": (0.0, ROW, 4.0),
    "truncated_normal": (0.0, ROW),
    "weibull_min": (ROW, 2.0, (2, 3)),
}


@pytest.mark.parametrize("name", CALLS)
def test_shape_and_default_dtype(key, name, precision):
    ours, theirs = (
        jax.eval_shape(lambda key, m=m: getattr(m, name)(key, *CALLS[name]), key)
        for m in (random, jax.random)
    )
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


def test_all_38_samplers_are_compared_and_none_is_forwarded():
    forwarded = {name for name in NAMES if getattr(random, name) is getattr(jax.random, name)}
    assert set(NAMES) - forwarded == {*CALLS, "split", "fold_in"} and len(CALLS) == 38


def test_jax_modes_and_methods_give_the_default(key):
    assert random.normal(key, mode="high") == random.normal(key)
    assert random.gumbel(key, mode="highest") == random.gumbel(key)
    assert random.gamma(key, 2.0, method="approximate") == random.gamma(key, 2.0)
    assert random.poisson(key, 2e3, method="approximate") == random.poisson(key, 2e3)


def test_randint_has_no_modulo_bias_and_reaches_both_ends(key):
    x = np.asarray(random.randint(key, MANY, -(2**31), 2**30), np.int64)
    assert_share(x < -(2**30), 1 / 3)
    assert_law(x % 3, np.ones(3))
    assert_law(random.randint(key, MANY, 0, 256, np.uint8), np.ones(256))
    assert_law(random.randint(key, MANY, 0, 2**32, np.uint32) >> 24, np.ones(256))
    assert_law(random.randint(key, MANY, -128, 128, np.int8).astype(int) + 128, np.ones(256))
    with jax.enable_x64():
        assert_law(random.randint(key, MANY, 0, 3 * 2**62, np.uint64) >> 62, np.ones(3))


def test_permutations_are_uniform(key):
    orders = np.asarray(random.permutation(key, np.tile(np.arange(4), (100_000, 1)), 1, True))
    masses = np.zeros(256)
    masses[np.array(list(itertools.permutations(range(4)))) @ 4 ** np.arange(4)] = 1
    assert_law(orders @ 4 ** np.arange(4), masses)
    rows = random.permutation(key, np.arange(20).reshape(10, 2))
    assert sorted(rows.tolist()) == np.arange(20).reshape(10, 2).tolist() != rows.tolist()
    assert len(set(random.choice(key, 50, (5, 10), replace=False).ravel().tolist())) == 50


def test_choice_takes_slices_along_an_axis(key):
    items = np.arange(24, dtype=np.int32).reshape(2, 3, 4)
    index = random.choice(key, 3, (5, 6))
    np.testing.assert_array_equal(random.choice(key, items, (5, 6), axis=1), items[:, index])
    assert random.choice(key, np.zeros((2, 0)), (0,), axis=1).shape == (2, 0)


def test_drawing_without_replacement_is_sequential_sampling(key):
    p = np.array([0.5, 0, 0.3, 0.2])
    with np.errstate(divide="ignore"):
        first, second = random.categorical(key, np.log(p)[None], shape=(2, 100_000), replace=False)
    assert_law(4 * first + second, (np.outer(p / (1 - p), p) * (1 - np.eye(4))).ravel())


def test_categorical_rows_and_large_logits(key):
    logits = np.array([[1e8, 1e8, -np.inf], [-1e30, 0, np.log(3)]], "f")
    x = random.categorical(key, logits.T, 0, (100_000, 2))
    assert_law(x[:, 0], [1, 1, 0])
    assert_law(x[:, 1], [0, 1, 3])


def test_complex_and_rectangular_draws(key):
    z = np.asarray(random.normal(key, MANY, jnp.complex64))
    assert_law(abs(z) ** 2, stats.expon())
    q = np.asarray(random.orthogonal(key, 2, (20_000,), jnp.complex64, 3))
    np.testing.assert_allclose(
        q @ q.conj().swapaxes(1, 2), np.broadcast_to(np.eye(2), (20_000, 2, 2)), atol=1e-5
    )
    assert_law(np.angle(q[:, 0, 0]), stats.uniform(-np.pi, 2 * np.pi))


@pytest.mark.parametrize("method", ["eigh", "svd"])
def test_singular_covariance(key, method):
    draw = jax.jit(
        lambda cov: random.multivariate_normal(key, np.zeros(2), cov, 100_000, method=method)
    )
    x = draw(np.array([[1.0, 2], [2, 4]]))
    np.testing.assert_allclose(x[:, 1], 2 * x[:, 0], atol=5e-3)
    assert_mean(x[:, 1] ** 2, 4)
    assert np.isnan(draw(np.array([[1.0, 2], [2, 1]]))).all()


def test_vonmises_wraps_onto_the_circle(key):
    x = np.asarray(random.vonmises(key, 3.0 + 4 * np.pi, 2.0, MANY), float)
    assert abs(x).max() <= np.float32(np.pi)
    assert_law((x - 3 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(2))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.complex64])
@pytest.mark.parametrize("n", [4, 6])
@pytest.mark.slow
def test_every_entry_of_an_orthogonal_matrix_has_the_haar_law(key, n, dtype):
    q = np.asarray(random.orthogonal(key, n, (100_000,), dtype))
    assert abs(q @ q.conj().swapaxes(1, 2) - np.eye(n)).max() < 4e-6
    share = 0.5 if dtype == jnp.float32 else 1
    for entry in q.reshape(len(q), -1).T:
        assert_law(abs(entry) ** 2, stats.beta(share, share * (n - 1)))
        assert_mean(entry.real, 0)
    assert_mean(np.linalg.det(q).real, 0)
    assert_mean(abs(np.trace(q, axis1=1, axis2=2)) ** 2, 1)


def test_the_order_of_bits_is_only_a_hint(key):
    assert (random.bits(key, (5,), order="unordered") == jax.random.bits(key, (5,))).all()
    with pytest.raises(ValueError, match="order"):
        random.bits(key, order="tiled")
