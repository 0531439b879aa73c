"""What an estimate draws from: samplers and distributions in a pytree, and their proposals."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .._arguments.dtypes import as_dtype
from .._arguments.options import as_function
from .._distribution.adapter import as_law
from .._distribution.base import Distribution, scalar_law
from .._distribution.convert import as_distribution, batch_shape
from .._engine import marks
from .._engine.keys import fold_in
from .._engine.loops import any_in_batch
from .._engine.user_functions import batch_axes
from .._types import Array, PyTree, Sampler, Shape
from ._gradient.edits import opened_for
from ._gradient.estimators import Method
from ._normals.coordinates import Coordinates, Point, run_at
from ._normals.runs import at_each
from ._normals.scrambles import MOST_NORMALS, normals_of
from ._results import call_users
from ._runs import Runs

#: The part of a target that its proposal misses is looked for at this many draws of the target,
_PROBES = 1024
#: and at these distances beyond the proposal's ends, in units of the end's size.
_DISTANCES = 2.0 ** np.arange(-16, 12, 0.5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """One or several independent things to draw from. One point has a draw of each."""

    #: What is drawn from, and the distributions that it stands in for, if it is a proposal.
    parts: tuple[Any, ...]
    targets: tuple[Any, ...] | None
    tree: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(sampler: PyTree, proposal: PyTree, needs_laws: str | None = None) -> "Source":
        """Read the user's arguments. `needs_laws` names an option that takes no plain sampler."""
        given, tree = _flattened(sampler)
        if proposal is None:
            read = functools.partial(as_distribution, f"With {needs_laws}, the sampler")
            laws = (read(x) if needs_laws else x for x in given)
            own = (x if isinstance(x, Distribution) else as_function("sampler", x) for x in laws)
            return Source(tuple(own), None, tree)
        proposals, own_tree = _flattened(proposal)
        if own_tree != tree:
            raise ValueError(f"proposal must have the sampler's tree {tree}, got {own_tree}.")
        targets = tuple(as_distribution("With a proposal, the sampler", x) for x in given)
        parts = tuple(as_distribution("proposal", x) for x in proposals)
        for law, other in zip(targets, parts, strict=True):
            shapes = [batch_shape(x) + as_law(x)._event_shape for x in (law, other)]
            if law.is_discrete != other.is_discrete or shapes[0] != shapes[1]:
                raise ValueError(
                    "The distribution and its proposal must both be continuous or both discrete, "
                    f"and have parameters of one shape; theirs are {shapes[0]} and {shapes[1]}. "
                    "Pass a proposal like the distribution."
                )
        return Source(parts, targets, tree)

    def point_type(self, key: Array) -> PyTree:
        """Return the abstract values of one point."""
        trace = jax.make_jaxpr(lambda key: self.sample(key, ()), return_shape=True)
        closed, like = trace(key)
        return jax.tree.unflatten(jax.tree.structure(like), closed.out_avals)

    def opened(self, key: Array, length: int, method: Method) -> "Source":
        """Open each plain sampler for one point, with marks, and for a block of this length."""

        def one(sampler: Sampler, key: Array) -> PyTree:
            return call_users(functools.partial(sampler, shape=()), key)

        def block(sampler: Sampler, key: Array) -> PyTree:
            draws, axes = sampler(key, shape=(length,)), batch_axes(sampler, key, ())
            return jax.tree.map(lambda x, axis: jnp.moveaxis(x, axis, 0), draws, axes)

        def both(part: Any) -> Any:
            if isinstance(part, Distribution):
                return part
            each = (
                opened_for(method, part, key, call=one),
                opened_for(method, part, key, call=block, has_marks=False),
            )
            return Partial(_one_or_block, *each)

        return dataclasses.replace(self, parts=tuple(map(both, self.parts)))

    def with_fixed_counts(self) -> "Source":
        """The draws of a discrete proposal do not move, so neither may its masses."""
        if self.targets is None:
            return self
        parts = tuple(lax.stop_gradient(x) if x.is_discrete else x for x in self.parts)
        return dataclasses.replace(self, parts=parts)

    def sample(self, key: Array, shape: Shape) -> PyTree:
        """A point has an independent component for each element of a distribution's batch."""

        def draw(i: int, part: Any) -> PyTree:
            own = key if jax.tree_util.treedef_is_leaf(self.tree) else fold_in(key, i)
            if isinstance(part, Distribution):
                return part.sample(own, (*shape, *batch_shape(part)))
            return part(own, shape=shape)

        return self.tree.unflatten(itertools.starmap(draw, enumerate(self.parts)))

    def sizes(self, key: Array) -> list[int]:
        """Return how many coordinates of a point each part takes."""

        def size(part: Any) -> int:
            if not as_law(part)._event_shape:
                return int(np.prod(batch_shape(part)))
            return Coordinates(_marked_draw(part, key), MOST_NORMALS).size

        return [*map(size, self.parts)]

    def at_levels(self, key: Array, u: Array) -> PyTree:
        """Return the draws at rows of uniforms. A vector is drawn as a function of normals."""

        def draws(i: int, part: Any, u: Array) -> Array:
            if not as_law(part)._event_shape:
                u = u.reshape(len(u), *batch_shape(part))
                return scalar_law(part, "quantiles")._draws_at(u, 1 - u)
            closed = _marked_draw(part, key)
            run = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
            keys = Runs(fold_in(key, i)).first_keys(len(u))
            return at_each(lambda point: run_at(point, run)[0], Point(normals_of(u), keys))

        columns = jnp.split(u, np.cumsum(self.sizes(key))[:-1], axis=1)
        return self.tree.unflatten(map(draws, itertools.count(), self.parts, columns))

    def _triples(self, point: PyTree) -> Any:
        return zip(self.targets or (), self.parts, self.tree.flatten_up_to(point), strict=True)

    def log_weight(self, point: PyTree) -> Array:
        return sum(_log_ratio(*triple) for triple in self._triples(point))  # type: ignore[return-value]

    def with_edges(self, x: Array) -> Array:
        """Record the ends of each target's support in x, so that its gradient is NaN if they move.

        An end counts by its level under the proposal, so one that moves with the draws is still.
        """
        for target, proposal in zip(self.targets or (), self.parts, strict=False):
            if target.is_discrete:
                continue
            ends, is_jump = as_law(target)._edges()
            ends = jnp.where(is_jump, ends, 0)
            if not as_law(target)._event_shape:
                ends = as_law(proposal)._tails(ends)[0]
            score = marks.Score(edges=jnp.where(is_jump, ends, 0), kind=marks.Kind.BOUNDARY)
            x = marks.marked(x, score)
        return x

    def missed(self, key: Array, f: Any) -> Array:
        """Estimate E |f| over the part of the target where the proposal has no mass."""
        fixed = lax.stop_gradient(self)

        def missing(point: PyTree) -> Array:
            logs = [proposal.log_prob(x).sum() for _, proposal, x in fixed._triples(point)]
            return jnp.where(sum(logs) == -np.inf, jnp.nan_to_num(abs(f(point))), 0)

        target = Source(fixed.targets, None, self.tree)  # type: ignore[arg-type]
        found = jax.vmap(missing)(target.sample(key, (_PROBES,))).mean(axis=0)
        law, proposal = as_law(target.parts[0]), as_law(fixed.parts[0])
        if len(self.parts) > 1 or law._batch_shape + law._event_shape:
            return lax.stop_gradient(found)
        # A rare event may lie beyond all those draws, so the ends get a rule of their own.
        ends = jnp.stack(proposal._bounds()).astype(as_dtype(None))[:, None]
        gaps = _DISTANCES.astype(ends.dtype) * jnp.maximum(abs(ends), 1)
        gaps = jnp.ceil(gaps) if law.is_discrete else gaps
        x = (ends + np.array([[-1], [1]]) * gaps).ravel()
        widths = jnp.diff(gaps, prepend=0).ravel()
        is_finite = jnp.isfinite(x)
        x = jnp.where(is_finite, x, 0)
        masses = jnp.where(is_finite, widths * jnp.exp(law._log_density(x)), 0)
        values = jax.vmap(lambda x: missing(self.tree.unflatten([x])))(x.astype(proposal._dtype))
        masses = jnp.nan_to_num(masses, posinf=0).astype(values.dtype)
        beyond = jnp.tensordot(masses, values, 1, precision="highest")
        return lax.stop_gradient(jnp.maximum(found, beyond))


def _marked_draw(part: Distribution, key: Array) -> Any:
    return marks.traced_with_marks(True, lambda key: part.sample(key, batch_shape(part)), key)[0]


def _one_or_block(one: Any, block: Any, key: Array, shape: Shape) -> PyTree:
    return block(key) if shape else one(key)


def _flattened(tree: PyTree) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree, lambda x: not isinstance(x, dict | list | tuple))
    if not leaves:
        raise ValueError(f"There is nothing to draw from in {tree!r}. Pass a distribution.")
    return leaves, structure


def _log_ratio(target: Distribution, proposal: Distribution, x: Array) -> Array:
    """Return the log of the likelihood ratio at one point.

    A draw that rounds onto an end of the proposal's support stands for all that lies within
    rounding of it. The densities may both be infinite there, so its ratio is that of two tails.
    """

    def plain(x: Array) -> Array:
        return target.log_prob(x) - proposal.log_prob(x)

    law, other = as_law(target), as_law(proposal)
    if law.is_discrete or law._event_shape:
        return plain(x).sum()
    low, high = lax.stop_gradient(other._bounds())
    is_end = ((x <= low) | (x >= high)) & jnp.isfinite(x)

    def with_ends() -> Array:
        info, fixed = np.finfo(x.dtype), lax.stop_gradient(x)
        step = jnp.maximum(info.eps * abs(fixed), 4 * info.tiny)
        inside = jnp.where(is_end, fixed + jnp.where(x <= low, step, -step), x)
        logs = plain(inside)
        pairs = (y._log_tails(lax.stop_gradient(inside)) for y in (law, other))
        tails = [jnp.where(x <= low, below, above) for below, above in pairs]
        is_pole = is_end & ~jnp.isfinite(lax.stop_gradient(plain(fixed))) & jnp.isfinite(logs)
        return jnp.where(is_pole, logs + lax.stop_gradient(tails[0] - tails[1] - logs), logs).sum()

    return lax.cond(any_in_batch(is_end), with_ends, lambda: plain(x).sum())
