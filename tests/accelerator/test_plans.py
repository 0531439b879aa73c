"""An accelerator's plans, run on this device, give the values of a CPU's."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxsim import compose, methods, random, walks
from jaxsim._algorithms.block_search import search_by_blocks
from jaxsim._backend.target import Target, targeting
from jaxsim._engine import plan
from jaxsim.random._selection._tokens import scaled_gaps
from tests.gpu_model import as_accelerator
from tests.support import assert_same, slow_after

RNG = np.random.default_rng(0)


def both(function, *args, context=None):
    """Return the results under an accelerator's plans, and under those of this device."""
    with as_accelerator(), context or contextlib.nullcontext():
        found = jax.jit(lambda *args: function(*args))(*args)
    return found, jax.jit(function)(*args)


def assert_nearly_all_same(actual, expected):
    """A last digit may flip a rare acceptance test."""
    assert np.mean(~np.isclose(actual, expected, rtol=2e-5, atol=1e-6)) < 1e-4


RETRIES = {
    # Its squeeze leaves more pending than there are slots, so they take several turns.
    "poisson": lambda key, x: random.poisson(key, 10 + x),
    "truncated_normal": lambda key, x: random.truncated_normal(key, 3 * x - 1, 3.0),
    "beta": lambda key, x: random.beta(key, 0.5 + x, 1.0),
    "mapped": lambda key, x: jax.vmap(random.gamma)(random.split(key, 3), x.reshape(3, -1) + 1),
}


@pytest.mark.parametrize("name", slow_after(2, list(RETRIES)))
@pytest.mark.parametrize(
    "sizes",
    [{"_ANOTHER_TURN": 1000}, {"_ANOTHER_TURN": 1000, "_WORK_OF_SLOTS": 0}],
    ids=["all at once", "in slots"],
)
def test_retries_that_need_further_turns(key, name, sizes):
    """These plans make too few attempts in a turn, so that their loops have work to do."""
    x, context = RNG.random(60_003, "f"), mock.patch.multiple(plan, _MOST_BRANCH_FREE=0, **sizes)
    assert_nearly_all_same(*both(RETRIES[name], key, x, context=context))


@pytest.mark.parametrize(("count", "max_trials"), slow_after(2, [(9001, 11), (300, 3), (9001, 1)]))
def test_a_users_rejection_keeps_its_trials(key, count, max_trials):
    def draw(key, p):
        def propose(key, _):
            return {"pair": random.bits(key, (2,), np.uint32)}

        return methods.rejection(
            key, propose, lambda _, p: jnp.log(p), args=(p,), max_trials=max_trials
        )

    found, expected = both(draw, key, RNG.uniform(0.05, 0.6, count).astype("f"))
    assert_same(found, expected)
    assert found.trials.max() == max_trials and not found.accepted.all()


@pytest.mark.parametrize(
    ("count", "additions"), [(1, 0), (32, 0), (33, 1 << 30), (1000, 1 << 30), (1001, 0)]
)
def test_a_search_by_blocks_is_exact_on_both_sides_of_a_boundary(count, additions, monkeypatch):
    monkeypatch.setattr("jaxsim._algorithms.block_search._MOST_ADDITIONS", additions)
    weights = RNG.integers(0, 3, (200, count)) * 2.0 ** RNG.integers(-40, -1, (200, count))
    weights[np.arange(200), RNG.integers(count, size=200)] = 1
    ends = (weights * 2**62).astype(np.uint64).astype(object).cumsum(-1)
    outcome = RNG.integers(count, size=200)
    boundary = (ends[np.arange(200), outcome] << 63) // ends[:, -1]
    # The positions are 2^-56 from a boundary, and the weights are far larger than that.
    positions = np.clip(boundary + RNG.choice([-128, 128], 200), 0, 2**63 - 128)
    expected = (ends << 63 <= (positions * ends[:, -1])[:, None]).sum(-1)
    with jax.enable_x64():
        found, _ = jax.jit(search_by_blocks)(
            jnp.log(weights), weights.astype("f"), positions.astype(np.uint64)
        )
    np.testing.assert_array_equal(found, expected)


def awkward_logits(count):
    """Rows with ties, masks, both zeros, infinities and a NaN."""
    logits = 4 * RNG.standard_normal((64, count))
    logits[::2] = np.round(logits[::2] / 2) * RNG.choice([-1, 1], (32, count))
    logits[::3] = np.where(RNG.random((22, count)) < 0.7, -np.inf, logits[::3])
    logits[1, :2], logits[5, 1], logits[7], logits[9] = np.inf, np.nan, -np.inf, np.finfo("f").min
    return logits


@pytest.mark.parametrize(
    ("dtype", "ties", "count"),
    slow_after(2, [("f", "first", 1100), (jnp.bfloat16, "all", 9), ("d", "first", 70)]),
)
def test_histograms_find_the_cuts_of_the_bisection(dtype, ties, count):
    k = RNG.choice([0, 1, 2, 7, count - 1, count + 5], 64)
    p = RNG.choice([0, 1e-6, 0.3, 0.5, 0.9, 0.9999, 1], 64)

    def gaps(where):
        def cut(logits, k, p):
            with targeting(where):
                return scaled_gaps(logits, p.dtype, ties, top_k=k, top_p=p)

        return np.asarray(jax.jit(cut)(logits, k, p))

    with np.errstate(over="ignore"), jax.enable_x64(dtype == "d"):
        logits = awkward_logits(count).astype(dtype)
        found, expected = gaps(Target(accelerator=True)), gaps(Target(cpu=True))
    is_valid = logits.astype("f").max(-1) > -np.inf
    np.testing.assert_array_equal(found[is_valid], expected[is_valid])


@pytest.mark.parametrize("count", [18, 300])
def test_tokens(key, count):
    def draw(key, logits):
        return random.categorical(key, logits, shape=(3, 64)), random.categorical(
            key, logits, temperature=0.7, top_k=12, min_p=1e-3
        )

    found, expected = both(draw, key, awkward_logits(count).astype("f"))
    assert_same(found, expected)
    assert (found[1][np.array([5, 7])] == -1).all()


def test_long_sums_of_floats_do_not_drift_and_have_gradients(key):
    def walk(key, scale):
        return walks.iid(key, lambda key, shape: scale * random.uniform(key, shape), 20_000, 2)

    found, expected = both(lambda key: jax.jvp(lambda x: walk(key, x), [1.0], [1.0]), key)
    np.testing.assert_allclose(found[0], expected[0], rtol=3e-7)
    # Both are nearly always the exact sum, rounded once. A plain sum seldom is.
    assert np.mean(found[0] != expected[0]) < 0.05
    np.testing.assert_allclose(found[1], expected[0], rtol=1e-5)


def test_sums_of_integers_fail_where_they_overflow_or_meet_a_failure(key):
    def draw(key, p):
        def term(key, shape):
            return (random.binomial(key, 1, p, shape, int) - 1) * 2**27 + 2**26 + 1

        return walks.iid(key, term, 99, 4), compose.convolution(key, term, jnp.arange(4) * 40, 4)

    found, expected = both(draw, key, np.array([0.5, 1, np.nan, 0], "f"))
    assert_same(found, expected)
    assert (found[0][-1, 1:] == -1).all() and (found[1][1:] == -1).all()


@pytest.mark.parametrize("is_traced", [False, True])
def test_convolution_in_groups(key, is_traced):
    n = RNG.integers(0, 50, 40)

    def draw(key, traced):
        return compose.convolution(key, random.exponential, traced if is_traced else n)

    with mock.patch.object(plan, "ACCELERATOR_BYTES", 30_000):
        assert_same(*both(draw, key, n))


def test_the_first_places_of_a_shuffle(key):
    assert_same(*both(lambda key: random.choice(key, 100_000, (9,), replace=False), key))


def test_the_chance_of_another_turn_is_small_at_every_size():
    for acceptance in (0.5, 0.6, 0.9, 0.95):
        for count in (5000, 1 << 16, 1 << 20, 1 << 24):
            chosen = plan.choose_retry(Target(accelerator=True, local=True), count, acceptance)
            attempts = chosen.first + chosen.together * bool(chosen.slots)
            assert -special.expm1(count * np.log1p(-((1 - acceptance) ** attempts))) < 1 / 16
            assert (chosen.slots or count) * max(chosen.first, chosen.together) < 1 << 26
