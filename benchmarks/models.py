"""Sampling as models do it, against jax.random: small calls, odd shapes and compile times."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsim import random

from .timing import Job

MODULES = {"jaxsim": random, "jax.random": jax.random}


def call(name, aim, function, *makers, wrap=jax.jit):
    """function(module, key, *arguments), through JAX's ordinary dispatch."""

    def build(module, _size, dtype):
        rng, wrapped = np.random.default_rng(1), wrap(lambda *given: function(module, *given))
        arguments = jax.tree.map(lambda x: jnp.asarray(x, dtype), [make(rng) for make in makers])
        key = jax.random.key(1)
        return lambda: wrapped(key, *arguments)

    contenders = {label: partial(build, module) for label, module in MODULES.items()}
    return Job(name, contenders, {"jax.random": aim}, 0)


def eagerly(function):
    return function


def compiling(function):
    def compile_afresh(*arguments):
        jax.clear_caches()
        jax.jit(function).lower(*arguments).compile()

    return compile_afresh


def logits(*shape):
    return lambda rng: 3 * rng.normal(size=shape)


def weights(count):
    return lambda rng: rng.dirichlet(np.ones(count))


def bounds(rng):
    return rng.uniform(-3, 2, 1 << 18)


def eight(rng):
    return rng.uniform(1, 3, 8)


def act(r, key, x):
    return r.categorical(key, x)


def act_each(r, key, x):
    return jax.vmap(r.categorical)(jax.random.split(key, len(x)), x)


def roll_out(r, key, x):
    return lax.scan(
        lambda s, key: (s, r.categorical(key, x + s)), x[0, 0], jax.random.split(key, 256)
    )[1]


def resample(r, key, p):
    return r.choice(key, p.size, p.shape, p=p)


def truncate(r, key, low):
    return r.truncated_normal(key, low, low + 2.5)


def invert(r, key, low):
    options = {"method": "inversion"} if r is random else {}
    return r.truncated_normal(key, low, low + 2.5, **options)


def train(r, key, parameters, rate):
    kept = r.bernoulli(key, 1 - rate, (64,))
    return [x - 0.1 * x * kept for x in parameters]


def beside_a_second_device(name, parameter):
    """Plain jit against a mesh of one device. It needs JAX_NUM_CPU_DEVICES=2, or two GPUs."""

    def build(told, size, _dtype):
        if jax.device_count() < 2:
            raise NotImplementedError
        draw, key = (
            jax.jit(lambda key, x: getattr(random, name)(key, x, (size,))),
            jax.random.key(1),
        )
        alone = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("alone",))

        def on_the_mesh():
            with jax.set_mesh(alone):
                return draw(key, parameter)

        return on_the_mesh if told else lambda: draw(key, parameter)

    contenders = {"jaxsim": partial(build, False), "one device": partial(build, True)}
    return Job(f"{name} beside a second device", contenders, {"one device": 0.8}, 21)


JOBS = [
    call("policy, 65,536 x 6", 3, act, logits(65536, 6)),
    call("policy, 4,096 x 18", 3, act, logits(4096, 18)),
    call("policy under vmap, 4,096 x 6", 1.5, act_each, logits(4096, 6)),
    call("policy in scan, 64 x 6", 1.5, roll_out, logits(64, 6)),
    call("tokens, 32 x 50,257", 3, act, logits(32, 50257)),
    call("resampling 1,000", 1, resample, weights(1000)),
    call("resampling 65,536", 1.5, resample, weights(65536)),
    call(
        "256 of 100,000 by weight",
        1.5,
        lambda r, k, p: r.choice(k, p.size, (256,), False, p),
        weights(100_000),
    ),
    call("truncated normal, own bounds", 1, truncate, bounds),
    call("truncated normal by inversion", 1, invert, bounds),
    call("initialiser, 1,024 x 1,024", 2, lambda r, k: r.truncated_normal(k, -2, 2, (1024, 1024))),
    call(
        "dropout, 128 x 4,096",
        4,
        lambda r, k, x: x * r.bernoulli(k, 0.9, x.shape),
        logits(128, 4096),
    ),
    call("geometric, odd length", 2, lambda r, k: r.geometric(k, 0.1, (1_000_001,))),
    call("randint, odd length", 4, lambda r, k: r.randint(k, (1_000_001,), 0, 1000)),
    call("jit, 8 Bernoulli draws", 0.9, lambda r, k, a: r.bernoulli(k, 1 / a), eight),
    call("jit, 8 uniforms", 0.9, lambda r, k, a: r.uniform(k, (8,), maxval=a), eight),
    call("jit, one action", 0.9, act, logits(6)),
    call("train step of 200 arrays", 0.9, train, lambda _: [np.ones(64)] * 200, lambda _: 0.1),
    call("eager normal", 0.95, lambda r, k: r.normal(k, (8,)), wrap=eagerly),
    call("eager uniform", 0.95, lambda r, k: r.uniform(k, (8,), minval=-1.0), wrap=eagerly),
    call("eager randint", 0.95, lambda r, k: r.randint(k, (8,), 0, 10), wrap=eagerly),
    call("eager categorical", 0.95, act, logits(8, 6), wrap=eagerly),
    beside_a_second_device("gamma", 2.5),
    beside_a_second_device("poisson", 100.0),
    call("compiling a policy", 0.7, act, logits(4096, 18), wrap=compiling),
    call("compiling resampling", 0.7, resample, weights(1000), wrap=compiling),
    call("compiling a truncated normal", 0.5, truncate, bounds, wrap=compiling),
]
