"""Stationary laws and hitting problems of sparse chains, without subtraction.

This is the elimination of `_gth`, done for a whole set of non-adjacent states at a time, and in
logarithms, because a long chain's probabilities span far more than a float's range. It goes on
while the graph stays sparse. What is left is eliminated densely, or iterated if it is too large.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from . import _gth

_MOST_DENSE_CORE = 4096
_MOST_NEW_EDGES = 20_000_000


class _Edges(NamedTuple):
    source: Floats
    target: Floats
    log_rate: Floats

    def where(self, mask: Floats) -> "_Edges":
        return _Edges(*(x[mask] for x in self))


class _Round(NamedTuple):
    """States removed together: the flows into them, the shares out, and their total outflow."""

    states: Floats
    into: _Edges
    out: _Edges
    log_pivot: Floats


def _log_sums(index: Floats, logs: Floats, size: int) -> Floats:
    top = np.full(size, -1e300)
    np.maximum.at(top, index, logs)
    return top + np.log(np.bincount(index, np.exp(logs - top[index]), size))


def _merged(edges: _Edges, size: int) -> _Edges:
    """Without loops, with parallel edges added, and sorted by source."""
    edges = edges.where(edges.source != edges.target)
    pairs, index = np.unique(edges.source * size + edges.target, return_inverse=True)
    return _Edges(pairs // size, pairs % size, _log_sums(index, edges.log_rate, pairs.size))


def _reduce(matrix: Any) -> tuple[list[_Round], Floats, Any, Floats]:
    """The rounds; the states left, 0 among them; their jump matrix; its rows' log scales."""
    from scipy import sparse

    size, entries = matrix.shape[0], matrix.tocoo()
    source, target = (x.astype(int) for x in entries.coords)
    edges = _merged(_Edges(source, target, np.log(entries.data)), size)
    states, rounds, tie_break = np.arange(size), [], np.random.default_rng(0)
    while (count := states.size) > 1 and edges.source.size <= max(8 * count, count**2 / 16):
        fan_out, fan_in = (np.bincount(x, minlength=count) for x in edges[:2])
        cost = fan_in * fan_out + tie_break.random(count)
        cost[0] = np.inf
        gone = cost <= 2 * np.median(cost[1:])
        gone[np.where(cost[edges.source] > cost[edges.target], edges.source, edges.target)] = False
        if cost[gone].sum() > _MOST_NEW_EDGES or gone.sum() < count / 100:
            break
        into, out = edges.where(gone[edges.target]), edges.where(gone[edges.source])
        pivot = _log_sums(out.source, out.log_rate, count)
        out = out._replace(log_rate=out.log_rate - pivot[out.source])
        named = (_Edges(states[e.source], states[e.target], e.log_rate) for e in (into, out))
        rounds.append(_Round(states[gone], *named, pivot[gone]))  # type: ignore[call-arg, arg-type]

        # Join each edge into a removed state with each edge out of it.
        ways = fan_out[into.target]
        i = np.repeat(np.arange(ways.size), ways)
        j = np.arange(i.size) + (np.searchsorted(out.source, into.target) - ways.cumsum() + ways)[i]
        through = _Edges(into.source[i], out.target[j], into.log_rate[i] + out.log_rate[j])
        kept = edges.where(~gone[edges.source] & ~gone[edges.target])
        source, target, log_rate = map(np.concatenate, zip(kept, through, strict=True))
        renumber, states = np.cumsum(~gone) - 1, states[~gone]
        edges = _merged(_Edges(renumber[source], renumber[target], log_rate), states.size)
    scale = np.nan_to_num(_log_sums(edges.source, edges.log_rate, count), neginf=0)
    shares = np.exp(edges.log_rate - scale[edges.source])
    return rounds, states, sparse.csr_array((shares, edges[:2]), shape=(count, count)), scale


def _too_hard(what: str) -> ValueError:
    return ValueError(
        f"The {what} of this sparse chain cannot be computed: it is too interconnected to "
        "eliminate and mixes too slowly to iterate. Estimate with Chain.simulate."
    )


def _iterated_stationary(jumps: Any) -> Floats:
    """Two random laws, run by the lazy chain until they agree in every state."""
    laws = np.random.default_rng(0).random((jumps.shape[0], 2))
    transposed = jumps.T.tocsr()
    laws /= laws.sum(axis=0)
    for _ in range(min(int(2e10 / jumps.nnz), 20_000)):
        laws = 0.2 * laws + 0.8 * (transposed @ laws)
        if np.allclose(laws[:, 0], laws[:, 1], rtol=1e-12, atol=0):
            return laws[:, 0]
    raise _too_hard("stationary law")


def _iterated_reward(jumps: Any, reward: Floats) -> Floats:
    from scipy import sparse
    from scipy.sparse import linalg

    system = sparse.eye_array(jumps.shape[0] - 1) - jumps[1:, 1:]
    total, failed = linalg.gmres(system, reward[1:], rtol=1e-9, restart=50, maxiter=40)
    if failed:
        raise _too_hard("hitting law")
    return np.append(0, np.maximum(total, 0))


def _flow(edges: _Edges, logs: Floats, forward: bool) -> tuple[Floats, Floats]:
    """The states at one end of the edges, and the log sum of rate times value at the other."""
    here, there = (edges.target, edges.source) if forward else (edges.source, edges.target)
    states, index = np.unique(here, return_inverse=True)
    return states, _log_sums(index, edges.log_rate + logs[there], states.size)


@np.errstate(all="ignore")
def stationary(matrix: Any) -> Floats:
    """The stationary law of an irreducible chain."""
    rounds, core, jumps, scale = _reduce(matrix)
    small = core.size <= _MOST_DENSE_CORE
    logs = np.full(matrix.shape[0], -np.inf)
    logs[core] = np.log(_gth.stationary(jumps.toarray()) if small else _iterated_stationary(jumps))
    logs[core] -= scale
    for step in reversed(rounds):
        logs -= logs.max()  # The bulk of the law stays near 0, where logarithms are precise.
        logs[step.states] = _flow(step.into, logs, forward=True)[1] - step.log_pivot
    law = np.exp(logs - logs.max())
    return law / law.sum()


@np.errstate(all="ignore")
def accumulated(matrix: Any, free: Floats, reward: Floats) -> Floats:
    """From each free state, the expected sum of `reward` until the chain leaves those states."""
    from scipy import sparse

    rows = matrix[free]
    exits = sparse.csr_array(rows[:, ~free].sum(axis=1)[:, None])
    sink = sparse.csr_array((1, rows.shape[0] + 1))
    rounds, core, jumps, scale = _reduce(
        sparse.vstack([sink, sparse.hstack([exits, rows[:, free]])])
    )
    logs = np.log(np.append(0, reward[free]))
    for step in rounds:
        logs[step.states] -= step.log_pivot
        states, gained = _flow(step.into, logs, forward=False)
        logs[states] = np.logaddexp(logs[states], gained)
    own = np.exp(logs[core] - scale)
    small = core.size <= _MOST_DENSE_CORE
    logs[core] = np.log(
        _gth.accumulated(jumps.toarray(), own) if small else _iterated_reward(jumps, own)
    )
    for step in reversed(rounds):
        logs[step.states] = np.logaddexp(logs[step.states], _flow(step.out, logs, forward=False)[1])
    return np.exp(logs[1:])
