import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import methods
from jaxsim._algorithms.alias import pick
from jaxsim._algorithms.search import binary_search
from jaxsim._bits.transforms import U64
from tests.support import MANY, assert_law, assert_same, assert_share

BUILDERS = [
    methods.alias_table,
    methods.guide_table,
    lambda *a: methods.search_table(*a, search="reordered"),
]


@pytest.mark.parametrize("build", BUILDERS[:2])
@pytest.mark.slow
def test_a_million_weights(key, build):
    weights = np.random.default_rng(0).random(10**6, np.float32) ** 8
    table = build(weights)
    assert_same(jax.jit(build)(weights), table)
    np.testing.assert_allclose(
        table.probabilities, weights / weights.sum(dtype=float), rtol=1e-6, atol=2.0**-59
    )
    assert_law(table.sample(key, MANY), weights)


def test_extreme_bits_never_reach_a_zero_weight():
    weights = np.array([0, 0.1, 0, 0.7, 0.2, 0], "f")
    edges = np.concatenate([np.arange(8) << 29, ((np.arange(8) + 1) << 29) - 1]).astype(np.uint32)
    for low in (0, 2**32 - 1):
        bits = U64(jnp.asarray(edges), jnp.full(16, low, np.uint32))
        columns = methods.alias_table(weights)._columns
        assert weights[pick(columns, lambda bits=bits: bits, np.uint32(3))].all()
        position = U64(bits.high >> 1, bits.low)
        assert weights[binary_search(methods.search_table(weights)._ends, position)].all()


def test_searches_agree_and_couple_two_laws(key):
    weights = np.concatenate([np.zeros(3), np.full(300, 1e-5), [1, 0, 0, 2]])  # A crowded bucket.
    draws = methods.guide_table(weights).sample(key, 50_000)
    for search in ("binary", "linear"):
        assert_same(methods.search_table(weights, search=search).sample(key, 50_000), draws)
    assert (
        methods.guide_table(weights * np.arange(weights.size)).sample(key, 50_000) >= draws
    ).all()


@pytest.mark.parametrize("build", BUILDERS[1:])
def test_quantile_is_the_generalised_inverse(build):
    table = build([0, 3, 0, 3, 6, 0], [10, 11, 12, 13, 14, 15])
    assert table.quantile([0, 0.25, 0.2501, 0.5, 0.51, 1]).tolist() == [11, 11, 13, 13, 14, 14]
    assert jax.jit(table.quantile)(1.5) == -1


@pytest.mark.parametrize("build", BUILDERS)
def test_values_scales_and_gradients(key, build):
    for scale in (1e-300, 1e300):
        np.testing.assert_allclose(build([scale, 3 * scale]).probabilities, [0.25, 0.75])
    assert build([0, 1], [[1, 2], [3, 4]]).sample(key, 5).tolist() == [[3, 4]] * 5
    assert jax.grad(lambda v: build([0, 1], v).sample(key, 500).sum())(jnp.ones(2)).tolist() == [
        0,
        500,
    ]
    with pytest.raises(TypeError, match="no reparameterised gradient"):
        jax.grad(lambda w: build(w, [1.0, 2.0]).sample(key))(jnp.ones(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -1],), "non-negative"),
        (([1, np.nan],), "got nan"),
        (([0, 0],), "all zero"),
        (([],), "vector"),
        (([[1]],), "vmap"),
        (([1, 2], [1]), "one entry for each"),
        (([1], [2**40]), "must fit"),
    ],
)
def test_bad_weights_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        methods.alias_table(*arguments)


@pytest.mark.slow
def test_search_pmf(key):
    assert_law(
        methods.search_pmf(key, lambda k: jax.scipy.stats.poisson.pmf(k, 30.0), MANY),
        stats.poisson(30),
    )
    heavy = methods.search_pmf(key, lambda k: 1 / k / (k + 1.0), MANY, start=1, max_terms=2000)
    assert_share(heavy == -1, 1 / 2001)
    assert_share(heavy == 1, 1 / 2)
    traced = jax.jit(
        lambda p, c: methods.search_pmf(key, lambda k: c * p * (1 - p) ** k, MANY, max_terms=200)
    )
    assert_law(traced(0.3, 1.0), stats.geom(0.3, loc=-1))
    assert (traced(0.3, 0.5) == -1).all()
    with pytest.raises(ValueError, match="must sum to 1"):
        methods.search_pmf(key, lambda k: 0.5**k)
