"""Estimating a chain from observed paths."""

import numbers
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, is_traced
from .._arguments.checks import checked
from .._arguments.domains import NONNEGATIVE
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.shapes import as_axis, as_size
from .._backend.modes import namespace
from .._types import ArrayLike, Numbers
from ._chain import Chain, read_states
from ._construct import build, read_matrix
from ._matrix import MOST_DENSE
from ._stepping import is_state

_SEQUENCES = "If each entry of paths is one sequence, pass time_axis=1."


class _Steps(NamedTuple):
    """Every observed step, as two arrays of one shape."""

    before: Numbers
    after: Numbers


def _sequences(paths: Any, time_axis: int | None) -> list[Any]:
    """Time-first arrays, masked where nothing was observed."""
    paths = list(paths) if isinstance(paths, str) else paths
    is_nested = isinstance(paths, list | tuple) and len(paths) and all(map(np.ndim, paths))
    if is_nested and len(set(map(len, paths))) > 1:
        if time_axis == 0:
            raise ValueError(f"paths has times of different sizes. {_SEQUENCES}")
        return [_masked(path) for path in paths if len(path)]
    array = _masked(paths)
    if is_nested and time_axis is None and array.ndim == 2 and len(array) < array.shape[1]:
        warnings.warn(
            f"markov.fit reads paths as {array.shape[1]} sequences of {len(array)} times, since "
            f"time comes first. {_SEQUENCES} If not, pass time_axis=0.",
            stacklevel=3,
        )
    axis = as_axis(time_axis or 0, max(array.ndim, 1))
    if not array.ndim or array.shape[axis] < 2:
        raise ValueError(
            f"paths must have 2 or more times, got shape {array.shape}. Put time first. "
            + _SEQUENCES
        )
    return [array.swapaxes(0, axis)]


def _masked(path: Any) -> Any:
    if any(map(is_traced, jax.tree.leaves(path))):
        return as_array("paths", path)
    if hasattr(path, "isna"):
        return np.ma.array(np.asarray(path), mask=np.asarray(path.isna()))
    path = np.ma.array(path)
    return (
        np.ma.masked_where(np.equal(path.data, np.array(None)), path)
        if path.dtype == object
        else path
    )


def _numbered(sequences: list[Any]) -> tuple[list[Any], list[Hashable] | None]:
    """The sequences with indices in place of any labels, and those labels, in sorted order."""
    if any(map(is_traced, sequences)) or all(x.dtype.kind not in "OUS" for x in sequences):
        return sequences, None
    seen = {label for x in sequences for label in x.compressed().tolist()}
    if all(isinstance(label, numbers.Real) for label in seen):
        return [np.ma.array(x.filled(0).astype(float), mask=x.mask) for x in sequences], None
    labels = sorted(seen, key=str)
    find = np.vectorize({label: i for i, label in enumerate(labels)}.get, [int])
    return [np.ma.array(find(x.filled(labels[0])), mask=x.mask) for x in sequences], labels


def _steps(path: Any, size: int) -> _Steps:
    states = read_states("paths", path if is_traced(path) else path.filled(0), size)
    if is_traced(states):
        return _Steps(states[:-1].ravel(), states[1:].ravel())
    hidden = np.ma.getmaskarray(path)
    observed = ~(hidden[:-1] | hidden[1:])
    return _Steps(states[:-1][observed].astype(int), states[1:][observed].astype(int))


def fit(
    paths: ArrayLike | Sequence[Hashable] | Sequence[Sequence[Hashable]],
    n_states: int | None = None,
    *,
    pseudocount: float = 0.0,
    time_axis: int | None = None,
) -> Chain:
    """Fit a chain by maximum likelihood: matrix[i, j] is the share of steps from i to j.

    **Time comes first**, as `Chain.simulate` returns it: `paths[t]` holds the states at time t. For
    a list of sequences, pass `time_axis=1`. Sequences of unequal length are recognised without it.

    Args:
        paths: indices of states; or labels such as strings, which become the chain's `labels` in
            sorted order. Steps to or from a masked or missing observation are not counted.
        n_states: by default, as many as the paths show. Above 2,048, concrete paths give a sparse
            chain.
        pseudocount: added to the count of every pair, which makes the chain dense. Without it, a
            state that the paths never leave has no estimate, and is an error.
        time_axis: the axis along which time runs; by default, the first. If you leave it out and
            pass a list with fewer rows than columns, which may well be a list of sequences, you get
            a warning.

    Returns:
        A `Chain`.

    >>> markov.fit([0, 0, 1, 0, 0, 0], 2).matrix.tolist()
    [[0.75, 0.25], [1.0, 0.0]]
    >>> weather = markov.fit([["dry", "wet", "dry"], ["dry", "dry", "wet"]], time_axis=1)
    >>> weather.labels, weather.matrix[1].tolist()
    (('dry', 'wet'), [1.0, 0.0])
    """
    from scipy import sparse

    sequences, labels = _numbered(_sequences(paths, time_axis))
    if n_states is None and any(map(is_traced, sequences)):
        raise TypeError("fit cannot count the states of traced paths. Pass n_states.")
    if n_states is None:
        n_states = (
            int(max(np.nan_to_num(x.filled(0), posinf=0).max(initial=0) for x in sequences)) + 1
        )
    size = as_size("n_states", n_states, 1, 2**31 - 1)
    if labels and len(labels) != size:
        raise ValueError(f"n_states is {size}, but paths has the labels {labels}. Leave it out.")
    extra = NONNEGATIVE.read("fit", "pseudocount", pseudocount, as_dtype(None))
    parts = [_steps(path, size) for path in sequences]
    xp = namespace(*(part.before for part in parts))
    steps = _Steps(*(xp.concatenate(side) for side in zip(*parts, strict=True)))
    if xp is jnp:
        pairs = tuple(side.astype(np.int32) for side in steps)
        counts = jnp.zeros((size, size), np.uint32).at[pairs].add(1).astype(extra.dtype) + extra
        counts = fail_unless(is_state(jnp.stack(steps), size).all(), counts)
    else:
        counts = sparse.csr_array((np.ones(steps.before.size), tuple(steps)), shape=(size, size))
        if size <= MOST_DENSE or is_traced(extra) or extra:
            counts = counts.toarray() + extra
    names = (
        np.array(labels, object)
        if labels and not is_traced(counts)
        else np.arange(size, dtype=np.int32)
    )
    message = "State {} is never left in paths, so it has no estimate. Pass a positive pseudocount."
    message += f" {_SEQUENCES}" if sequences[0].ndim > 1 and time_axis is None else ""
    counts = checked(lambda _, seen: seen > 0, message, names, counts.sum(axis=1), result=counts)
    return build(read_matrix(counts), None, True, labels)
