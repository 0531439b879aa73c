"""A squeeze accepts only what the full test accepts. Samples could not show a slight excess."""

from unittest import mock

import jax
import numpy as np
import pytest

from jaxsim._algorithms import bell, marsaglia_tsang
from jaxsim._algorithms.marsaglia_tsang import Candidate
from jaxsim._bits import variate
from jaxsim._bits.stream import new_stream
from jaxsim._engine.retry import accept
from tests.algorithms.test_bell import LAWS

RNG, COUNT = np.random.default_rng(0), 1 << 20


def near_the_edge():
    """Normals out to their limit, and levels at every distance from 1."""
    return RNG.uniform(-9.2, 9.2, COUNT) * RNG.random(COUNT), 1 - 10 ** RNG.uniform(-9, 0, COUNT)


@pytest.mark.parametrize("size", [1, 2])
def test_gamma(size, x64):
    @jax.jit
    def tests(u, *pairs):
        candidates = [Candidate.of(*pair) for pair in pairs]
        return marsaglia_tsang._surely_kept(u, *candidates), marsaglia_tsang._kept(u, *candidates)

    pairs = [(10 ** RNG.uniform(0, 5, COUNT) - 1 / 3, near_the_edge()[0]) for _ in range(size)]
    surely, kept = tests(near_the_edge()[1], *pairs)
    assert surely.mean() > 0.05 and not (surely & ~kept).any()


def test_the_uniform_of_a_pair_is_below_its_bound(precision):
    stream = new_stream(
        (np.uint32(1), np.uint32(2)), [], (COUNT,), size=COUNT, dtype=precision, consecutive=True
    )
    _, u, bound = jax.jit(variate.normals_and_uniform)(stream)
    assert (u <= bound).all() and (u >= bound - 1 / 256).all()


@LAWS
def test_counts(law, x64):
    shape, *_ = law(10 * 10 ** (3 * RNG.random(COUNT) ** 2), RNG)

    @jax.jit
    def trials(shape, z, u):
        with mock.patch.object(variate, "normal_and_uniform", lambda _: (z, u)):
            full = accept(u < shape.acceptance(z), shape.candidate(z)[0])
            return bell.bell_trial(None, shape, True), bell.bell_trial(None, shape, False), full

    squeezed, both, full = map(np.asarray, trials(shape, *near_the_edge()))
    settled = ~np.isnan(squeezed)
    assert settled.mean() > 0.05 and (squeezed == full)[settled].all()
    np.testing.assert_array_equal(both, full)
