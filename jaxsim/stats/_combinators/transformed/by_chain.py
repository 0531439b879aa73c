"""A transform by a chain of elementary steps, whose inverses are known."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._arguments.arrays import is_traced
from ...._arguments.domains import FINITE
from ...._backend.modes import standard_promotion
from ...._distribution import calls
from ...._distribution.adapter import as_law
from ...._distribution.base import no_mode
from ...._distribution.law import Law
from ...._distribution.parts import STATIC, registered
from ...._types import Array, Numbers
from ..._core import vectors
from ..independent import Independent, independent
from .base import Course, Transformed
from .steps import RULES

_AFFINE = ("plus", "minus", "from", "neg", "times", "over")


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ByChain(Transformed):
    """A transform by elementary steps, whose constants are its parameters."""

    _constants: tuple[Numbers | None, ...]
    #: The name of each step, with its constant if that is a whole power.
    _steps: tuple[tuple[str, int | None], ...] = dataclasses.field(metadata=STATIC)

    def _own_axes(self) -> Sequence[int]:
        count = sum(x is not None for x in self._constants)
        return [0] + [len(self._event_shape)] * count if count else [0]

    def _links(self) -> list[tuple[Any, Any]]:
        pairs = zip(self._steps, self._constants, strict=True)
        return [(RULES[name], c if whole is None else whole) for (name, whole), c in pairs]

    def _named(self) -> dict[str, Any]:
        pairs = zip(self._steps, self._links(), strict=True)
        return {"law": self._law._public, "steps": [(name, c) for (name, _), (_, c) in pairs]}

    def __reduce__(self) -> tuple[Any, ...]:
        """The function is stored as its steps, so a lambda is no obstacle."""
        from ..transform import transform  # It imports this module.

        return transform, (self._law._public, self._named()["steps"])

    def _forward(self, x: Array) -> tuple[Array, Numbers]:
        log_slope: Numbers = 0.0
        for rule, c in self._links():
            x, log_slope = rule.forward(x, c), log_slope + rule.log_slope(x, c)
        return x, log_slope

    def _inverse(self, y: Array, course: Course) -> Array:
        for (rule, c), side in reversed([*zip(self._links(), course.sides, strict=True)]):
            y = rule.inverse(y, c, side)
        return y

    def _is_valid(self) -> Numbers:
        if any(rule.is_monotone for rule, _ in self._links()):
            return self._course().is_valid
        valid: Numbers = True
        for rule, c in self._links():
            valid &= c is None or FINITE.holds(c) & (abs(rule.direction(c, 1)) > 0)
        return valid

    def _validity_if_concrete(self) -> Numbers:
        """Steps that are monotone everywhere need only their constants, and not the parent."""
        if any(rule.is_monotone for rule, _ in self._links()):
            return super()._validity_if_concrete()
        constants = calls.concrete(self._constants)
        known = constants and dataclasses.replace(self, _constants=constants)
        with calls.now():
            return known._is_valid() if known else True

    def _course(self) -> Course:
        low, high = (x.astype(self._dtype) for x in self._law._bounds())
        sides, is_rising, valid = [], np.True_, low <= high
        for rule, c in self._links():
            sides.append(jnp.where(high <= 0, -1, 1))
            direction = rule.direction(c, sides[-1])
            valid &= (abs(direction) > 0) & (c is None or FINITE.holds(c))
            valid &= rule.is_monotone is None or rule.is_monotone(low, high, c)
            ends = [_at_end(rule, x, c, zero) for x, zero in ((low, 0.0), (high, -0.0))]
            low, high = (jnp.where(direction > 0, *pair) for pair in (ends, ends[::-1]))
            is_rising = is_rising == (direction > 0)
        return Course(sides, is_rising, valid, low, high)

    def _is_same_function(self, other: Transformed) -> bool:
        if not (isinstance(other, ByChain) and other._steps == self._steps):
            return False
        return all(map(vectors.is_known_equal, self._constants, other._constants))

    def mode(self) -> Array:
        if self.is_discrete or all(name in _AFFINE for name, _ in self._steps):
            with standard_promotion(), calls.host_arrays_allowed():
                x = self._law._public.mode().astype(self._dtype)
                return self._checked(self._forward(x)[0], self._is_valid())
        raise no_mode(
            "A transform that is not affine", "Its median is the function of its parent's"
        )


def _at_end(rule: Any, x: Array, c: Any, zero: float) -> Array:
    """A zero gets the sign of the side that it bounds. An infinite end has no derivative."""
    plain = lax.stop_gradient(rule.forward(jnp.where(x == 0, zero, x), c))
    is_still = jnp.isinf(x) | jnp.isinf(plain) | ((x == 0) & (plain == 0))
    return jnp.where(is_still, plain, rule.forward(jnp.where(is_still, 0.5, x), c))


def _as_constant(c: Any) -> Numbers | None:
    """A whole power is static, and so is no constant."""
    if c is None or type(c) is int:
        return None
    return c if isinstance(c, jax.Array) or np.ndim(c) else float(c)


def are_like_chains(p: Law, q: Law) -> bool:
    """Whether only their traced constants can tell if two laws are transforms by one function."""
    if not (isinstance(p, ByChain) and isinstance(q, ByChain) and p._steps == q._steps):
        return False
    return any(map(is_traced, jax.tree.leaves((p._constants, q._constants))))


def have_equal_constants(p: ByChain, q: ByChain) -> Array:
    """Return where in their batch two like chains are one function."""
    pairs = zip(*(jax.tree.leaves(x._constants) for x in (p, q)), strict=True)
    is_equal, rank = (
        functools.reduce(operator.and_, (jnp.equal(*x) for x in pairs)),
        len(p._event_shape),
    )
    is_equal = lax.broadcast_to_rank(is_equal, max(is_equal.ndim, rank))
    return is_equal.all(axis=tuple(range(-rank, 0)))


def shared_chain(law: Law) -> tuple[Law, list[tuple[str, Any]]] | None:
    """If one function serves a whole batch of transforms, return their parents and its links.

    It must be monotone everywhere, since the parents' supports may differ.
    """
    outer: Any = law._named() if isinstance(law, Independent) else {"law": law, "ndim": 0}
    if not isinstance(outer["law"], ByChain):
        return None
    parent, links = outer["law"]._named().values()
    if any(RULES[name].is_monotone or np.ndim(c) > len(law._event_shape) for name, c in links):
        return None
    return as_law(independent(parent, outer["ndim"])), links


def by_links(parent: Law, links: Sequence[tuple[str, Any]]) -> ByChain:
    steps = tuple((name, c if type(c) is int else None) for name, c in links)
    constants = tuple(_as_constant(c) for _, c in links)
    return ByChain(parent, constants, steps)
