"""`split` and `fold_in` are JAX's, bit for bit, in every context that JAX's work in."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

from jaxsim import random
from tests.support import assert_same, lowered_for_cpu, slow_after


def words(tree):
    return [np.asarray(jax.random.key_data(x)) for x in jax.tree.leaves(tree)]


def derived(r, key):
    many, numbers = r.split(key, 33), jnp.arange(33)
    grid = jax.vmap(lambda key: r.split(key, 3), out_axes=1)(many)
    return [
        *(r.split(key, num) for num in (2, 0, (3, 2), ())),
        *(r.fold_in(key, data) for data in (2**32 - 1, jnp.int32(-5), True)),
        grid,
        jax.vmap(jax.vmap(r.split), 1)(grid),
        jax.vmap(lambda key: r.split(key, 17))(many),
        jax.vmap(r.fold_in)(many, numbers),
        jax.vmap(jax.vmap(r.fold_in, (None, 0)), (0, None))(many, numbers[:4]),
        jax.vmap(jax.vmap(r.fold_in, (0, None)), (None, 0))(many, numbers[:4]),
    ]


TYPED, RAW = jax.random.key, jax.random.PRNGKey


@pytest.mark.parametrize(
    ("make", "partitionable"),
    slow_after(2, [(TYPED, True), (RAW, False), (TYPED, False), (RAW, True)]),
)
def test_the_keys_are_jax_s(make, partitionable):
    with jax.threefry_partitionable(partitionable):
        ours, theirs = (
            jax.jit(functools.partial(derived, r))(make(3)) for r in (random, jax.random)
        )
    assert [x.dtype for x in ours] == [x.dtype for x in theirs]
    assert_same(words(ours), words(theirs))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "philox2x32"])
def test_eager_calls_and_other_implementations(impl):
    key = jax.random.key(3, impl=impl)
    ours, theirs = ([r.split(key), r.fold_in(key, 7)] for r in (random, jax.random))
    assert_same(words(ours), words(theirs))


@pytest.mark.parametrize(
    "call",
    [
        lambda r, key: r.split(r.split(key)),
        lambda r, key: r.split(0),
        lambda r, key: r.fold_in(key, jnp.arange(2)),
        lambda r, key: r.fold_in(key, -1),
    ],
)
def test_bad_calls_raise_as_jax_s_do(call, key):
    with pytest.raises((TypeError, ValueError, OverflowError)) as theirs:
        call(jax.random, key)
    with pytest.raises(theirs.type):
        call(random, key)


def test_key_reuse_is_still_seen(key):
    def twice(key):
        return random.split(key), random.split(key)

    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.jit(twice)(key)


def test_they_export_with_a_symbolic_batch_for_every_platform(key):
    def step(key, like):
        keys = jax.vmap(random.fold_in, (0, None))(random.split(key, like.shape[0]), 1)
        return jax.random.key_data(jax.vmap(random.split)(keys))

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), np.float32)
    exported = jax.export.export(jax.jit(step), platforms=["cpu", "cuda", "tpu"])(key, like)
    assert_same(exported.call(key, np.ones(5, "f")), step(key, np.ones(5, "f")))


@pytest.mark.parametrize(
    "derive", [lambda key: random.split(key)[0], lambda key: random.fold_in(key, 1)]
)
def test_a_chain_does_not_copy_its_hashes(derive, key):
    def chain(key):
        for _ in range(12):
            key = derive(key)
        return key

    rounds = lowered_for_cpu(chain, key).compile().as_text().count(" shift-left(")
    assert rounds <= 12 * 20


def test_they_pass_through_grad_checkpoint_and_checkify(key):
    def loss(scale):
        return scale * random.normal(random.fold_in(random.split(key)[1], 2))

    _, slope = checkify.checkify(jax.grad(jax.checkpoint(loss)))(1.0)
    assert_same(slope, random.normal(jax.random.fold_in(jax.random.split(key)[1], 2)))
