"""What an estimator returns."""

import dataclasses
import statistics

import jax
from scipy.special import stdtrit

from .._types import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A Monte Carlo estimate, with the shape of what was averaged.

    >>> estimate = montecarlo.expectation(key, jnp.square, random.normal, 100_000)
    >>> low, high = estimate.interval(0.999)
    >>> bool(low < 1 < high)
    True
    """

    value: Array
    #: The estimated standard deviation of `value`.
    stderr: Array
    #: The effective sample size: (sum w)^2 / sum w^2 for importance weights w, else n.
    ess: Array
    #: The number of evaluations.
    n: int = dataclasses.field(metadata={"static": True})
    #: The degrees of freedom of `stderr`, if it comes from a few independent designs.
    df: int | None = dataclasses.field(default=None, metadata={"static": True})

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the confidence interval, from the normal distribution or Student's with `df`.

        Args:
            level: the confidence level, between 0 and 1.

        Returns:
            The lower and the upper end, each in the shape of `value`.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, got {level}. Pass 0.95 for 95%.")
        tail = (1 - level) / 2
        lower = statistics.NormalDist().inv_cdf(tail) if self.df is None else stdtrit(self.df, tail)
        margin = -float(lower) * self.stderr
        return self.value - margin, self.value + margin
