import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from jaxsim._bits import variate
from jaxsim._bits.stream import Stream, new_stream
from jaxsim._bits.threefry import threefry
from jaxsim._engine.sampler import kernel_sampler
from tests.support import MANY, assert_law, assert_same


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers that come with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert tuple(map(int, threefry(*np.array([*key, *counter], np.uint32)))) == expected


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64"])
def test_bits_are_those_of_jax(key, dtype, x64):
    assert_same(random.bits(key, (7, 33), dtype), jax.random.bits(key, (7, 33), dtype))


def test_element_numbers_do_not_wrap_at_32_bits():
    row, column, width = np.uint32(2**20 - 1), np.uint32(999_999), 1_000_003
    offsets = [(jnp.asarray(row), width), (jnp.asarray(column), 1)]
    options = {"size": 2**20 * width, "dtype": np.float32, "consecutive": False}
    high, low = new_stream((row, row), offsets, (), **options).element
    assert int(high) * 2**32 + int(low) == int(row) * width + int(column)


def test_a_draw_of_more_than_32_bits_of_elements_matches_jax(key):
    def corner(sampler):
        return jax.jit(lambda key: sampler(key, (1 << 18, 1 << 18))[-1, -4:])

    high, low = np.uint32(15), np.arange(2**32 - 4, 2**32, dtype=np.uint32)
    assert_same(
        corner(random.bits)(key), jnp.bitwise_xor(*threefry(*jax.random.key_data(key), high, low))
    )


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg", "philox4x32", "threefry4x32", "philox2x32"])
@pytest.mark.slow
def test_keys_of_other_implementations(impl):
    first, second = (
        random.poisson(jax.random.key(seed, impl=impl), 20.0, 50_000) for seed in (0, 1)
    )
    assert_law(first, stats.poisson(20))
    assert np.mean(first == second) < 0.1


def test_key_reuse_is_seen():
    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(lambda key: random.normal(key) + random.uniform(key))(jax.random.key(0))


def test_two_elements_that_share_a_hash_are_independent_even_in_a_tail(key):
    u = np.asarray(random.uniform(key, (4 * MANY, 2)), float)
    assert_law((u[:, 0] * 32).astype(int) * 32 + (u[:, 1] * 32).astype(int), np.ones(1024))
    rare = u[u[:, 0] < 2.0**-9]
    assert_law((rare[:, 0] * 2**32 + rare[:, 1]) % 1, stats.uniform())


@pytest.mark.parametrize("shape", [1021, 1022, 1023, (511, 2), (31, 33)])
def test_padding_the_pairs_changes_no_value(key, shape):
    draws = random.uniform(key, shape).ravel()
    np.testing.assert_array_equal(draws, random.uniform(key, 1024)[: draws.size])


@pytest.mark.parametrize(
    "first", [variate.uniform, Stream.split, Stream.sequence, Stream.keys, lambda s: s.expand(2)]
)
def test_a_stream_used_twice_fails_while_it_is_traced(key, first):
    @kernel_sampler("careless")
    def careless(stream):
        first(stream)
        return variate.normal(stream)

    with pytest.raises(RuntimeError, match="consumed before"):
        jax.eval_shape(lambda key: careless(key, shape=3), key)
