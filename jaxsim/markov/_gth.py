"""Dense elimination without subtraction (Grassmann, Taksar and Heyman, 1985).

States are removed from the last to the second, and the flow through each is rerouted. The pivot
is the sum of a row's other entries, not 1 less its diagonal, so nothing cancels however nearly
decomposable the chain. Every state must be able to reach state 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.types import Array

Floats = np.ndarray[Any, Any]
_BLOCK = 64


def eliminate(rates: Floats) -> tuple[Floats, Floats]:
    """The flows into each state when it went, above the diagonal; the shares out; the pivots."""
    a, pivots = rates.copy(), np.ones(len(rates))
    for end in range(len(a), 1, -_BLOCK):
        start = max(end - _BLOCK, 1)
        for k in range(end - 1, start - 1, -1):
            a[k, :k] += a[k, k + 1 : end] @ a[k + 1 : end, :k]
            a[:k, k] += a[:k, k + 1 : end] @ a[k + 1 : end, k]
            pivots[k] = max(a[k, :k].sum(), 1e-300)
            a[k, :k] /= pivots[k]
        a[:start, :start] += a[:start, start:end] @ a[start:end, :start]
    return a, pivots


def stationary(rates: Floats) -> Floats:
    a, pivots = eliminate(rates)
    law = np.ones(len(a))
    for k in range(1, len(a)):
        inflow = law[:k] @ a[:k, k]
        law[:k] *= pivots[k] / (inflow + pivots[k])  # Kept normalised, so it cannot overflow.
        law[k] = inflow / (inflow + pivots[k])
    return law


def accumulated(rates: Floats, reward: Floats) -> Floats:
    """The expected reward from each state until state 0 is reached."""
    a, pivots = eliminate(rates)
    total = reward.copy()
    for k in range(len(a) - 1, 0, -1):
        total[k] /= pivots[k]
        total[:k] += np.where(a[:k, k] > 0, a[:k, k] * total[k], 0)
    total[0] = 0
    for k in range(1, len(a)):
        total[k] += a[k, :k] @ np.where(a[k, :k] > 0, total[:k], 0)
    return total


@jax.jit
def traced_stationary(matrix: Array) -> tuple[Array, Array]:
    """The same in JAX, differentiably: the stationary law, and whether it is the only one."""
    size = len(matrix)
    states = jnp.arange(size)
    reach = (matrix > 0) | jnp.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    # There is one recurrent class just if all states reach some state. Swap that one to 0.
    common = reach.all(axis=0)
    order = states.at[0].set(common.argmax()).at[common.argmax()].set(0)

    def remove(a: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        out, into = jnp.where(states < k, a[k], 0), jnp.where(states < k, a[:, k], 0)
        pivot = jnp.maximum(out.sum(), np.finfo(a.dtype).tiny)
        return a + jnp.outer(into, out / pivot), (into, pivot)

    def restore(law: Array, removed: tuple[Array, ...]) -> tuple[Array, None]:
        k, into, pivot = removed
        inflow = (law * into).sum()
        return jnp.where(states == k, inflow, law * pivot) / (inflow + pivot), None

    _, removed = lax.scan(remove, matrix[order][:, order], states[1:], reverse=True)
    law, _ = lax.scan(restore, jnp.zeros_like(matrix[0]).at[0].set(1), (states[1:], *removed))
    return law[order], common.any()
