"""What the pattern of a chain's positive entries decides: classes, period and reachability."""

import math
from typing import Any, NamedTuple

import numpy as np

Indices = np.ndarray[Any, Any]


class Classes(NamedTuple):
    """The communicating classes, each an array of states, in the order of their first states.

    >>> markov.chain([[0.5, 0.5], [0.0, 1.0]]).classes()
    Classes(recurrent=[array([1])], transient=[array([0])])
    """

    recurrent: list[Indices]
    transient: list[Indices]


def classes(matrix: Any) -> Classes:
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(matrix, connection="strong")
    source, target = (labels[x] for x in matrix.nonzero())
    leaks = np.zeros(count, bool)
    leaks[source[source != target]] = True
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    members.sort(key=lambda states: states[0])
    return Classes(*([s for s in members if leaks[labels[s[0]]] == kind] for kind in (False, True)))


def _distances(matrix: Any, sources: Indices) -> Indices:
    from scipy.sparse import csgraph

    return csgraph.dijkstra(matrix, indices=sources, unweighted=True, min_only=True)


def period(matrix: Any) -> int:
    """In a class, the gcd of how far each edge departs from a step of breadth-first search."""
    recurrent = classes(matrix).recurrent
    level = _distances(matrix, np.array([states[0] for states in recurrent]))
    source, target = (x[np.isfinite(level[matrix.nonzero()[0]])] for x in matrix.nonzero())
    divisors = np.zeros(matrix.shape[0], int)
    np.gcd.at(divisors, source, (level[source] + 1 - level[target]).astype(int))
    return math.lcm(*(int(np.gcd.reduce(divisors[states])) for states in recurrent))


def can_reach(matrix: Any, targets: Indices, avoiding: Indices | None = None) -> Indices:
    """Which states have a path to a target that passes through no avoided state; all are masks."""
    if not targets.any():
        return targets
    if avoiding is not None:
        matrix = (matrix * ~avoiding[:, None]).tocsr()
        matrix.eliminate_zeros()
    return np.isfinite(_distances(matrix.T.tocsr(), np.flatnonzero(targets)))
