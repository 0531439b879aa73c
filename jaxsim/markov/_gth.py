"""Dense elimination without subtraction (Grassmann, Taksar and Heyman, 1985).

States are removed from the last to the second, and the flow through each is rerouted. The pivot
is the sum of a row's other entries, not 1 less its diagonal, so nothing cancels however nearly
decomposable the chain. Every state must be able to reach state 0.

It is written once, for NumPy and for JAX, where it is differentiable.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.failures import fail_unless
from .._backend.modes import namespace, standard_promotion, varying_like
from .._math.gradients import with_derivative_of
from .._types import Array, Floats, Numbers

#: On the host, this many states are removed between two matrix products.
_BLOCK = 32
#: Elimination in logarithms has no matrix products, so the host takes it only up to this size.
_MOST_IN_LOGS = 512


class _Arithmetic(NamedTuple):
    zero: float
    plus: Callable[[Numbers, Numbers], Numbers]
    times: Callable[[Numbers, Numbers], Numbers]
    over: Callable[[Numbers, Numbers], Numbers]
    #: The sum of a vector, kept above zero.
    pivot: Callable[[Numbers], Numbers]


def _log_sum(x: Numbers) -> Numbers:
    xp = namespace(x)
    top = xp.maximum(x.max(), -1e30)
    return top + xp.log(xp.maximum(xp.exp(x - top).sum(), 1))


_PLAIN = _Arithmetic(
    0,
    operator.add,
    operator.mul,
    operator.truediv,
    lambda x: namespace(x).maximum(x.sum(), np.finfo(x.dtype).tiny),
)
_LOGS = _Arithmetic(
    -np.inf, lambda a, b: namespace(a).logaddexp(a, b), operator.add, operator.sub, _log_sum
)


class _Removed(NamedTuple):
    """For each of the states 1, 2, ..., as it went: from and to the states before it."""

    into: Numbers
    shares: Numbers
    pivot: Numbers


def _scan(step: Callable[..., Any], carry: Any, inputs: Any, *, reverse: bool = False) -> Any:
    """`lax.scan`, or the same loop on the host."""
    if namespace(*jax.tree.leaves((carry, inputs))) is jnp:
        return lax.scan(step, varying_like(carry, inputs), inputs, reverse=reverse)
    order, outputs = -1 if reverse else 1, []
    for items in [*zip(*inputs, strict=True)][::order]:
        carry, output = step(carry, items)
        outputs.append(output)
    return carry, outputs and jax.tree.map(lambda *x: np.stack(x), *outputs[::order])


def _remove_from(start: int, a: Numbers, by: _Arithmetic) -> _Removed:
    """Remove the states from `start` on, keeping only their rows and columns up to date."""
    xp, states = namespace(a), np.arange(len(a))

    def remove(panels: tuple[Numbers, Numbers], state: tuple[Numbers]) -> tuple[Any, _Removed]:
        (k,) = state
        out, into = (xp.where(states < k, panel[k - start], by.zero) for panel in panels)
        pivot = by.pivot(out)
        shares = by.over(out, pivot)
        rerouted = by.times(into[start:, None], shares), by.times(shares[start:, None], into)
        return tuple(map(by.plus, panels, rerouted)), _Removed(into, shares, pivot)

    return _scan(remove, (a[start:], a[:, start:].T), (states[start:],), reverse=True)[1]


def _eliminate(a: Numbers, by: _Arithmetic = _PLAIN) -> _Removed:
    xp, size, blocks = namespace(a), len(a), []
    while len(a) > 1:
        start = max(len(a) - _BLOCK, 1) if xp is np and by is _PLAIN else 1
        into, shares, pivot = _remove_from(start, a, by)
        blocks.append([*(xp.pad(x, [(0, 0), (0, size - len(a))]) for x in (into, shares)), pivot])
        a = a[:start, :start] + (into[:, :start].T @ shares[:, :start] if start > 1 else 0)
    return _Removed(*map(xp.concatenate, zip(*blocks[::-1], strict=True)))


def _constant(x: Numbers) -> Numbers:
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def _restore(ratios: Numbers, logs: Numbers) -> tuple[Numbers, Numbers]:
    """The law in which state k weighs the sum over i of ratios exp(logs) times state i's weight.

    Between two wells a weight leaves the range of a float, so each is digits exp(scale).
    """
    xp, states = namespace(ratios), np.arange(ratios.shape[1])

    def restore(law: tuple[Numbers, Numbers], row: tuple[Numbers, ...]) -> tuple[Any, None]:
        digits, scale = law
        k, ratio, log = row
        terms, scales = digits * ratio, scale + log
        top = xp.ceil((xp.log(_constant(terms)) + scales).max())
        top = xp.where(top > -np.inf, top, 0)
        # A term of 0 still has a derivative, which must not overflow.
        new = (
            terms * xp.exp(xp.where(terms > 0, scales - top, xp.minimum(scales - top, 40)))
        ).sum()
        return (xp.where(states == k, new, digits), xp.where(states == k, top, scale)), None

    first = xp.zeros_like(ratios[0])
    return _scan(restore, (first + (states == 0), first), (states[1:], ratios, logs))[0]


def _normalised(digits: Numbers, scale: Numbers) -> Numbers:
    weights = digits * namespace(digits).exp(scale - scale.max())
    return weights / weights.sum()


@standard_promotion()
@np.errstate(all="ignore")
def stationary(rates: Numbers) -> Numbers:
    xp, tiny = namespace(rates), np.finfo(rates.dtype).tiny
    if len(rates) == 1:
        return xp.ones_like(rates[0])
    into, shares, pivot = _eliminate(rates)
    law = _normalised(*_restore(into / pivot[:, None], xp.zeros_like(into)))

    def in_logs() -> Numbers:
        into, _, pivot = _eliminate(xp.log(_constant(rates)), _LOGS)
        logs = into - pivot[:, None]
        return _normalised(*_restore((logs > -np.inf).astype(logs.dtype), xp.maximum(logs, -1e30)))

    least_into, least_share = (xp.where(x > 0, x, 1).min(axis=1) for x in (into, shares))
    underflows = (least_into * least_share < tiny).any()
    if xp is np:
        return in_logs() if underflows and len(rates) <= _MOST_IN_LOGS else law
    # The logarithms have no derivative, so there is one only if the underflow did no harm.
    right = lax.cond(underflows, in_logs, lambda: _constant(law))
    agrees = (abs(right - law) <= 1e-3 * right + 1e-30).all()
    return with_derivative_of(fail_unless(agrees, law), jnp.where(agrees, _constant(law), right))


def accumulated(rates: Floats, reward: Floats) -> Floats:
    """The expected reward from each state until state 0 is reached."""
    total = np.append(0, reward[1:])
    rows = [*enumerate(zip(*_eliminate(rates), strict=True), 1)] if len(rates) > 1 else []
    for k, (into, _, pivot) in rows[::-1]:
        total[k] /= pivot
        total[1:k] += np.where(into[1:k] > 0, into[1:k] * total[k], 0)
    for k, (_, shares, _) in rows:
        total[k] += shares @ np.where(shares > 0, total, 0)
    return total


@jax.jit
def traced_stationary(matrix: Array) -> tuple[Array, Array]:
    """The stationary law of any chain, and whether it is the only one."""
    size = len(matrix)
    reach = (matrix > 0) | jnp.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    # There is one recurrent class just if all states reach some state. Swap that one to 0.
    common = reach.all(axis=0)
    order = jnp.arange(size).at[0].set(common.argmax()).at[common.argmax()].set(0)
    return stationary(matrix[order][:, order])[order], common.any()
