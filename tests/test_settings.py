"""Every sampler under JAX's less usual settings, and with every size symbolic."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import methods, random, walks
from tests.catalogue import SWEPT, sweep
from tests.support import assert_same, setting, slow_after


def is_named(entry):
    name = entry.name.split()[0].removeprefix("random.")
    return hasattr(random, name) and "dtype" in inspect.signature(getattr(random, name)).parameters


def wide_dtype(entry, key):
    kind = jax.eval_shape(lambda: entry.draw(key, (3,), *entry.parameters)).dtype.kind
    return np.dtype(f"{kind.replace('b', 'i')}8")


@sweep(is_named, quick=["random.uniform", "random.randint", "random.dirichlet"])
def test_explicit_64_bit_dtypes(entry, key):
    dtype = wide_dtype(entry, key)

    def draw():
        return entry.draw(key, (48,), *entry.parameters, dtype=dtype)

    with pytest.warns(UserWarning, match=f"{dtype} is not available"):
        assert jax.eval_shape(lambda: draw()).dtype.itemsize == 4
    with (
        setting("jax_explicit_x64_dtypes", "error"),
        pytest.raises(ValueError, match="not available"),
    ):
        draw()
    with setting("jax_explicit_x64_dtypes", "allow"):
        allowed = draw()
    with jax.enable_x64():
        assert_same(allowed, draw())


@sweep(quick=SWEPT)
def test_raw_keys_are_refused_on_request(entry):
    raw = np.array([0, 1], np.uint32)
    with jax.legacy_prng_key("error"), pytest.raises(ValueError, match="raw uint32"):
        entry.draw(raw, (3,), *entry.parameters)


def test_raw_keys_warn_on_request():
    with jax.legacy_prng_key("warn"), pytest.warns(UserWarning, match="raw uint32"):
        random.normal(np.array([0, 1], np.uint32))


#: Each takes a key and an array of shape (b, n), whose entries are from 1 to 2.
SYMBOLIC = {
    "categorical": random.categorical,
    "choice": lambda key, x: random.choice(key, 5, x.shape),
    "multivariate_normal": lambda key, x: random.multivariate_normal(key, x, jnp.diag(x[0])),
    "categorical with cuts": lambda key, x: random.categorical(
        key, x, top_k=3, top_p=0.8, ties="first"
    ),
    "choice of items": lambda key, x: random.choice(key, x, x.shape[1:]),
    "choice by weight": lambda key, x: random.choice(key, x[0], x.shape, p=x[0]),
    "multivariate_normal by svd": lambda key, x: random.multivariate_normal(
        key, x, jnp.diag(x[0]), method="svd"
    ),
    "dirichlet": random.dirichlet,
    "hyperexponential": lambda key, x: random.hyperexponential(key, x, x),
    "ball": lambda key, x: random.ball(key, x.shape[1], shape=x.shape[:1]),
    "gamma": random.gamma,
    "orthogonal": lambda key, x: random.orthogonal(key, 3, x.shape),
}
#: Their algorithm is chosen, or unrolled, by the size.
STATIC = {
    "multinomial": lambda key, x: random.multinomial(key, 20, x),
    "multivariate_hypergeometric": lambda key, x: random.multivariate_hypergeometric(
        key, (9 * x).astype(int), 5
    ),
    "permutation": lambda key, x: random.permutation(key, x),
    "distinct choice": lambda key, x: random.choice(key, x, (1,), replace=False),
    "orthogonal": lambda key, x: random.orthogonal(key, x.shape[1]),
    "vonmises_fisher": lambda key, x: random.vonmises_fisher(key, x, 2.0),
    "wishart": lambda key, x: random.wishart(key, 99.0, jnp.diag(x[0])),
    "alias_table": lambda key, x: methods.alias_table(x[0]).sample(key),
    "guide_table": lambda key, x: methods.guide_table(x[0]).sample(key),
    "resample": lambda key, x: methods.resample(key, x[0]),
    "a path": lambda key, x: walks.simple(key, x.shape[1]),
}


def exported(function, key):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, n"), np.float32)
    return jax.export.export(jax.jit(function))(key, like)


@pytest.mark.parametrize("name", slow_after(3, [*SYMBOLIC]))
def test_every_axis_may_be_symbolic(name, key):
    x = np.random.default_rng(0).uniform(1, 2, (3, 19)).astype("f")
    assert_same(exported(SYMBOLIC[name], key).call(key, x), jax.jit(SYMBOLIC[name])(key, x))


@pytest.mark.parametrize("name", STATIC)
def test_a_size_that_must_be_known_says_so(name, key):
    with pytest.raises(TypeError, match="must be known, got the symbolic"):
        exported(STATIC[name], key)


def test_a_draw_in_a_pallas_kernel_says_what_to_do(key):
    from jax.experimental import pallas
    from jax.experimental.pallas import tpu
    from jax.sharding import AbstractDevice, AbstractMesh

    def kernel(key, out):
        out[...] = random.uniform(key[...], out.shape)

    specs = [pallas.BlockSpec(memory_space=tpu.VMEM)]
    call = pallas.pallas_call(kernel, jax.ShapeDtypeStruct((8, 128), "f"), in_specs=specs)
    facts = {"device_kind": "TPU v5 lite", "num_cores": 1, "platform": "tpu"}
    device = AbstractDevice(
        **{
            name: facts[name]
            for name in facts.keys() & inspect.signature(AbstractDevice).parameters
        }
    )
    mesh = jax.sharding.use_abstract_mesh(AbstractMesh((), (), abstract_device=device))
    with mesh, pytest.raises(NotImplementedError, match="Draw outside it"):
        jax.jit(call).trace(key).lower(lowering_platforms=("tpu",))


def test_multinomial_takes_the_old_shape_where_the_totals_rule_out_ours(key):
    counts = jax.eval_shape(
        lambda: random.multinomial(key, np.full(4, 10), np.ones(3), shape=(4, 3))
    )
    assert counts.shape == (4, 3)
