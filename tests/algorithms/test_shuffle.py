import itertools
import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from jaxsim._algorithms import shuffle, subset
from tests.support import assert_law, assert_same, temporary_bytes


@pytest.mark.parametrize("n", [1, 2, 6])
def test_each_choice_of_places_gives_another_permutation(n):
    places = np.array(list(itertools.product(*map(range, range(1, n + 1)))), np.uint32)
    orders = np.asarray(jax.jit(shuffle.in_turn)(places))
    assert (np.sort(orders) == np.arange(n)).all()
    assert len(np.unique(orders, axis=0)) == math.factorial(n)
    np.testing.assert_array_equal(jax.jit(jax.vmap(shuffle.at_once))(places), orders)


def test_the_sort_follows_chains_of_any_length():
    items = np.arange(5000)
    rows = [np.random.default_rng(0).integers(items + 1), np.maximum(items - 1, 0), 0 * items]
    places = np.array(rows, np.uint32)
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(shuffle.at_once))(places), jax.jit(shuffle.in_turn)(places)
    )


@pytest.mark.parametrize(("n", "count"), [(6, 6), (7, 4)])
def test_each_choice_of_places_gives_another_ordered_subset(n, count):
    places = np.array(list(itertools.product(*(range(i, n) for i in range(count)))), np.uint32)
    found = jax.jit(jax.vmap(subset.found_at))(places).tolist()
    assert sorted(map(tuple, found)) == list(itertools.permutations(range(n), count))


def test_sparse_subsets_are_uniform_and_bounded(key):
    def draw(key, n, count):
        return random.choice(key, n, (count,), False, method="sparse")

    pairs = jax.vmap(lambda key: draw(key, 5, 2))(jax.random.split(key, 1 << 16))
    assert_law(5 * pairs[:, 0] + pairs[:, 1], 1 - np.eye(5).ravel())
    assert len(np.unique(draw(key, 100_000, 99_999))) == 99_999
    assert_law(draw(key, 2 * 10**9, 4096) / 2e9, stats.uniform())
    assert temporary_bytes(lambda key: draw(key, 2 * 10**9, 512), key) < 50_000
    with pytest.raises(ValueError, match="replace=False"):
        random.choice(key, 5, method="sparse")


def test_a_few_of_many_are_the_start_of_their_permutation(key):
    assert_same(random.choice(key, 100_001, (700,), False), random.permutation(key, 100_001)[:700])
    assert temporary_bytes(lambda key: random.choice(key, 10**7, (8,), False), key) < 1 << 20
