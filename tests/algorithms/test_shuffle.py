import itertools
import math

import jax
import numpy as np
import pytest

from jaxsim._algorithms import shuffle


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
