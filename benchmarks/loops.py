"""Every sampler that jax.random has, in the body of a loop.

A job's name is the sampler, the loop, and its parameters: "changing" at each step, or "fixed". With
"keys" at the end, the size counts chains under `vmap` that each draw one element a step. With
a shape at the end, it counts chains that each draw a matrix a step, and sum it or scan its rows.
"""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsim

from . import sweep
from .timing import Job, Program

#: The elements that one step draws, and the chains that draw one each.
SIZES, KEYS = (1, 4, 16, 128, 512, 4096, 16384), (8, 64, 512)
MATRICES, KEYS_OF_MATRICES = ((2, 2), (3, 5), (32, 2), (2, 32), (50, 3), (64, 16)), (8, 64, 1024)


def noise(count):
    return np.random.default_rng(1).standard_normal(count, np.float32)


def categorical(count):
    return lambda r, key, shape, _, x: r.categorical(key, x[..., None] * noise(count), shape=shape)


def weighted(count):
    p = np.exp(noise(count)) / np.exp(noise(count)).sum()

    def draw(r, key, shape, _, x):
        own = (p + x.mean() / count) / (1 + x.mean()) if isinstance(x, jax.Array) else p
        return r.choice(key, count, shape, p=own)

    return draw


def one_sided(r, key, shape, _, x):
    return r.truncated_normal(key, 15 * (x - 1), np.inf, shape)


#: name: draw(module, key, shape, dtype, *parameters), and the parameters.
DRAWS = {
    **{name: law[:2] for name, law in sweep.LAWS.items()},
    "poisson_small": (sweep.untyped("poisson"), [0.25]),
    **{f"categorical_{n}": (categorical(n), [1.0]) for n in (24, 100)},
    **{f"choice_{n}": (weighted(n), [1.0]) for n in (10, 1000, 20_000)},
}


def with_a_tally(step, start, n):
    """A scan that also fills a histogram, whose scatter changes how XLA compiles the loop."""

    def body(carry, _):
        state = step(carry[0])
        return (state, carry[1].at[(8 * state[1].ravel()[:2]).astype(int)].add(1)), None

    (key, phase), tally = lax.scan(body, (start, jnp.zeros(8)), length=n)[0]
    return key, phase + tally[0]


LOOPS = {
    "tally": with_a_tally,
    "scan": lambda step, start, n: lax.scan(lambda x, _: (step(x), None), start, length=n)[0],
    "fori_loop": lambda step, start, n: lax.fori_loop(0, n, lambda _, x: step(x), start),
    "while_loop": lambda step, start, n: lax.while_loop(
        lambda x: x[0] < n, lambda x: (x[0] + 1, step(x[1])), (0, start)
    )[1],
}


#: How a chain makes one number of the matrix that it has drawn.
USES = {
    "sum": lambda x: abs(x).sum(),
    "rows": lambda x: lax.scan(lambda y, row: (y / 2 + row[0] * row[-1], None), x[0, 0], x)[0],
}


def job(name, draw, values, loop, parameters, is_mapped, matrix=(), use=None):
    def build(r, size, dtype, **options):
        shape = () if is_mapped or size == 1 else (size,)

        def step(carry):
            (key, now), phase = r.split(carry[0]), carry[1]
            factor = 0.9 + phase / 5 if parameters == "changing" else np.ones((), dtype)
            x = draw(
                r,
                now,
                shape + matrix,
                dtype,
                *(np.asarray(y * factor) if parameters == "fixed" else y * factor for y in values),
            )
            x = x.reshape(*shape, *matrix, -1)[..., 0].astype(dtype)
            x = USES[use](x) if matrix else x
            return key, (phase + 0.37 + 1e-3 * x) % 1

        def run(key):
            steps = max(8, min(2000, (1 << 18) // (size * math.prod(matrix))))
            return LOOPS[loop](step, (key, jnp.zeros(shape, dtype)), steps)[1]

        key = jax.random.key(0)
        if is_mapped:
            return Program(jax.vmap(run), jax.random.split(key, size), **options)
        return Program(run, key, **options)

    contenders = {
        "jaxsim": partial(build, jaxsim.random),
        "jax.random": partial(build, jax.random),
        "jaxsim, patched": partial(build, jax.random, context=jaxsim.patch),
    }
    label = f"{name} {loop} {parameters}" + " keys" * is_mapped
    sizes = KEYS if is_mapped else SIZES
    if matrix:
        label, sizes = f"{name} {loop} {use} of {matrix[0]} x {matrix[1]}", KEYS_OF_MATRICES
    return Job(label, contenders, {"jax.random": 0.95}, 0, True, sizes)


JOBS = [
    job(name, draw, values, *way)
    for name, (draw, values) in DRAWS.items()
    for way in itertools.product(LOOPS, ["fixed", "changing"][: 1 + bool(values)], [False, True])
]
JOBS += [
    job(name, *sweep.LAWS[name][:2], "scan", "changing", True, matrix, use)
    for name in ("normal", "uniform", "exponential", "bernoulli", "randint", "gamma", "poisson")
    for matrix in MATRICES
    for use in USES
]
# The bounds above are central. These are not, which is the case that loses.
JOBS += [
    job("truncated_tail", one_sided, [1.0], "scan", "changing", is_mapped)
    for is_mapped in (False, True)
]
