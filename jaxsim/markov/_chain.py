"""A finite Markov chain: its simulation and its analysis."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .._algorithms import scores
from .._algorithms.alias import alias_columns
from .._algorithms.weights import label, noting_counts, read_weights
from .._arguments.arrays import as_array, as_float, clamp_rounding_negatives, is_traced, on_host
from .._arguments.checks import checked, require
from .._arguments.domains import NONNEGATIVE
from .._arguments.failures import fail_unless
from .._arguments.labels import aligned
from .._arguments.shapes import as_size, widened
from .._backend.modes import namespace, standard_promotion
from .._bits.transforms import U64
from .._engine import marks
from .._engine.devices import take
from .._engine.paths import as_steps
from .._stored import Stored
from .._types import Array, ArrayLike, Numbers, Shape, ShapeLike, Sharding, SparseMatrix
from . import _graph, _gth, _powers, _reduction, _stepping
from ._matrix import Matrix, for_jax
from ._stepping import Transitions, is_state

_MOST_LAW_ENTRIES = 1 << 28
#: A step by inversion reads a whole row, so a chain with more states has no inverse.
_MOST_INVERTED = 64


def sums_to_one(total: Numbers) -> Numbers:
    return abs(total - 1) <= 1e-5


def read_states(name: str, states: Numbers, size: int) -> Numbers:
    states = as_array(name, states)
    states = states.astype(np.int32) if states.dtype.itemsize < 4 else states
    message = f"{name} must hold states, from 0 to {size - 1}, got {{}}. Pass indices, not values."
    return checked(lambda x: is_state(x, size), message, states, result=states)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chain(Stored):
    """A Markov chain on the states 0, 1, ..., n_states - 1. Build one with `chain`.

    In an argument, a number is the index of a state and a string is one of the `labels`. `values`
    only changes what `simulate` returns. A path is differentiable in the matrix only inside an
    estimate of `montecarlo`.

    A concrete chain is analysed on the host in float64, inside `jit` too. `log_prob`, `n_step`,
    `distribution` and `stationary` also take a traced matrix, and are differentiable in it.

    >>> weather = markov.chain([[0.9, 0.1], [0.5, 0.5]])
    >>> weather.simulate(key, 10, (3,), start=0).shape
    (11, 3)
    >>> [round(p, 3) for p in weather.stationary().tolist()]
    [0.833, 0.167]
    """

    _matrix: Matrix
    _transitions: Transitions
    #: What `simulate` returns for each state, or None.
    values: Array | None
    #: The name of each state, if the chain was built from a frame or fitted to labels.
    labels: tuple[Hashable, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    _RECORDS: ClassVar = {
        "_matrix": Matrix,
        "_transitions": lambda columns, *rest: Transitions(U64(*columns), *rest),
    }

    def __repr__(self) -> str:
        labels = "" if self.labels is None else f", labels={self.labels}"
        return f"jaxsim.markov.Chain(n_states={self.n_states}{labels})"

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self._matrix.size

    @property
    def matrix(self) -> Array | SparseMatrix:
        """The transition matrix: an array, or a SciPy array if sparse with over 2,048 states."""
        matrix = self._matrix.dense("matrix")
        return matrix if self._matrix.is_large else for_jax(matrix)

    def _states(self, name: str, states: Any) -> Numbers:
        """Indices, from indices or from labels that are not numbers."""
        if self.labels and not any(map(is_traced, jax.tree.leaves(states))):
            given = np.asarray(states)
            index = {label: i for i, label in enumerate(self.labels)}
            if given.dtype.kind in "OU" and any(isinstance(x, str) for x in given.flat):
                if unknown := sorted(set(given.ravel().tolist()) - index.keys(), key=str):
                    raise ValueError(
                        f"{name} must hold states, got {unknown[0]!r}. Pass one of {self.labels}."
                    )
                states = np.vectorize(index.get, [int])(given)
        return read_states(name, states, self.n_states)

    def _probability_vector(self, initial: Numbers) -> Numbers:
        """A checked law on the states; NaN if it is traced and bad."""
        law = clamp_rounding_negatives(
            as_array("initial", aligned("initial", initial, self.labels))
        )
        law = as_float("initial", law) if is_traced(law) else np.asarray(law, float)
        if law.shape != (self.n_states,):
            raise ValueError(
                f"initial must be a law on the {self.n_states} states, got shape {law.shape}. "
                "Pass one probability for each state."
            )
        message = "initial must be non-negative, got {}. Pass probabilities."
        valid = require(NONNEGATIVE.holds, message, law).all()
        valid &= require(
            sums_to_one, "initial must sum to 1, got {}. Divide it by its sum.", law.sum()
        )
        return namespace(law).where(valid, law, np.nan)

    def simulate(
        self,
        key: Array,
        steps: int,
        shape: ShapeLike = (),
        *,
        start: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        thin: int = 1,
        indices: bool = False,
        out_sharding: Sharding = None,
    ) -> Array:
        """Draw paths, with constant work for each step.

        A transition of probability zero never happens; the others are resolved to 2^-59.

        Args:
            key: a PRNG key.
            steps: below 2^31 - 1. A longer run begins with the shorter one.
            shape: the shape of the batch of paths.
            start: the first states, which broadcast against `shape`.
            initial: a distribution to draw the first states from. With neither, they are uniform.
            thin: keep every thin-th state. The others are never stored.
            indices: return indices even if the chain has `values`.
            out_sharding: where the draws live, on several devices.

        Returns:
            Indices, or the chain's `values`, of shape `(steps // thin + 1, *shape)`. Time comes
            first.
        """
        if start is not None and initial is not None:
            raise ValueError("simulate got both start and initial. Pass one of them.")
        points, thin = as_steps(steps, thin)
        first = self._states("start", 0 if start is None else start)
        law = None if initial is None else self._probability_vector(initial)
        values = None if indices else self.values
        shape = widened(shape, start=first.shape)
        draw = functools.partial(self._paths, key, first, start is not None, shape, out_sharding)
        if not (marks.wanted() and (self._matrix.is_traced or is_traced(law))):
            return draw(law, values, points, thin)
        opened, every = marks.opening(key), draw(law, None, (points - 1) * thin + 1, 1)
        with standard_promotion():
            kept = marks.marked(every, self._score(jnp.maximum(every, 0), law), opened)[::thin]
            return kept if values is None else label(jnp.maximum(kept, 0), kept >= 0, values)

    def _score(self, path: Array, initial: Numbers) -> marks.Score:
        matrix = self._matrix
        log_totals = take(jnp.log(for_jax(matrix.row_sums())), path[:-1])
        log_mass = (matrix.log_at(path[:-1], path[1:]) - log_totals).sum()
        edges = marks.at_zero(for_jax(matrix.entries)).ravel()
        if not is_traced(initial):
            return marks.Score(log_mass, edges=edges)
        start = scores.of_weights(path[0], initial)
        return marks.Score(log_mass + start.log_mass.sum(), edges=jnp.append(edges, start.edges))

    def _paths(
        self,
        key: Array,
        first: Numbers,
        is_given: bool,
        shape: Shape,
        out_sharding: Sharding,
        initial: Numbers,
        values: Array | None,
        points: int,
        thin: int,
    ) -> Array:
        table = None
        if initial is not None:
            fixed = jax.lax.stop_gradient(initial) if is_traced(initial) else initial
            table = alias_columns(read_weights("initial", fixed))
        paths = _stepping.simulate(
            key,
            first.astype(np.int32) if isinstance(first, np.ndarray) else first,
            shape=shape,
            out_sharding=out_sharding,
            shared=[self._transitions, table, values],
            leading=(points,),
            event=() if values is None else values.shape[1:],
            cast=False,
            size=self.n_states,
            given=is_given,
            points=points,
            thin=thin,
        )
        if marks.wanted() and self.n_states <= _MOST_INVERTED:
            steps = (points - 1) * thin
            inverse = marks.Inverse(_stepping.ByNormals(is_given, thin), (steps + 1, *shape))
            rows, valid = for_jax(self._matrix.dense("simulate")), self._transitions.valid
            paths = marks.invertible(paths, key, inverse, rows, valid, first, initial, values)
        return noting_counts(paths, values)

    def n_step(self, n: int) -> Array | SparseMatrix:
        """Return the matrix of n steps, by repeated squaring.

        Args:
            n: the number of steps.

        Returns:
            A square matrix, dense or sparse as `matrix` is.
        """
        from scipy import sparse

        matrix, large = self._matrix.dense("n_step"), self._matrix.is_large
        identity = sparse.eye_array(self.n_states, format="csr") if large else np.eye(self.n_states)
        power = _powers.times_power(identity, matrix, as_size("n", n))
        return power if large else for_jax(power)

    def distribution(self, initial: ArrayLike, n: int) -> Array:
        """Return the distribution of the state after n steps.

        Args:
            initial: one probability for each first state.
            n: the number of steps.

        Returns:
            One probability for each state.
        """
        return for_jax(
            _powers.evolve(self._probability_vector(initial), self._matrix, as_size("n", n))
        )

    def log_prob(self, path: ArrayLike, initial: ArrayLike | None = None) -> Array:
        """Return the log probability of paths, which is -inf if one is impossible.

        It is conditional on the first state, unless that has the distribution `initial`.

        Args:
            path: indices of states, with time along the first axis.
            initial: one probability for each first state.

        Returns:
            Floats in the shape of `path` without its first axis.
        """
        path = jnp.asarray(self._states("path", path))
        if not path.ndim or not len(path):
            raise ValueError(
                f"path must have a time axis, got shape {path.shape}. Pass a sequence."
            )
        valid = is_state(path, self.n_states).all(axis=0) & self._transitions.valid
        path = jnp.clip(path, 0, self.n_states - 1).astype(np.int32)
        total = self._matrix.log_at(path[:-1], path[1:]).sum(axis=0)
        if initial is not None:
            law = self._probability_vector(initial)
            with np.errstate(divide="ignore"):
                total += (
                    jnp.log(take(law, path[0]))
                    if is_traced(law)
                    else take(for_jax(np.log(law)), path[0])
                )
        return fail_unless(valid, total)

    def stationary(self) -> Array:
        """Return the stationary distribution. If there are several it raises, or is NaN if traced.

        Returns:
            One probability for each state.
        """
        message = (
            "The chain has several recurrent classes, and a stationary law for each. Use "
            "stationary_distributions()."
        )
        if self._matrix.is_traced:
            law, unique = _gth.traced_stationary(self._matrix.dense("stationary"))
            unique = require(lambda unique: unique, message, unique)
            return fail_unless(unique & self._transitions.valid, law)
        if len(self.classes().recurrent) > 1:
            raise ValueError(message)
        return self.stationary_distributions()[0]

    def stationary_distributions(self) -> Array:
        """Return one stationary distribution for each recurrent class, in the order of `classes`.

        Returns:
            Floats of shape `(recurrent classes, states)`.
        """
        matrix = self._matrix.csr("stationary_distributions")
        recurrent = _graph.classes(matrix).recurrent
        if len(recurrent) * self.n_states > _MOST_LAW_ENTRIES:
            raise ValueError(
                f"{len(recurrent)} laws on {self.n_states} states are more than 2^28 numbers. "
                "Build a chain for each of the classes() you need."
            )
        laws = np.zeros((len(recurrent), self.n_states))
        for law, states in zip(laws, recurrent, strict=True):
            law[states] = _reduction.stationary(matrix[states][:, states]) if states.size > 1 else 1
        return for_jax(laws)

    def classes(self) -> _graph.Classes:
        """Find the communicating classes.

        Returns:
            The recurrent and the transient classes, each as the indices of its states.
        """
        return _graph.classes(self._matrix.csr("classes"))

    def period(self) -> int:
        """Find the period.

        Returns:
            An integer. For a reducible chain it is the least common multiple of the periods of its
            recurrent classes.
        """
        return _graph.period(self._matrix.csr("period"))

    def _hitting(self, method: str, targets: Numbers) -> tuple[Any, ...]:
        """The matrix, and masks of the targets and of the states that may and that must hit one."""
        matrix, hit = self._matrix.csr(method), np.zeros(self.n_states, bool)
        if is_traced(targets):
            raise TypeError(f"targets must be concrete, got {targets}. Pass a list of states.")
        targets = sorted(targets) if isinstance(targets, set | frozenset) else targets
        if np.asarray(targets).dtype != bool:
            hit[on_host(self._states("targets", targets)).astype(int)] = True
        elif np.shape(targets) == hit.shape:
            hit = on_host(as_array("targets", aligned("targets", targets, self.labels)))
        else:
            raise ValueError(
                f"A mask of targets needs one entry for each of the {hit.size} states, got shape "
                f"{np.shape(targets)}. Pass a whole mask, or a list of states."
            )
        may = _graph.can_reach(matrix, hit)
        return matrix, hit, may, ~_graph.can_reach(matrix, ~may, avoiding=hit)

    def hitting_times(self, targets: ArrayLike) -> Array:
        """Return the expected number of steps from each state to a target.

        Args:
            targets: the indices of the target states.

        Returns:
            One float for each state: 0 on a target, and inf if a target may never be reached.
        """
        matrix, hit, _, must = self._hitting("hitting_times", targets)
        times = np.where(hit, 0, np.inf)
        times[must & ~hit] = _reduction.accumulated(matrix, must & ~hit, np.ones(hit.size))
        return for_jax(times)

    def hitting_probabilities(self, targets: ArrayLike) -> Array:
        """Return the probability, from each state, of ever being at a target.

        Args:
            targets: the indices of the target states.

        Returns:
            One float for each state.
        """
        matrix, _, may, must = self._hitting("hitting_probabilities", targets)
        chances = must.astype(float)
        chances[may & ~must] = _reduction.accumulated(matrix, may & ~must, matrix @ chances)
        return for_jax(np.minimum(chances, 1))
