"""Policy gradients of gymnax's own environments, which detach their state at every step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim
from jaxsim import montecarlo
from tests.montecarlo.slopes import KEY, N, heard, survey_says
from tests.optional import optional
from tests.support import SIGMAS, slow_after

gymnax = optional("gymnax")


def pushed(key, t, observation):
    return t + observation.ravel()[:1] + 0.5 * jax.random.normal(key, (1,))


def chosen(key, t, observation):
    return jax.random.categorical(key, jnp.stack([0.0, t + observation.ravel()[0]]))


#: The policy, the number of steps, and whether scores take the place of the detached state.
ENVIRONMENTS = {
    "PointRobot-misc": (lambda *x: 0.1 * jnp.tile(pushed(*x), 2), 5, False),
    "BernoulliBandit-misc": (chosen, 5, True),
    "CartPole-v1": (chosen, 15, True),
    "MountainCarContinuous-v0": (pushed, 8, True),
    "Pendulum-v1": (pushed, 8, False),
    "UmbrellaChain-bsuite": (chosen, 11, True),
    "DeepSea-bsuite": (chosen, 8, True),
}


def episode_of(name):
    (environment, settings), (policy, length, _) = gymnax.make(name), ENVIRONMENTS[name]

    def episode(key, t):
        def step(carry, key):
            (observation, state), (acting, stepping) = carry, jax.random.split(key)
            action = policy(acting, t, observation)
            observation, state, reward, *_ = environment.step(stepping, state, action, settings)
            return (observation, state), reward + observation.ravel()[0]

        first, rest = jax.random.split(key)
        start = environment.reset(first, settings)
        return lax.scan(step, start, jax.random.split(rest, length))[1].sum()

    return episode


@pytest.mark.parametrize("name", slow_after(2, [*ENVIRONMENTS]))
def test_the_gradient_is_right_or_names_the_option_that_makes_it_so(name):
    is_quiet = ENVIRONMENTS[name][2]
    options = {"stop_gradient": "warn" if is_quiet else "ignore", "check": False}
    with jaxsim.patch():
        episode = episode_of(name)
        assert is_quiet or any('"ignore"' in x and "gymnax" in x for x in survey_says(episode))
        found, messages = heard(lambda: montecarlo.gradient(KEY, episode, 0.3, 4 * N, **options))
        right = montecarlo.mean(KEY, lambda k: (episode(k, 0.35) - episode(k, 0.25)) / 0.1, 4 * N)
    error = np.hypot(found.stderr, right.stderr)
    assert abs(found.value - right.value) <= SIGMAS * error + 0.01 * abs(right.value)
    assert not messages
