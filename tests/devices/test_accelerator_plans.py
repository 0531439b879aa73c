"""An accelerator's plans on several devices."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxsim import compose, montecarlo, random, walks
from jaxsim._engine import plan
from tests.gpu_model import as_accelerator
from tests.support import assert_same

LOGITS = np.random.default_rng(0).standard_normal((8, 40), "f")


def draws(key, logits):
    return [
        random.categorical(key, logits, top_k=9, top_p=0.9),
        random.gamma(key, 1 + logits[:, :1] ** 2, (len(logits), 5000))[:, -1],
        walks.iid(key, lambda key, shape: logits[:, 0] * random.uniform(key, shape), 9, 8)[-1],
    ]


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_sharded_rows(key, kind):
    expected = jax.jit(draws)(key, LOGITS)
    mesh = jax.make_mesh((8,), ("rows",), (AxisType[kind],))
    with (
        as_accelerator(),
        jax.set_mesh(mesh),
        mock.patch.multiple(plan, _WORK_OF_SLOTS=0, _MOST_BRANCH_FREE=0),
    ):
        assert_same(jax.jit(draws)(key, jax.device_put(LOGITS, P("rows"))), expected)


def test_inside_shard_map(key):
    def one(x):
        own = jax.random.fold_in(key, x[0].astype(int))
        runs = montecarlo.replicate(own, lambda key: x[0] * random.uniform(key), 300)
        return (runs.sum() + compose.convolution(own, random.uniform, 5))[None]

    x, mesh = jnp.arange(8.0), jax.make_mesh((8,), ("rows",), (AxisType.Auto,))
    expected = jax.jit(jax.vmap(one))(x[:, None]).ravel()
    with as_accelerator(), jax.set_mesh(mesh):
        mapped = jax.shard_map(one, in_specs=P("rows"), out_specs=P("rows"))
        assert_same(jax.jit(mapped)(x), expected)


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_an_estimate_on_a_mesh_and_its_gradient(key, kind):
    def estimate(mesh, high):
        return montecarlo.integrate(key, lambda x: x * high, 0, high, 20 << 17, mesh=mesh).value

    expected = jax.jit(jax.value_and_grad(functools.partial(estimate, None)))(2.0)
    mesh = jax.make_mesh((8,), ("rows",), (AxisType[kind],))
    with as_accelerator(), jax.set_mesh(mesh):
        assert_same(jax.jit(jax.value_and_grad(functools.partial(estimate, mesh)))(2.0), expected)
