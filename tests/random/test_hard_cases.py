"""Inputs that break other samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxsim import random
from tests.optional import optional
from tests.support import (
    MANY,
    assert_count,
    assert_law,
    assert_mean,
    assert_same,
    assert_share,
    slow_after,
    temporary_bytes,
)

pd = optional("pandas")


@pytest.mark.parametrize("lam", [1e8, 2e9])
def test_a_huge_poisson_rate_does_not_cancel(key, lam):
    x = np.asarray(random.poisson(key, lam, MANY))
    assert_mean((x - lam) ** 2, lam)
    assert_share(x % 2, 0.5)
    assert_law(x, stats.poisson(lam))


@pytest.mark.parametrize(
    ("n", "p"), [(10**8, 0.3), (10**9, 1e-7), (2**31 - 1, 0.9), (2**31 - 1, 1 - 2**-24)]
)
def test_a_huge_binomial_does_not_cancel(key, n, p):
    x = np.asarray(random.binomial(key, n, p, MANY, int))
    assert_law(x, stats.binom(n, float(np.float32(p))))
    assert_share(x % 2, 0.5)


@pytest.mark.slow
def test_float_binomials_of_any_size(key):
    for n, p in [(1e8, 0.3), (1e12, 0.25)]:
        assert_mean(
            (np.asarray(random.binomial(key, n, p, MANY), float) - n * p) ** 2,
            n * p * (1 - p),
            slack=n * 1e-3,
        )
    assert_share(random.binomial(key, 1e9, 1e-7, MANY) < 82, stats.poisson.cdf(81, 100))


@pytest.mark.slow
def test_a_huge_hypergeometric_does_not_cancel(key):
    good, bad, drawn = 2**31 - 1, 1_234_567_891, 10**9 + 7
    x, share = np.asarray(random.hypergeometric(key, good, bad, drawn, MANY)), good / (good + bad)
    assert_mean(x, drawn * share)
    assert_mean((x - drawn * share) ** 2, drawn * share * (1 - share) * (1 - drawn / (good + bad)))
    assert_share(x % 2, 0.5)


@pytest.mark.slow
def test_a_huge_multinomial_adds_up(key):
    x = np.asarray(
        random.multinomial(key, 2**31 - 1, [1.0, 0.0, 1e-9, 1e-3], shape=100_000, dtype=int)
    )
    assert (x.sum(axis=1) == 2**31 - 1).all() and not x[:, 1].any()
    assert_law(x[:, 2], stats.binom(2**31 - 1, 1e-9 / 1.001))


@pytest.mark.parametrize(
    ("lower", "upper"),
    slow_after(
        4,
        [
            (5.5, 1e6),
            (-0.51, 1.7),
            (-np.inf, -30),
            (100, 100.01),
            (-1e-20, 2e-20),
            (-np.inf, np.inf),
            (-0.49, np.inf),
            (-3, 0.2),
            (8, 8.001),
        ],
    ),
)
def test_truncated_normal_on_any_interval(key, lower, upper):
    x = np.asarray(random.truncated_normal(key, lower, upper, MANY // 4))
    lower, upper = float(np.float32(lower)), float(np.float32(upper))
    assert ((lower < x) & (x < upper)).all()
    law = (
        stats.uniform(lower, upper - lower) if 0 < upper < 1e-10 else stats.truncnorm(lower, upper)
    )
    # The interval is open, so what would round to a bound goes to the float beside it.
    first, last = np.nextafter(np.float32([lower, upper]), np.float32([upper, lower]))
    assert_law(x, lambda x: np.where(x < first, 0, np.where(x > last, 1, law.cdf(x))))


def test_truncated_normal_at_the_end_of_the_floats(key):
    x = random.truncated_normal(key, [1e30, -3e38, -3e38], [np.inf, -1e30, 3e38])
    np.testing.assert_allclose(x, [1e30, -1e30, 0], rtol=1e-6, atol=6)


@pytest.mark.slow
def test_normal_tails_in_a_billion_draws(key):
    count = jax.jit(lambda key: (abs(random.normal(key, 1 << 24)) > 5.5).sum())
    assert_count(
        sum(int(count(k)) for k in jax.random.split(key, 64)), 1 << 30, 2 * stats.norm.sf(5.5)
    )


@pytest.mark.slow
def test_bernoulli_below_the_grid_of_a_float32_uniform(key):
    count = jax.jit(lambda key: random.bernoulli(key, 1e-10, 1 << 24).sum())
    assert_count(sum(int(count(k)) for k in jax.random.split(key, 64)), 1 << 30, 1e-10)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_a_rounded_float32(key, dtype):
    x = random.normal(key, MANY, dtype)
    assert x.dtype == dtype and x.max() > 4 and x.min() < -4
    np.testing.assert_array_equal(x, random.normal(key, MANY).astype(dtype))
    np.testing.assert_array_equal(
        random.gamma(key, dtype(2.5), 9, dtype), random.gamma(key, 2.5, 9).astype(dtype)
    )
    assert random.uniform(key, MANY, dtype).max() < 1


def test_uniform_never_returns_its_upper_bound(key):
    assert random.uniform(key, 1000, jnp.float8_e4m3fn).astype(float).max() < 1
    assert (random.uniform(key, 1000, minval=2.0**24, maxval=2.0**24 + 2) == 2.0**24).all()
    assert_law(
        np.asarray(random.uniform(key, MANY, minval=-3e38, maxval=3e38), float) / 3e38,
        stats.uniform(-1, 2),
    )


def test_tiny_shapes_go_to_the_ends(key):
    x = random.beta(key, 1e-3, 1e-3, MANY, method="gamma_ratio")
    assert_share(x < 0.5, 0.5)
    assert_share((x > 0.4) & (x < 0.6), 4.05e-4)
    vertices = random.dirichlet(key, [1e-30, 3e-30], 10_000)
    np.testing.assert_allclose(vertices, np.round(vertices), rtol=1.2e-7)
    assert_share(vertices[:, 0] > 0, 0.25)


@pytest.mark.slow
def test_huge_shapes_keep_their_spread(key):
    for a, b in [(1e11, 1e11), (1e11, 3e12)]:
        x, law = np.asarray(random.beta(key, a, b, MANY), float), stats.beta(a, b)
        assert abs(x.var() / law.var() - 1) < 0.01
    x = random.beta(key, [3e38, 3e38, 1e30], [3e38, 1, 1e10])
    np.testing.assert_allclose(x, [0.5, 1, 1], rtol=1e-6)


def test_counts_that_overflow_are_flagged(key):
    x = np.asarray(random.geometric(key, 1e-9, MANY))
    assert_share(x == -1, np.exp(-1e-9 * 2**31))
    assert_law(x[x > 0] % 256, np.ones(256))  # Every integer, not a float32 grid.
    assert_share(random.poisson(key, 127.0, MANY, np.int8) == -1, stats.poisson.sf(127, 127))
    zipf = np.asarray(random.zipf(key, 1.1, MANY))
    assert_share(zipf == -1, special.zeta(1.1, 2**31) / special.zeta(1.1))
    assert_law(zipf[zipf > 2**26] % 16, np.ones(16))
    assert (random.negative_binomial(key, 5, 1e-20, 9) == -1).all()
    assert jnp.isnan(random.binomial(key, 10**6, 0.5, dtype=jnp.float16))
    with pytest.raises(ValueError, match="wider dtype"):
        random.poisson(key, 1e10)


def test_impossible_outcomes_are_errors(key):
    weights = np.array([0.0, 10, 3, 0])
    with pytest.raises(ValueError, match="positive weight"):
        random.choice(key, 4, (4,), replace=False, p=weights)
    assert (jax.jit(lambda p: random.choice(key, 4, (3,), replace=False, p=p))(weights) == -1).all()
    for p in ([1, np.nan], [2.0, -1], [0.0, 0]):
        for replace in (True, False):
            with pytest.raises(ValueError, match=r"non-negative|all zero"):
                random.choice(key, 2, p=p, replace=replace)
            assert (
                jax.jit(lambda p, r=replace: random.choice(key, 2, p=p, replace=r))(np.array(p))
                == -1
            )
    with pytest.raises(ValueError, match="all logits are -inf"):
        random.categorical(key, [-np.inf] * 2)
    assert jax.jit(random.categorical)(key, jnp.array([[-np.inf] * 2, [-np.inf, 0]])).tolist() == [
        -1,
        1,
    ]


def test_bad_elements_end_at_once_and_leave_their_neighbours(key):
    lam = np.full(1000, 50.0, "f")
    clean = np.asarray(random.poisson(key, lam))
    lam[:3] = np.nan, np.inf, -1
    assert_same(jax.jit(random.poisson)(key, lam), np.concatenate([np.full(3, -1, "i"), clean[3:]]))


@pytest.mark.slow
def test_degenerate_parameters(key):
    for method in (None, "bernoulli", "single_uniform", "inversion"):
        assert random.binomial(key, [0, 0, 50, 50], [0.3, 1, 0, 1], method=method).tolist() == [
            0,
            0,
            0,
            50,
        ]
    assert [
        int(random.binomial(key, n, p, method="table")) for n, p in [(0, 0.3), (50, 0), (50, 1)]
    ] == [0, 0, 50]
    for method in (None, "table", "inversion", "mode_search", "arrivals"):
        assert not random.poisson(key, 0.0, 9, method=method).any()
    assert random.hypergeometric(key, [0, 5, 0, 5], [0, 0, 5, 5], [0, 3, 3, 10]).tolist() == [
        0,
        3,
        0,
        5,
    ]
    assert (random.logseries(key, 0.0), random.negative_binomial(key, 3, 1.0)) == (1, 0)
    pairs = random.bivariate_normal(key, [1.0, -1.0])
    np.testing.assert_array_equal(pairs[:, 1], pairs[:, 0] * np.array([1, -1]))


def test_memory_is_not_draws_times_categories(key):
    logits = jnp.zeros(10_000)
    assert temporary_bytes(lambda x: random.categorical(key, x, shape=(10_000,)), logits) < 1e6
    assert (
        temporary_bytes(
            lambda x: random.categorical(key, x, shape=(2500, 4)), jnp.zeros((4, 10_000))
        )
        < 2e6
    )
    assert temporary_bytes(lambda p: random.choice(key, 10_000, (10_000,), p=p), logits) < 4e6


def test_input_as_people_type_it(key):
    frozen = np.array([1.0, 2.0, 3.0])
    frozen.flags.writeable = False
    expected = random.gamma(key, jnp.array([1.0, 2.0, 3.0]))
    for a in (
        [1, 2, 3],
        (1.0, 2, 3),
        np.arange(1, 4),
        pd.Series([1, 2, 3]),
        frozen,
        jnp.arange(1, 4),
    ):
        assert_same(random.gamma(key, a), expected)
    for shape in (3, [3], np.int64(3), np.array([3])):
        assert_same(random.normal(key, shape), random.normal(key, (3,)))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda k: random.gamma(k, "2"), TypeError, "a must be real"),
        (lambda k: random.gamma(k, 1j), TypeError, "a must be real"),
        (lambda k: random.gamma(k, 1e300), ValueError, "inf in float32"),
        (lambda k: random.gamma(k, [1, 2], (3,)), ValueError, "Cannot broadcast a"),
        (lambda k: random.gamma(k, 1, dtype=int), ValueError, "dtype must be of float"),
        (lambda k: random.normal(k, 2.5), TypeError, "whole number"),
        (lambda k: random.normal(k, method="ziggurat"), ValueError, "method must be one of"),
        (lambda k: random.binomial(k, 2.5, 0.5), ValueError, "whole number"),
        (
            lambda k: random.binomial(k, 1e9, 0.5, method="bernoulli"),
            ValueError,
            "at most 16777216",
        ),
        (lambda k: random.poisson(k, [1.0, 2.0], method="table"), TypeError, "concrete scalar"),
        (lambda k: random.hypergeometric(k, 3, 4, 8), ValueError, "must not exceed"),
        (lambda k: random.multivariate_hypergeometric(k, [3, 4], 8), ValueError, "must not exceed"),
        (lambda k: random.randint(k, (), 0, 300, np.uint8), ValueError, "fit uint8"),
        (
            lambda k: random.multivariate_normal(k, [0, 0], [[1, 2], [2, 1]]),
            ValueError,
            "positive definite",
        ),
        (
            lambda k: random.multivariate_normal(k, [0, 0], [[1, 2], [2, 1]], method="svd"),
            ValueError,
            "semidefinite",
        ),
        (lambda k: random.hyperexponential(k, [1, 2], [1]), ValueError, "one rate for each"),
        (lambda k: random.choice(k, 3, (4,), replace=False), ValueError, "Cannot draw 4 of 3"),
        (lambda k: jax.jit(lambda n: random.normal(k, (n,)))(3), TypeError, "static"),
    ],
)
def test_mistakes_are_named(key, call, error, message):
    with pytest.raises(error, match=message):
        call(key)
