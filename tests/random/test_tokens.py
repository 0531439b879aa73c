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
    for i, bad in enumerate([np.nan, 0, 1.5, -0.1]):
        cuts[i][i] = bad
    assert draw(*cuts).tolist() == [-1, -1, -1, -1, expected[4]]
    with pytest.raises(ValueError, match="top_k must be a whole number, at least 1"):
        random.categorical(key, logits, top_k=0)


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
