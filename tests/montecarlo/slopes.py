"""What the tests of gradients share."""

import functools
import warnings

import jax
import jax.numpy as jnp

from jaxsim import montecarlo
from jaxsim.montecarlo._gradient.edits import opened_for
from jaxsim.montecarlo._gradient.estimators import Method, Request
from jaxsim.montecarlo._gradient.messages import warn_of_jumps
from jaxsim.montecarlo._gradient.simulation import Simulation
from jaxsim.montecarlo._results import results_of
from tests.support import SIGMAS

KEY, N = jax.random.key(0), 1 << 15


def assert_slope(simulate, at, right, n=16 * N, **options):
    """The runs cost little beside compiling, so there are enough to show an error of 5%."""
    found = montecarlo.gradient(KEY, simulate, at, n, **options)
    assert abs(found.value - right) <= SIGMAS * found.stderr + 1e-3 * abs(right), found
    assert SIGMAS * found.stderr <= 0.05 * abs(right), found
    return found


def heard(call):
    """Return what a call returns, and the messages of its GradientWarnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(x.message) for x in caught if x.category is montecarlo.GradientWarning]


def survey_says(simulate, at=0.4, order=1, stop_gradient="warn"):
    """Return the warnings of a derivative of this order. Nothing is compiled."""
    method = Method.of("auto", stop_gradient)

    def call(simulate, t, key):
        return results_of(simulate, key, t)

    opened = opened_for(method, simulate, jnp.asarray(at), KEY, call=call, is_differentiated=True)
    request = Request(method, frozenset([len(opened.args)]), order)
    survey = Simulation(opened.func.closed).surveyed(request)
    return heard(functools.partial(warn_of_jumps, survey))[1]
