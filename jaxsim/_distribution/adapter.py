"""A user's subclass of `Distribution`, seen as a law."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._backend.modes import varying_like
from .._types import Array, Numbers, Shape, Sharding
from . import quantiles
from .law import Law, ScalarLaw

TAILS = ("cdf", "sf", "logcdf", "logsf")
#: A CDF may fall short of 0 or 1 by this much, which is taken for rounding.
_SHORTFALL = 1e-5


def defines(distribution: Any, *names: str) -> bool:
    """Whether a user has written any of these members, and has not left it to its default."""
    classes = [x for x in type(distribution).__mro__ if x.__module__.split(".")[0] != "jaxsim"]
    return any(name in vars(x) for x in (distribution, *classes) for name in names)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Adapter(ScalarLaw):
    """It asks the subclass's public methods, whose defaults come back to `ScalarLaw`'s."""

    _user: Any
    _is_opaque = _has_closures = True

    @property
    def is_discrete(self) -> bool:
        return self._user.is_discrete

    @property
    def _public(self) -> Any:
        return self._user

    @functools.cached_property
    def _shapes(self) -> tuple[Shape, Shape]:
        """The batch shape and the event shape, from the shapes of what the methods return."""
        user, number = self._user, jax.ShapeDtypeStruct((), as_dtype(None))
        if defines(user, "ppf", *TAILS) or not defines(user, "sample"):
            return jax.eval_shape(user.ppf if defines(user, "ppf") else user.cdf, number).shape, ()
        whole = self._one_draw.shape
        if defines(user, "event_shape"):
            rank = len(whole) - len(user.event_shape)
        elif defines(user, "pdf", "logpdf", "pmf", "logpmf", "log_prob"):
            rank = jax.eval_shape(user.log_prob, self._one_draw).ndim
        else:
            rank = len(whole)
        return whole[:rank], whole[rank:]

    @functools.cached_property
    def _one_draw(self) -> Any:
        return jax.eval_shape(lambda: self._user.sample(jax.random.key(0), ()))

    @property
    def _batch_shape(self) -> Shape:
        return self._shapes[0]

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._shapes[1]

    @property
    def _dtype(self) -> np.dtype:
        return self._one_draw.dtype if defines(self._user, "sample") else as_dtype(None)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        if defines(self._user, "sample"):
            return self._user.sample(key, shape)
        return super()._draw(key, shape, sharding)

    def _log_density(self, x: Numbers) -> Array:
        return self._user.logpmf(x) if self.is_discrete else self._user.logpdf(x)

    def _bounds(self) -> tuple[Array, Array]:
        low, high = self._user.support()
        return jnp.asarray(low), jnp.asarray(high)

    def _moments(self) -> tuple[Array, Array]:
        return self._user.mean(), self._user.var()

    def _entropy(self) -> Array:
        return self._user.entropy()

    def _covariance(self) -> Array:
        return self._user.cov()

    def _log_tails(self, x: Numbers) -> tuple[Array, Array]:
        is_end, point = jnp.isinf(x), jnp.where(jnp.isinf(x), 1, x)
        below, above = self._user.logcdf(point), self._user.logsf(point)
        return (
            jnp.where(is_end, jnp.where(x > 0, 0, -np.inf), below),
            jnp.where(is_end, jnp.where(x > 0, -np.inf, 0), above),
        )

    def _quantile(self, below: Array, above: Array) -> Array:
        if not defines(self._user, "ppf", "isf"):
            return self.searched(below, above)
        is_low = below <= above
        lower, upper = jnp.where(is_low, below, 0.5), jnp.where(is_low, 0.5, above)
        return jnp.where(is_low, self._user.ppf(lower), self._user.isf(upper))

    def _extremes(self, side: int, like: Array) -> tuple[Array, Array]:
        """Return a point on one side at which that log tail is least, and its value there.

        Further out, a formula may overflow and turn back.
        """
        first, last = (jnp.broadcast_to(x, like.shape).astype(like.dtype) for x in self._bounds())

        def probe(best: tuple[Array, Array], x: Array) -> tuple[Any, None]:
            x = jnp.clip(x, first - self.is_discrete, last)
            log = self._log_tails(x)[side].astype(like.dtype)
            return (jnp.where(log < best[1], x, best[0]), jnp.fmin(log, best[1])), None

        sizes: Any = np.logspace(0, np.finfo(like.dtype).maxexp - 1, 22, base=2, dtype=like.dtype)
        start = varying_like((like, jnp.full_like(like, np.inf)), self)
        return lax.scan(probe, start, sizes if side else -sizes)[0]

    def searched(self, below: Array, above: Array, is_strict: bool = False) -> Array:
        """Bisect the user's tails, within the range in which they are sound.

        A level that they never reach gives NaN. If it lies within rounding of what they reach, a
        draw takes the last point that they resolve, but with `is_strict` it too gives NaN.
        """
        fixed = lax.stop_gradient(self)
        like = jnp.zeros(self._batch_shape, below.dtype)
        (first, least_below), (last, least_above) = lax.stop_gradient(
            [fixed._extremes(side, like) for side in (0, 1)]
        )

        def tails(x: Array) -> tuple[Array, Array]:
            lower, upper = fixed._log_tails(x)
            is_before, is_past = (x < first) | (lower < least_below), x > last
            is_before |= (lower == least_below) & (lower < upper)
            is_past |= (upper <= least_above) & (upper < lower)
            return (
                jnp.where(is_past, 0, jnp.where(is_before, -np.inf, lower)),
                jnp.where(is_past, -np.inf, jnp.where(is_before, 0, upper)),
            )

        ends = [jnp.broadcast_to(end, like.shape) for end in fixed._bounds()]
        x = quantiles.search(tails, ends, self.is_discrete, *lax.stop_gradient((below, above)))
        level, is_upper = lax.stop_gradient(jnp.minimum(below, above)), above < below
        floor = jnp.exp(jnp.where(is_upper, least_above, least_below))
        is_good = (level >= floor) | (level == 0) | (floor < _SHORTFALL)
        if is_strict and not self.is_discrete:
            # Where the tail is only rounding, x is right just if the density ends there abruptly.
            miss = jnp.where(is_upper, *fixed._log_tails(x)[::-1]) - jnp.log(level)
            doubt = np.finfo(level.dtype).eps / jnp.exp(fixed._log_density(x))
            is_sharp = (doubt < 0.01 * abs(x)) | (jnp.exp(fixed._log_density(x)) == 0) & (
                floor == 0
            )
            is_good &= (level > _SHORTFALL) | (level == 0) | (abs(miss) < 0.5) | is_sharp
        return fail_unless(is_good, quantiles.with_derivatives(self, x, (below, above)))


def as_law(distribution: Any) -> Any:
    """Return the law behind a distribution."""
    return distribution if isinstance(distribution, Law) else Adapter(distribution)
