"""An eager draw lives where its parameters do, for every sampler."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxsim import random
from tests.catalogue import sweep
from tests.support import assert_same, slow_after

QUICK = ["random.randint", "random.bernoulli", "random.choice", "methods.alias_table"]


def has_parameters(entry):
    return bool(entry.parameters) and entry.name.startswith(
        ("random.", "methods.", "compose.", "walks.")
    )


@sweep(has_parameters, quick=QUICK)
def test_a_parameter_on_another_device(entry, key):
    other = jax.devices()[3]
    draws = entry.draw(key, (8,), *jax.device_put(entry.parameters, other))
    assert draws.devices() == {other}
    assert_same(np.asarray(draws), np.asarray(entry.draw(key, (8,), *entry.parameters)))


@sweep(lambda entry: has_parameters(entry) and entry.elementwise, quick=QUICK[:2])
def test_a_sharded_parameter_of_a_narrow_type(entry, key):
    first, *rest = entry.parameters
    given = jnp.full(8, first, np.int16 if isinstance(first, int) else jnp.bfloat16)
    expected = np.asarray(entry.draw(key, (8,), given, *rest))
    with jax.set_mesh(jax.make_mesh((8,), ("x",), (AxisType.Explicit,))):
        draws = entry.draw(key, (8,), jax.device_put(given, P("x")), *rest)
    assert {shard.data.size for shard in draws.addressable_shards} == {draws.size // 8}
    assert_same(np.asarray(draws), expected)


@pytest.mark.parametrize(
    "draw",
    slow_after(
        1,
        [
            random.categorical,
            functools.partial(random.categorical, top_p=0.9),
            functools.partial(random.categorical, shape=(2, 8), replace=False),
            random.dirichlet,
            lambda key, x: random.multinomial(key, 9, x),
            lambda key, x: random.multivariate_normal(key, x, np.eye(64)),
            lambda key, x: random.vonmises_fisher(key, x, 2.0),
            lambda key, x: random.hyperexponential(key, x, x),
        ],
    ),
)
@pytest.mark.parametrize("spec", [P(None, "y"), P("x", "y")])
def test_a_vector_may_be_cut_across_devices(draw, spec, key):
    x = np.random.default_rng(0).uniform(1, 2, (8, 64)).astype("f")
    expected = np.asarray(draw(key, x))
    with jax.set_mesh(jax.make_mesh((2, 4), ("x", "y"), (AxisType.Explicit,) * 2)):
        assert_same(np.asarray(jax.jit(draw)(key, jax.device_put(x, spec))), expected)


@pytest.mark.parametrize(
    "draw",
    [
        lambda key, x: random.permutation(key, x, 1),
        lambda key, x: random.permutation(key, x, 1, independent=True),
        lambda key, x: random.choice(key, x, (3,), axis=1),
    ],
)
def test_a_shuffle_keeps_the_sharding_of_its_other_axes(draw, key):
    rows = np.arange(24.0).reshape(8, 3)
    expected = np.asarray(draw(key, rows))
    with jax.set_mesh(jax.make_mesh((8,), ("x",), (AxisType.Explicit,))):
        shuffled = draw(key, jax.device_put(rows, P("x")))
        assert jax.typeof(shuffled).sharding.spec == P("x", None)
    assert_same(np.asarray(shuffled), expected)
