"""The schedules chosen for accelerators, run here, give the values of the CPU's."""

import jax
import numpy as np
import pytest
from jax import lax

from jaxsim import markov, methods, random
from tests.support import assert_same

RNG = np.random.default_rng(0)
MATRIX, CROWDED = RNG.dirichlet(np.ones(7), 7), RNG.random(1000) ** 8


def exact(key):
    return [
        random.permutation(key, 5000),
        methods.guide_table(CROWDED).sample(key, 100_000),
        markov.chain(MATRIX).simulate(key, 37, 6, start=0),
    ]


def others(key):
    return [
        markov.chain(MATRIX).simulate(key, 37, 5, start=0, thin=6),
        markov.ehrenfest(70_000).simulate(key, 13, 2, start=9, thin=3),
        random.normal(key, 1024),
        random.gamma(key, 1.2, 2**20 + 600)[::100],
        jax.grad(lambda a: random.gamma(key, a).sum())(np.linspace(0.1, 9, 50, dtype="f")),
    ]


@pytest.mark.parametrize("draw", [exact, pytest.param(others, marks=pytest.mark.slow)])
def test_same_values_on_an_accelerator(key, draw, monkeypatch):
    expected = draw(key)
    monkeypatch.setattr(lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    jax.clear_caches()
    try:
        assert_same(draw(key), expected)
    finally:
        jax.clear_caches()
