"""What the runs of `mean` or `gradient` add up to, and the estimate that follows from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.failures import fail_unless
from .._types import Array, Numbers
from ._blocks import plus
from ._diagnosis import Doubt, Peaks
from ._estimate import Estimate, as_proportion, with_doubt
from ._moments import Moments, pooled

#: A relative error bar below this shows only that no two runs differed.
_ROUNDING = 1e-6
#: A step of the result adds about this share of its size to the standard deviation of the sum over
#: a scramble, since the point beside it falls on either side.
_SHARE_OF_STEP = 6**-0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Totals:
    """The pooled terms of some runs."""

    moments: Moments
    peaks: Peaks
    #: What the pilots of a gradient have found, as `Tuning` has it.
    doubt: Numbers = 0
    is_flat: Numbers = np.False_
    #: How many runs make one term.
    group: int = dataclasses.field(default=1, metadata={"static": True})
    is_gradient: bool = dataclasses.field(default=False, metadata={"static": True})
    #: For Sobol points, how many scrambles the moments have along a first axis.
    scrambles: int = dataclasses.field(default=0, metadata={"static": True})
    #: For Sobol points, the largest gap between the sorted values of some terms.
    gaps: Peaks | None = None

    @property
    def of_terms(self) -> Moments:
        """The moments of all terms together."""
        return pooled(self.moments) if self.scrambles else self.moments

    def plus(self, other: "Totals") -> "Totals":
        """Pool these with the totals of other runs."""
        moments, peaks = plus([self.moments, self.peaks], [other.moments, other.peaks])
        gaps = self.gaps and plus([self.gaps], [other.gaps])[0]
        return dataclasses.replace(self, moments=moments, peaks=peaks, gaps=gaps)

    def estimate(self, n: int) -> Estimate:
        """Return the estimate from n runs, less any that do not fill a group."""
        terms = self.of_terms
        value, stderr = terms.value, terms.stderr
        doubt = jnp.broadcast_to(self.peaks.doubt(n // self.group), value.shape)
        found = Estimate(value, stderr, value, 0, None, doubt, jnp.zeros(value.shape, bool))
        if self.is_gradient:
            is_still = (stderr <= _ROUNDING * abs(value)).all()
            found = with_doubt(found, self.is_flat & is_still, Doubt.UNSEEN)
        else:
            found = as_proportion(found, terms.size)
        if self.scrambles:
            found = dataclasses.replace(found, stderr=self._error_of_scrambles())
        if self.is_gradient or self.scrambles:
            found = dataclasses.replace(found, value=fail_unless(self.doubt == 0, value))
            found = with_doubt(found, self.doubt > 0, self.doubt)
        return self.counted(found, n)

    def _error_of_scrambles(self) -> Array:
        """A few scrambles may agree by chance, if one step or one far point makes their error.

        So it is at least what the largest gap between the terms would give. If they agree exactly,
        that step may be too rare to be among those terms, and the largest peak stands in for it.
        """
        assert self.gaps
        means, points = pooled(self.moments.as_one_term()), self.moments.size[0]
        peak = jnp.where(means.stderr == 0, self.peaks.logs.max(axis=0), -np.inf)
        step = jnp.exp(jnp.maximum(self.gaps.logs[0], peak))
        least = _SHARE_OF_STEP * step / points / self.scrambles**0.5
        least = jnp.maximum(least, jnp.finfo(least.dtype).eps * abs(means.value))
        return jnp.maximum(means.stderr, lax.stop_gradient(least))

    def counted(self, estimate: Estimate, n: int) -> Estimate:
        """Return the estimate with the counts of n runs."""
        terms = n // self.group
        ess: Array = jnp.asarray(float(terms * self.group), estimate.value.dtype)
        df = (self.scrambles or terms) - 1 if self.scrambles or self.group > 1 else None
        return dataclasses.replace(estimate, n=terms * self.group, df=df, ess=ess)
