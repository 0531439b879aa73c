"""Matrices and observed paths, as people hold them."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

from jaxsim import markov
from tests.optional import optional

pd = optional("pandas")

ROWS = [[0.75, 0.25], [0.5, 0.5]]
FORMS = {
    "columns in another order": pd.DataFrame(np.fliplr(ROWS), [*"ab"], [*"ba"]),
    "fractions": [[Fraction(x) for x in row] for row in ROWS],
    "sparse in JAX": lambda: sparse.BCOO.fromdense(np.array(ROWS, "f")),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_a_matrix(name):
    matrix = FORMS[name]() if name == "sparse in JAX" else FORMS[name]
    assert_allclose(markov.chain(matrix).stationary(), [2 / 3, 1 / 3], rtol=1e-6)


def test_rounding_neither_refuses_a_matrix_nor_adds_a_step():
    assert markov.chain([[0.9, 0.1, 1 - 0.9 - 0.1], [1, 0, 0], [0, 1, 0]]).stationary()[2] == 0
    share = np.linspace(0, 1, 8, dtype="f")
    assert markov.birth_death(1 - share, share).period() == 2


def test_a_mask_must_cover_the_states():
    with pytest.raises(ValueError, match="mask"):
        markov.ehrenfest(5).hitting_times(np.array([False, True]))


def test_rare_steps_keep_their_digits():
    chain = markov.chain([[1 - 2e-9, 2e-9], [0.5, 0.5]])
    assert_allclose(chain.log_prob(np.zeros(10**5 + 1, int)), -2e-4, rtol=1e-4)


def test_a_traced_chain_keeps_two_deep_wells():
    energy = 130 * (np.linspace(-1.2, 1.2, 121) ** 2 - 1) ** 2
    up, down = (np.exp(-np.maximum(sign * np.diff(energy), 0)) / 2 for sign in (1, -1))
    moves = np.diag(up, 1) + np.diag(down, -1)
    law = jax.jit(lambda x: markov.chain(x).stationary())(moves + np.diag(1 - moves.sum(1)))
    assert_allclose([law[:60].sum(), law[61:].sum()], 0.5, rtol=1e-3)


def test_fit_pools_sequences_of_labels_and_skips_gaps():
    chain = markov.fit([["up", "down", "down"], ["down", "up", "up", "down"]])
    assert chain.labels == ("down", "up")
    assert_allclose(chain.matrix, [[1 / 2, 1 / 2], [2 / 3, 1 / 3]])
    for path in (np.ma.array([0, 1, 0, 0, 0, 1], mask=[0, 0, 0, 1, 0, 0]), [0, 1, 0, None, 0, 1]):
        assert_allclose(markov.fit(path).matrix, [[0, 1], [1, 0]])


def test_a_list_of_sequences_is_hard_to_misread():
    sequences = [[0, 1, 0, 1, 0], [1, 0, 1, 0, 1]]
    with pytest.warns(UserWarning, match="time_axis=1"):
        markov.fit(sequences)
    assert_allclose(markov.fit(sequences, time_axis=1).matrix, [[0, 1], [1, 0]])


def test_a_whole_start_is_not_rounded_at_every_step(key):
    assert markov.simulate(key, lambda _, x: x + 0.5, 0, 3).tolist() == [0, 0.5, 1, 1.5]
