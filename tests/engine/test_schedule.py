"""Shapes that a CPU pads or flattens give the values of the plain schedule."""

import jax
import numpy as np
import pytest

from jaxsim import random
from jaxsim._backend.target import Target, targeting
from jaxsim._engine import schedule
from tests.support import apart, assert_same, slow_after

SHAPES = [("rayleigh", (5001,), (5001,)), ("geometric", (1667, 3), (3,))]
SHAPES += [
    ("bernoulli", (77, 71), (77, 1)),
    ("bernoulli", (64, 128), (64, 128)),
    ("poisson", (4099,), ()),
    ("gamma", (2050, 2), (2050, 1)),
]


@pytest.mark.parametrize(("name", "shape", "own"), slow_after(2, SHAPES))
@pytest.mark.parametrize("mapped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_flattened_shapes(key, name, shape, own, mapped, monkeypatch):
    parameter = np.random.default_rng(0).uniform(0.1, 0.9, own).astype("f")

    def draw():
        function = getattr(random, name)
        if not mapped:
            return function(key, parameter, shape)
        rows = np.broadcast_to(parameter, shape)
        return jax.vmap(function)(jax.random.split(key, shape[0]), rows)

    tuned = draw()
    monkeypatch.setattr(schedule, "_on_device", plainly(schedule._on_device))
    with apart("the plain schedule"):
        assert_same(tuned, draw())


def plainly(on_device):
    def run(*arguments):
        with targeting(Target()):
            return on_device(*arguments)

    return run


@pytest.mark.parametrize(
    ("name", "shape", "own"),
    slow_after(
        2, [("rayleigh", (7,), (7,)), ("geometric", (2, 3), ()), ("bernoulli", (4, 2), (4, 1))]
    ),
)
def test_short_rows_for_many_keys(key, name, shape, own):
    keys = jax.random.split(key, (3, 5))
    parameters = np.random.default_rng(0).uniform(0.1, 0.9, (5, *own)).astype("f")

    def draw(key, parameter):
        return getattr(random, name)(key, parameter, shape)

    mapped = jax.vmap(jax.vmap(draw), (0, None))(keys, parameters)
    assert_same(mapped[2], np.stack([*map(draw, keys[2], parameters)]))
