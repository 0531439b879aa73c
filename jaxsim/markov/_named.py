"""Birth-and-death chains, which move by at most one state a step."""

import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, as_float, is_traced, rounding_of
from .._arguments.checks import checked
from .._arguments.domains import PROBABILITY
from .._arguments.labels import aligned, labels_of
from .._arguments.shapes import as_size
from .._types import ArrayLike, Numbers
from ._chain import Chain
from ._construct import build
from ._matrix import Matrix

_MOST_STATES = 1 << 29


def birth_death(up: ArrayLike, down: ArrayLike) -> Chain:
    """Build the chain that moves from k to k + 1 with probability up[k], and down with down[k].

    Otherwise it stays. It is stored sparsely, and its probabilities may be traced.

    Args:
        up, down: one probability for each state, with up + down <= 1, and with up[-1] and down[0]
            equal to 0.

    Returns:
        A sparse `Chain`.

    >>> ruin = markov.birth_death([0, 0.5, 0.5, 0.5, 0], [0, 0.5, 0.5, 0.5, 0])
    >>> print(ruin.hitting_probabilities([4]))
    [0.   0.25 0.5  0.75 1.  ]
    """
    up, down = as_array("up", up), as_array("down", aligned("down", down, labels_of(up)))
    eps = max(rounding_of(up), rounding_of(down))
    if up.ndim != 1 or up.shape != down.shape or not 1 <= up.size <= _MOST_STATES:
        raise ValueError(
            f"up and down must be vectors of one length, from 1 to 2^29, got shapes {up.shape} "
            f"and {down.shape}. Pass one probability for each state."
        )
    traced = is_traced(up) or is_traced(down)
    xp, size = jnp if traced else np, up.size
    up, down = (as_float("up", x) if traced else np.asarray(x, float) for x in (up, down))
    # What rounding alone leaves over is not a chance to move: it would change the period.
    rounding = 2 * max(eps, rounding_of(up))
    up, down = (xp.where((x < 0) & (x >= -rounding), 0, x) for x in (up, down))
    up, down = (
        checked(
            PROBABILITY.holds,
            f"{name} must be in [0, 1], got {{}}. Pass probabilities.",
            x,
            result=x,
        )
        for name, x in (("up", up), ("down", down))
    )
    message = "up[-1] and down[0] must be 0, got {} and {}. The chain cannot leave its states."
    up = checked(lambda a, b: (a == 0) & (b == 0), message, up[-1], down[0], result=up)
    message = "up + down must be at most 1, got {}. Scale them down."
    excess = max(rounding, 1e-6)
    stay = checked(lambda x: x <= 1 + excess, message, up + down, result=1 - up - down)
    stay = xp.where((stay > rounding) | (stay < -excess), stay, 0)
    entries = xp.stack([down, stay, up], axis=1).ravel()[1:-1]
    columns = (np.arange(size, dtype=np.int32)[:, None] + np.arange(-1, 2, dtype=np.int32)).ravel()
    starts = np.clip(3 * np.arange(size + 1, dtype=np.int32) - 1, 0, entries.size)
    return build(Matrix(entries, columns[1:-1], starts), normalize=rounding > 1e-5)


def _shares(n: int) -> Numbers:
    n = as_size("n", n, 1, _MOST_STATES - 1)
    return np.arange(n + 1) / n


def ehrenfest(n: int) -> Chain:
    """Build the Ehrenfest chain, in which one of n molecules changes urns at each step.

    Its stationary distribution is Binomial(n, 1/2), and its period is 2.

    Args:
        n: the number of molecules.

    Returns:
        A sparse `Chain` on the number of molecules in the first urn, from 0 to n.

    >>> print(markov.ehrenfest(2).stationary())
    [0.25 0.5  0.25]
    """
    share = _shares(n)
    return birth_death(share[::-1], share)


def bernoulli_laplace(n: int) -> Chain:
    """Build the Bernoulli-Laplace chain, in which two urns of n balls swap one each step.

    There are n white balls and n black. The stationary distribution is C(n, k)^2 / C(2 n, n).

    Args:
        n: the number of balls in each urn.

    Returns:
        A sparse `Chain` on the number of white balls in the first urn, from 0 to n.

    >>> urns = markov.bernoulli_laplace(10)
    >>> print(urns.simulate(key, 8, start=0))
    [0 1 1 2 2 2 3 4 5]
    """
    share = _shares(n)
    return birth_death(share[::-1] ** 2, share**2)
