"""Warning of what a derivative leaves out, at every call that takes it.

This stands outside the compiled program, whose derivative is traced only once.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..._arguments.keys import unconsumed
from ..._backend.modes import standard_promotion
from ..._math.gradients import moving
from ..._types import Array, PyTree
from .._estimate import Estimate, map_estimates
from .estimators import Method, Request
from .messages import warn_of_jumps
from .simulation import Simulation


def watched(
    estimates: PyTree, method: Method, run: Callable[..., Array], key: Array, *operands: PyTree
) -> PyTree:
    """Return the estimates. Each derivative of them warns if run(key, *operands) has a jump."""
    if not _may_move(operands):
        return estimates
    with standard_promotion():
        simulation, arrays = Simulation.of(lambda key: run(key, *operands), key)
    return watched_derivative(estimates, simulation, Request(method), arrays)


def watched_derivative(
    estimates: PyTree, simulation: Simulation, request: Request, arrays: Sequence[Any]
) -> PyTree:
    """Do likewise for estimates that are this derivative of the mean of a simulation."""
    if not _may_move(arrays):
        return estimates
    return _watched(simulation, request, unconsumed(list(arrays)), estimates)


def _may_move(tree: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watched(simulation: Simulation, request: Request, arrays: Any, results: PyTree) -> PyTree:
    return results


@functools.partial(_watched.defjvp, symbolic_zeros=True)
@standard_promotion()
def _look_for_jumps(simulation: Simulation, request: Request, primals: Any, tangents: Any) -> Any:
    """The tangents are multiplied by a watched 1, so that their own derivatives come here too."""
    (arrays, results), (changes, moved) = primals, tangents
    derivative = request.differentiated(moving(changes))
    warn_of_jumps(simulation.surveyed(derivative))
    one = _watched(simulation, derivative, unconsumed(arrays), np.float32(1))

    def times_one(x: Any) -> Any:
        if not isinstance(x, Estimate) or isinstance(x.value, SymbolicZero):
            return x
        return dataclasses.replace(x, value=x.value * one.astype(x.value.dtype))

    return _watched(simulation, request, arrays, results), map_estimates(times_one, moved)
