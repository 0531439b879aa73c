"""The search by float sums gives the outcome that the exact masses give, even at a boundary."""

from unittest import mock

import jax
import numpy as np
import pytest

from jaxsim import methods, random
from jaxsim._algorithms import one_off
from jaxsim._algorithms.masses import masses
from jaxsim._algorithms.weights import to_words
from jaxsim._backend.target import Target, targeting
from jaxsim._bits import variate
from jaxsim._bits.stream import new_stream
from jaxsim._bits.transforms import U64
from tests.support import assert_same, slow_after, temporary_bytes


@pytest.mark.parametrize(
    ("count", "is_shared"),
    slow_after(
        3,
        [(6, False), (100, False), (100, True), (5003, True)]
        + [(n, False) for n in (1, 32, 33, 1024, 5003)],
    ),
)
def test_positions_on_both_sides_of_every_boundary(count, is_shared, precision):
    rng, rows = np.random.default_rng(count), 1300 if count > 5000 and is_shared else 300
    weights = rng.integers(0, 4, (rows, count)) * 10.0 ** rng.integers(-12, 1, (rows, count))
    weights[:, rng.integers(count, size=2)] = 3
    weights *= 10.0 ** rng.choice([0, 0, -22, 37.5], (rows, 1))
    weights = (weights[0] if is_shared else weights).astype(precision)
    ends = np.broadcast_to(masses(weights).cumsum(-1), (rows, count))
    at = ends[np.arange(rows), rng.integers(count, size=rows)]
    steps = rng.choice([0, 1, 2, 1 << 12, 1 << 40, 1 << 43], rows).astype(np.uint64)
    positions = np.minimum(np.maximum(at, steps) - steps, np.uint64(2**63 - 1))

    @jax.jit
    def search(weights, high, low):
        def chosen_bits(stream):
            return U64(high[stream.numbers.low] << 1, low[stream.numbers.low])

        key = (np.uint32(0),) * 2
        stream = new_stream(key, [], (rows,), size=rows, dtype=precision, consecutive=True)
        with (
            mock.patch.object(variate, "half_hash", chosen_bits),
            targeting(Target(cpu=True, local=True)),
        ):
            return one_off.draw_index(stream, weights)[0]

    expected = (ends <= positions[:, None]).sum(-1)
    np.testing.assert_array_equal(search(weights, *to_words(positions)), expected)


@pytest.mark.parametrize(
    ("count", "draws"), slow_after(1, [(5000, 6000), (7, 3), (40, 2), (70_000, 99)])
)
def test_choice_gives_the_values_of_a_table(key, count, draws):
    p = np.random.default_rng(0).random(count, "f") ** 20
    assert_same(random.choice(key, count, draws, p=p), methods.guide_table(p).sample(key, draws))


@pytest.mark.parametrize(
    ("rows", "count"), slow_after(1, [(32, 50257), (65536, 6), (4096, 18), (1024, 100)])
)
@pytest.mark.parametrize("replace", [True, False])
def test_rows_take_at_most_twice_their_logits(key, rows, count, replace):
    logits = np.zeros((rows, count), "f")
    used = temporary_bytes(lambda key, x: random.categorical(key, x, replace=replace), key, logits)
    assert used <= 2 * logits.nbytes


@pytest.mark.parametrize("count", [33, 128, 129])
def test_a_rough_guide_finds_the_outcomes_of_a_table(count, key):
    p = np.random.default_rng(count).dirichlet(np.full(count, 0.1)).astype("f")
    found = jax.jit(lambda key, p: random.choice(key, count, (4000,), p=p))(key, p)
    assert (found == methods.guide_table(p).sample(key, (4000,))).all()
