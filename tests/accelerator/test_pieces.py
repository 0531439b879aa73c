"""Loops over pieces give the same results however many an accelerator takes at a time."""

import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

from jaxsim import montecarlo, random, stats
from jaxsim._engine import pieces, plan
from jaxsim._engine.footprint import peak_bytes
from jaxsim._engine.tracking import tracked
from jaxsim.montecarlo import _blocks
from jaxsim.montecarlo._moments import pooled, with_peaks
from tests.accelerator.test_plans import both
from tests.gpu_model import as_accelerator
from tests.support import assert_same, slow_after

NUMBERS = np.arange(23, dtype=np.uint32)


def budget(size):
    return mock.patch.object(plan, "ACCELERATOR_BYTES", size)


def waves(a, b):
    def piece(i):
        x = i.astype(a.dtype)
        return jnp.sin(a * x + b), lax.stop_gradient(a) + x, i

    moving, constant, numbers = pieces.each_piece(piece, NUMBERS)
    # The root has an infinite slope at 0, so a tangent of 0 in place of none would give NaN.
    return moving.sum() + jnp.sqrt(constant - constant).sum() + numbers.astype(a.dtype).sum()


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, slope: (slope * jnp.cos(x),))


def in_a_scan(a, b):
    def piece(i):
        return lax.scan(lambda x, _: (reverse_only(a * x + i), None), b, length=3)[0]

    return pieces.each_piece(jax.checkpoint(piece), NUMBERS).sum()


TRANSFORMED = {
    "custom_vjp": jax.grad(in_a_scan, (0, 1)),
    "custom_vjp, mapped": lambda a, b: jax.grad(lambda a: jax.vmap(in_a_scan)(a, b).sum())(a),
    "plain": waves,
    "reverse": jax.grad(waves, (0, 1)),
    "forward": jax.jacfwd(waves),
    "second": jax.hessian(waves, 1),
    "reverse twice": jax.grad(lambda a, b: jax.grad(waves)(a, b).sum(), 1),
    "mapped": lambda a, b: jax.vmap(jax.grad(waves), (1, None))(jnp.outer(a, b), b),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_transformations(name):
    a, b = np.linspace(0.1, 1, 6, dtype="f").reshape(2, 3)
    found, expected = both(TRANSFORMED[name], a, b, context=budget(400))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=2e-5), found, expected)


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_the_memory_is_bounded_also_under_vmap_and_in_reverse(key):
    def mean(key, sigma):
        def simulate(key):
            def step(x, key):
                return jnp.sin(x) + sigma * random.normal(key, x.shape), None

            return lax.scan(step, jnp.zeros(16), random.split(key, 500))[0].sum()

        return montecarlo.mean(key, simulate, 1 << 28).value

    def largest_array(function, *args):
        shapes = re.findall(r"tensor<((?:\d+x)+)[fu]i?32>", for_cuda(function, key, *args))
        return 4 * max(np.prod([*map(int, x.split("x")[:-1])], dtype=float) for x in shapes)

    for function, sigma in [
        (mean, 1.0),
        (jax.grad(mean, 1), 1.0),
        (jax.vmap(mean, (None, 0)), np.ones(40, "f")),
    ]:
        assert plan.ACCELERATOR_BYTES / 16 < largest_array(function, sigma) < plan.ACCELERATOR_BYTES


def test_the_footprint_counts_what_is_held_at_once():
    def chain(x):
        return jnp.sin(jnp.sin(jnp.sin(x)))

    def loop(x):
        return lax.scan(lambda y, _: (chain(y),) * 2, x, length=10)[1]

    x = np.ones(1000, "f")
    assert peak_bytes(jax.make_jaxpr(chain)(x)) == 2 * x.nbytes
    assert peak_bytes(jax.make_jaxpr(loop)(x)) == 12 * x.nbytes


@pytest.mark.parametrize("size", [1 << 30, 90_000, 20_000])
def test_every_block_is_pooled_once(size):
    """These budgets take all blocks at once, several rounds of all slots, and a few slots."""

    def estimate(x):
        def block(number):
            return [*with_peaks(x + number, None, jnp.full(x.shape, number < 33), number)]

        return [*map(pooled, _blocks.in_slots(block, 33, None, slots=5))]

    found, expected = both(estimate, np.arange(256, dtype="f"), context=budget(size))
    assert_same(found, expected)
    assert found[0].size == 33 * 256 and found[0].value == 127.5 + 16


def many_coins(key, p):
    return random.bernoulli(key, p, (4096,)).mean()


ESTIMATES = {
    "scored": lambda key, p: montecarlo.gradient(key, many_coins, p, 300),
    "replicate": lambda key, p: montecarlo.replicate(key, lambda k: p * random.normal(k), 1001),
    "quantile": lambda key, p: montecarlo.quantile(key, stats.norm(p), 0.9, 300_000),
    "chunks": lambda key, p: stats.truncate(stats.laplace(p), 1.0, 2.0).sample(key, 70_001),
    "sobol": lambda key, p: montecarlo.integrate(key, jnp.sin, 0, p, 1 << 22, method="sobol"),
    "derivative": jax.grad(
        lambda key, p: montecarlo.mean(key, lambda key: many_coins(key, p), 300).value, 1
    ),
    "expectation": lambda key, p: montecarlo.expectation(key, jnp.abs, stats.norm(p), 300_000),
}


@pytest.mark.parametrize("name", slow_after(4, list(ESTIMATES)))
def test_estimates(key, name):
    found, expected = both(ESTIMATES[name], key, 0.3)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6)


def test_checkify_and_the_tracking_of_failures_see_into_the_pieces(key):
    def counts(key, p):
        return montecarlo.replicate(key, lambda key: random.geometric(key, p), 300) + 5

    with as_accelerator():
        error, _ = jax.jit(checkify.checkify(counts))(key, -1.0)
        _, failed = jax.jit(lambda p: tracked(lambda: counts(key, p)))(-1.0)
    assert "geometric" in error.get() and failed.all()


def test_a_key_is_not_consumed_by_the_accelerators_branch(key):
    def twice(key):
        return [montecarlo.replicate(key, random.uniform, 300, start=i) for i in (0, 300)]

    with jax.debug_key_reuse(True):
        assert jax.eval_shape(jax.jit(twice), key)[0].shape == (300,)


def test_what_has_no_vmap_goes_one_piece_at_a_time():
    def doubled(i):
        return jax.pure_callback(lambda i: 2 * i, jax.ShapeDtypeStruct((), np.uint32), i)

    def bits(key):
        return pieces.each_piece(lambda i: jax.random.bits(jax.random.fold_in(key, i)), NUMBERS)

    assert_same(*both(lambda: pieces.each_piece(doubled, NUMBERS)))
    assert_same(*both(bits, jax.random.key(0, impl="rbg")))
