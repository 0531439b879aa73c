"""The ways to differentiate a mean, and the request that names one."""

import dataclasses
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

from ..._arguments.options import as_option

EstimatorName: TypeAlias = Literal["auto", "pathwise", "score", "straight_through"]
StopGradient: TypeAlias = Literal["warn", "keep", "ignore"]


@dataclasses.dataclass(frozen=True)
class Estimator:
    """What is done with each kind of draw."""

    #: Whether it promises the true derivative. It must then warn of whatever it leaves out.
    is_unbiased: bool = False
    #: Whether a discrete draw is weighed by the ratio of its probabilities.
    scores: bool = False
    #: Whether a discrete draw is differentiated as its mean.
    relaxes: bool = False
    #: Whether a continuous draw of `stats` is weighed by the ratio even if it meets no jump.
    holds_all: bool = False

    @property
    def follows_counts(self) -> bool:
        return self.scores or self.relaxes


ESTIMATORS = {
    "auto": Estimator(is_unbiased=True, scores=True),
    "score": Estimator(is_unbiased=True, scores=True, holds_all=True),
    "pathwise": Estimator(),
    "straight_through": Estimator(relaxes=True),
}


class Method(NamedTuple):
    """The caller's choices."""

    estimator: Estimator = ESTIMATORS["auto"]
    stop_gradient: StopGradient = "warn"

    @staticmethod
    def of(estimator: EstimatorName, stop_gradient: StopGradient) -> "Method":
        as_option("estimator", estimator, EstimatorName)
        as_option("stop_gradient", stop_gradient, StopGradient)
        return Method(ESTIMATORS[estimator], stop_gradient)


#: That of `integrate`, whose points are no draws. It follows their paths, and warns of any jump.
OF_INTEGRALS = Method(Estimator(is_unbiased=True), "keep")


class Request(NamedTuple):
    """A derivative that is asked of a simulation."""

    method: Method
    #: The numbers of the arrays that it is taken in, at any of its orders.
    moving: frozenset[int] = frozenset()
    order: int = 0

    def differentiated(self, moving: Iterable[int]) -> "Request":
        """Return the request for the derivative of this one in some arrays."""
        return Request(self.method, self.moving.union(moving), self.order + 1)
