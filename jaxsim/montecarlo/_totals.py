"""What the runs of `mean` or `gradient` add up to, and the estimate that follows from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.failures import fail_unless
from .._types import Array, Numbers
from ._blocks import plus
from ._diagnosis import Doubt, Peaks
from ._estimate import Estimate, as_proportion, with_doubt
from ._moments import Moments

#: A relative error bar below this shows only that no two runs differed.
_ROUNDING = 1e-6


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

    def plus(self, other: "Totals") -> "Totals":
        """Pool these with the totals of other runs."""
        moments, peaks = plus([self.moments, self.peaks], [other.moments, other.peaks])
        return dataclasses.replace(self, moments=moments, peaks=peaks)

    def estimate(self, n: int) -> Estimate:
        """Return the estimate from n runs, less any that do not fill a group."""
        value, stderr = self.moments.value, self.moments.stderr
        doubt = jnp.broadcast_to(self.peaks.doubt(n // self.group), value.shape)
        found = Estimate(value, stderr, value, 0, None, doubt, jnp.zeros(value.shape, bool))
        if not self.is_gradient:
            return self.counted(as_proportion(found, self.moments.size), n)
        is_still = (stderr <= _ROUNDING * abs(value)).all()
        found = with_doubt(found, self.is_flat & is_still, Doubt.UNSEEN)
        found = dataclasses.replace(found, value=fail_unless(self.doubt == 0, value))
        return self.counted(with_doubt(found, self.doubt > 0, self.doubt), n)

    def counted(self, estimate: Estimate, n: int) -> Estimate:
        """Return the estimate with the counts of n runs."""
        terms = n // self.group
        ess: Array = jnp.asarray(float(terms * self.group), estimate.value.dtype)
        df = terms - 1 if self.group > 1 else None
        return dataclasses.replace(estimate, n=terms * self.group, df=df, ess=ess)
