"""The cuts of `categorical`, against a sort in float64."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from jaxsim._backend.target import Target, targeting
from jaxsim.random._selection._tokens import scaled_gaps
from tests.support import assert_law, assert_same, temporary_bytes


def reference(logits, temperature=1, top_k=10**9, top_p=1, min_p=0):
    logits = np.asarray(logits, float)
    if temperature == 0:
        return np.eye(len(logits))[logits.argmax()]
    p = np.exp((logits - logits.max()) / temperature)
    p *= logits >= np.sort(logits)[-min(top_k, len(logits))]
    order = np.argsort(-logits)
    if top_p < 1:
        p *= logits >= logits[order][np.argmax(p[order].cumsum() >= top_p * p.sum())]
    p *= p >= min_p
    return p / p.sum()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_each_row_keeps_the_tokens_of_its_own_cuts(dtype):
    rng, rows = np.random.default_rng(0), 200
    logits = np.round(rng.normal(size=(rows, 300)) * 24) / 8 * rng.choice([-1, 1, 0.1], (rows, 1))
    logits = jnp.asarray(np.where(rng.random(logits.shape) < 0.2, -np.inf, logits - 5), dtype)
    cuts = {
        "temperature": rng.choice([0, 0.5, 1, 3], rows).astype("f"),
        "top_k": rng.choice([1, 2, 50, 299, 1000], rows).astype("i"),
        "top_p": rng.choice([0, 0.31, 0.9, 0.999, 1], rows).astype("f"),
        "min_p": rng.choice([0, 0, 0.05, 1], rows).astype("f"),
    }
    with targeting(Target(cpu=True, local=True)):
        gaps = jax.jit(partial(scaled_gaps, dtype=np.dtype("f")))(logits, **cuts)
    for i, row in enumerate(np.exp(np.asarray(gaps, float))):
        expected = reference(logits[i], **{name: x[i].item() for name, x in cuts.items()})
        np.testing.assert_allclose(row / row.sum(), expected, rtol=1e-4)


def test_the_nucleus_ends_where_its_mass_is_reached_but_keeps_ties(key):
    logits = np.log(np.array([0.25, 0.5, 0.125, 0.125], "f"))
    assert_law(random.categorical(key, logits, shape=4096, top_p=0.7), [1, 2, 0, 0])
    assert_law(random.categorical(key, logits, shape=4096, top_p=0.8), [2, 4, 1, 1])


def test_cuts_that_cut_nothing_change_no_value_and_bad_ones_mark_their_row(key):
    logits = np.random.default_rng(0).normal(size=(5, 70)).astype("f")
    cuts = np.ones(5, "f"), np.full(5, 70), np.ones(5, "f"), np.zeros(5, "f")

    @jax.jit
    def draw(t, k, p, m):
        return random.categorical(key, logits, temperature=t, top_k=k, top_p=p, min_p=m)

    expected = random.categorical(key, logits)
    assert_same(draw(*cuts), expected)
    for i, bad in enumerate([np.nan, -2, 1.5, -0.1]):
        cuts[i][i] = bad
    assert draw(*cuts).tolist() == [-1, -1, -1, -1, expected[4]]
    with pytest.raises(ValueError, match="top_k must be"):
        random.categorical(key, logits, top_k=-2)


def test_without_replacement_stays_within_the_cut(key):
    draw = partial(random.categorical, key, np.arange(9.0), replace=False, top_k=3)
    assert sorted(draw(shape=3).tolist()) == [6, 7, 8]
    assert (draw(shape=4) == -1).all()


@pytest.mark.parametrize("dtype", ["bfloat16", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_vocabulary_takes_at_most_twice_its_logits_and_no_sort(key, dtype):
    logits = jnp.zeros((32, 128256), dtype)
    draw = partial(random.categorical, temperature=0.7, top_k=40, top_p=0.9, min_p=0.01)
    assert temporary_bytes(draw, key, logits) <= 2 * logits.nbytes
    assert (
        "stablehlo.sort"
        not in jax.jit(draw).trace(key, logits).lower(lowering_platforms=("cuda",)).as_text()
    )


def test_a_top_k_of_0_or_minus_1_cuts_nothing(key):
    logits = np.log([0.5, 0.3, 0.2], dtype="f")
    draw = jax.jit(lambda k: random.categorical(key, logits, shape=(4000, 4), top_k=k))
    none, also_none, one, bad = draw(np.array([0, -1, 1, -2])).T
    assert_law(np.append(none, also_none), np.exp(logits))
    assert (one == 0).all() and (bad == -1).all()


def test_ties_can_be_broken_by_index(key):
    """Against a stable sort, on logits that tie as those of a bfloat16 model do."""
    rng = np.random.default_rng(0)
    logits = rng.integers(0, 3, (40, 12)).astype(jnp.bfloat16)
    k, p = rng.integers(1, 13, 40), rng.uniform(0, 1, 40).astype("f")
    draws = np.asarray(
        random.categorical(key, logits, shape=(3000, 40), top_k=k, top_p=p, ties="first")
    )
    for row, count, share, drawn in zip(logits.astype(float), k, p, draws.T, strict=True):
        order = np.argsort(-row, kind="stable")[:count]
        masses = np.exp(row[order]) / np.exp(row[order]).sum()
        assert set(drawn) == set(order[masses.cumsum() - masses < share])


def test_an_infinite_logit_forces_its_token(key):
    logits = np.array([[0, np.inf, 9], [np.inf, -np.inf, 0]], "f")
    assert random.categorical(key, logits).tolist() == [1, 0]
    assert random.categorical(key, logits, temperature=0.7, top_p=0.5).tolist() == [1, 0]
    assert random.categorical(key, logits[1], shape=2, replace=False).tolist() == [0, 2]


def test_a_column_of_temperatures_draws_a_warning(key):
    with pytest.warns(UserWarning, match=r"temperature has the shape \(4, 1\)"):
        jax.eval_shape(
            lambda: random.categorical(key, np.zeros((4, 7)), temperature=np.ones((4, 1)))
        )
