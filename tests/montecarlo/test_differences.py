"""`gradient` compares its answer with finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from jaxsim import montecarlo, random
from tests.montecarlo.slopes import KEY, N, heard
from tests.support import slow_after

pytestmark = pytest.mark.filterwarnings("error::jaxsim.montecarlo.GradientWarning")


@jax.custom_jvp
def square(x):
    """Its rule is wrong by a fifth, which no reading of the program shows."""
    return x * x


square.defjvps(lambda tangent, _, x: 2.4 * x * tangent)


def wrong(key, t):
    return square(t + random.normal(key))


def test_a_wrong_rule_is_doubted_and_the_value_stays():
    found, (message,) = heard(lambda: montecarlo.gradient(KEY, wrong, 2.0, N))
    assert "finite differences" in message and not found.is_reliable
    unchecked = montecarlo.gradient(KEY, wrong, 2.0, N, check=False)
    assert unchecked.is_reliable
    assert (unchecked.value, unchecked.stderr) == (found.value, found.stderr)


def test_it_works_under_jit_and_vmap_and_for_each_result():
    def both(key, t):
        return jnp.stack([wrong(key, t), jnp.sin(t) * random.exponential(key)])

    found = jax.jit(jax.vmap(lambda t: montecarlo.gradient(KEY, both, t, N)))(jnp.array([2.0, -3]))
    assert found.is_reliable.tolist() == [[False, True]] * 2


def test_it_works_with_a_tolerance():
    found, messages = heard(lambda: montecarlo.gradient(KEY, wrong, 2.0, 10**8, rtol=3e-3))
    assert messages and not found.is_reliable


def ruin(key, p):
    """Above one half, the gambler may play for ever."""

    def step(state):
        return state[0] + 1, state[1] + 2 * random.bernoulli(random.fold_in(key, state[0]), p) - 1

    return jnp.minimum(lax.while_loop(lambda state: state[1] > 0, step, (0, 1))[0], 9)


RIGHT = {
    "a loop that a step makes endless": (ruin, 0.48),
    "a step leaves the domain": (lambda key, p: random.bernoulli(key, p, 3).prod(), 0.98),
    "a step passes many waves": (lambda key, t: jnp.sin(t + 0.1 * random.normal(key)), 200.0),
    "a rare event": (lambda key, p: 1.0 * random.bernoulli(key, p, 2).all(), 0.05),
    "a large offset": (lambda key, t: 1e6 + t * random.uniform(key), 1.0),
    "a parameter of 0": (lambda key, t: jnp.exp(30 * t + random.normal(key) / 9), 0.0),
    "a jump of the mean nearby": (lambda key, t: t + (t > 1.02) + random.normal(key), 1.0),
}


@pytest.mark.parametrize("name", slow_after(3, [*RIGHT]))
def test_a_right_gradient_is_not_doubted(name):
    found = montecarlo.gradient(KEY, *RIGHT[name], N)
    assert found.is_reliable and np.isfinite(found.value)


def test_a_callback_never_sees_other_parameters():
    seen = []

    def simulate(key, t):
        io_callback(lambda x: seen.append(float(x)), None, lax.stop_gradient(t))
        return t * random.normal(key)

    montecarlo.gradient(KEY, simulate, 2.0, 512, stop_gradient="keep")
    assert set(seen) == {2.0}
