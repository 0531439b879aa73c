"""The estimates of a program that nobody chose are right or loud."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import montecarlo, random
from tests.montecarlo.random_programs import GRID, Program, verdict

HANDFUL, ALL = 6, 2000


def test_most_of_a_handful_are_right_and_none_is_wrong_in_silence():
    verdicts = [*map(verdict, range(HANDFUL))]
    names = [name for name, _ in verdicts]
    assert "silently wrong" not in names and "right" in names, verdicts
    assert names.count("loud") < HANDFUL / 2, verdicts


@pytest.mark.slow
@pytest.mark.unshared
@pytest.mark.parametrize("seed", range(HANDFUL, ALL))
def test_it_is_right_or_loud(seed):
    name, figures = verdict(seed)
    assert name != "silently wrong", figures


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 40))]
)
def test_sobol_points_and_subsets_find_its_mean_and_its_tail(seed):
    program, key = Program(seed), random.key(seed)
    (f,), (weights,) = program.enumerated([program.at])

    def simulate(key):
        return program.simulate(key, jnp.float32(program.at))

    try:
        mean = montecarlo.mean(key, simulate, 1 << 15, method="sobol")
    except ValueError:
        assert "with one key twice" in program.text
        return
    slack = 2e-3 if program.law else 2e-5  # The grid is coarse at a jump.
    assert abs(mean.value - f @ weights) <= 10 * mean.stderr + slack, program.text
    order = np.argsort(-f)
    level = f[order][np.searchsorted(weights[order].cumsum(), 0.01)] - 1e-3
    least, most = (weights @ (f > level + x) for x in (1e-4, -1e-4))
    tail = montecarlo.probability(key, simulate, level, 1 << 16)
    error = 6 * tail.stderr + (4 / GRID if program.law else 1e-6)
    assert least - error <= tail.value <= most + error, program.text
