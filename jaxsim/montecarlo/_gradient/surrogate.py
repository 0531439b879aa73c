"""One run of a simulation, with a derivative that is unbiased.

Notation is that of docs/gradients.md. A run gives f, and has the log probability L and the linear
term C. With box = exp(L - stop_gradient(L)), every derivative of box (f - b - C) + b is an unbiased
estimate of that derivative of E f, for any baseline b.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.failures import fail_unless
from ..._engine.interpret import Plain
from ..._engine.tracking import tracked
from ..._types import Array, Numbers
from .._normals.coordinates import Point, run_at
from .estimators import Request
from .pilots import Tuning, tuning_of
from .relaxation import Relaxed, Relaxer
from .rewrite import rewritten
from .scores import Scorer, Sums
from .simulation import Simulation, failing
from .survey import Survey


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """A simulation, with what it takes to find one derivative of its mean."""

    simulation: Simulation
    survey: Survey
    #: The simulation as `rewrite` gives it, and what the pilots have found, if either is needed.
    program: Any = None
    tuning: Tuning | None = None

    @staticmethod
    def of(
        simulation: Simulation, request: Request, arrays: Sequence[Array], key: Array, n: int
    ) -> "Surrogate":
        """Survey the simulation, rewrite it, and run the pilots for an estimate from n runs."""
        survey, estimator = simulation.surveyed(request), request.method.estimator
        if not any(x.moves or x.has_edges for x in survey.sites.values()):
            return Surrogate(simulation, survey)
        found = Surrogate(simulation, survey, rewritten(simulation.closed, survey.sites))
        tuning = tuning_of(found, arrays, key, n) if estimator.scores else None
        return dataclasses.replace(found, tuning=tuning)

    @property
    def doubt(self) -> Numbers:
        """Why the scores cannot give the derivative, or 0."""
        return self.tuning.doubt if self.tuning else np.int8(0)

    def scored(
        self, arrays: Any, point: Point | Array, coefficients: Any, is_pilot: bool
    ) -> tuple[Array, Sums]:
        """Return f, and what the draws add up to."""

        def run(key: Array) -> tuple[Array, Sums]:
            scorer = Scorer(self.survey, coefficients, self.simulation.like, is_pilot)
            (result,) = scorer.run(self.program, [*map(Plain, (*arrays, key))])
            return result.value, scorer.state

        (values, sums), (failed, _) = tracked(lambda: run_at(point, run))
        return fail_unless(~failed, values), sums

    def relaxed(self, arrays: Any, key: Array, nudges: Any = None, is_long: bool = False) -> Array:
        """Return f, with each discrete draw differentiated as its mean."""
        arguments = [*map(Relaxed, (*arrays, key))]
        return Relaxer(nudges, is_long).run(self.program, arguments)[0].value

    def terms(self, arrays: Sequence[Array], point: Point | Array) -> tuple[Array, Array, Array]:
        """Return f with the derivatives of its surrogate, f as it is, and its box."""
        one = jnp.ones((), self.simulation.like.dtype)
        if not self.survey.has_scores:
            f = self.simulation.run(arrays, point)
            return f, f, one
        if not (tuning := self.tuning):
            f = failing(lambda: run_at(point, functools.partial(self.relaxed, arrays)))
            return f, f, one
        f, sums = self.scored(arrays, point, tuning.coefficients, is_pilot=False)
        rise, linear = jnp.expm1(sums.log_mass), sums.linear
        rest = jnp.where(jnp.isinf(f), 0, f - tuning.baseline - linear)
        return f + rise * rest - (linear - lax.stop_gradient(linear)), f, 1 + rise
