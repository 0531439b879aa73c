"""The parts of a law, and what can be done to any law through them.

A law is a dataclass. Its *parts* are the arrays and the other laws in its fields. Each part has
batch axes, which broadcast against those of the other parts, and then some axes of its own, such as
that of a vector. Knowing only this, a law can be stacked with others, indexed, and cut into chunks.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import GetAttrKey

from .._arguments.arrays import as_array, is_traced, on_host
from .._arguments.shapes import as_shape
from .._backend.modes import is_symbolic, namespace, standard_promotion, zeros_like_output
from .._engine.pieces import Piece, in_pieces, mapped
from .._types import Array, Numbers, PyTree, Shape

#: Marks a field that holds no array.
STATIC = {"static": True}
_Node = TypeVar("_Node", bound="Node")
_Class = TypeVar("_Class", bound=type)


class Node:
    """What this file needs of a law."""

    #: Whether its arrays do not follow the batch axes, as in a table or in a user's subclass.
    _is_opaque = False
    #: Whether it runs a user's functions, which may close over tracers that are not its leaves.
    _has_closures = False

    def _own_axes(self) -> Sequence[int]:
        """Return, for each part, how many of its last axes are not batch axes of this law."""
        return [0] * len(split(self)[0])

    @property
    def _batch_shape(self) -> Shape:
        shapes = {f"part {i}": _before(part, own) for i, (part, own) in enumerate(_parts(self))}
        return as_shape(None, **shapes)


@functools.cache
def _field_names(cls: Any, is_static: bool) -> tuple[str, ...]:
    return tuple(x.name for x in dataclasses.fields(cls) if bool(x.metadata) == is_static)


def split(law: Node) -> tuple[list[Any], Any]:
    """Return the parts, and the structure from which `joined` makes the law again."""
    fields = [getattr(law, name) for name in _field_names(cast(type, type(law)), False)]
    return jax.tree.flatten(fields, is_leaf=lambda x: isinstance(x, Node))


def joined(law: _Node, structure: Any, parts: Sequence[Any]) -> _Node:
    names = _field_names(cast(type, type(law)), False)
    return dataclasses.replace(law, **dict(zip(names, structure.unflatten(parts), strict=True)))  # type: ignore[type-var]


def _parts(law: Node) -> Iterator[tuple[Any, int]]:
    # JAX may put None in place of a leaf, and then there are fewer parts.
    return zip(split(law)[0], law._own_axes(), strict=False)


def _before(part: Any, own: int) -> Shape:
    shape = part._batch_shape if isinstance(part, Node) else np.shape(part)
    return shape[: max(len(shape) - own, 0)]


def with_labels(law: _Node, labels: Any) -> _Node:
    """Let a new law remember the labels of its batch. They are no part of its pytree."""
    if labels is not None:
        object.__setattr__(law, "_labels", labels)
    return law


def nodes(tree: PyTree) -> Iterator[Node]:
    """Yield every law in a tree, and every law inside those."""
    for x in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Node)):
        if isinstance(x, Node):
            yield x
            yield from () if x._is_opaque else nodes(split(x)[0])


def has_closures(tree: PyTree) -> bool:
    return any(law._has_closures for law in nodes(tree))


def is_transparent(tree: PyTree) -> bool:
    """Whether `map_arrays` reaches every array that varies along the batch."""
    return not any(law._is_opaque and law._batch_shape for law in nodes(tree))


def map_arrays(function: Callable[..., Numbers], *laws: Any, own: int = 0) -> Any:
    """Apply function(own, *arrays) to like arrays of the laws; `own` counts their own last axes."""
    first = laws[0]
    if not isinstance(first, Node):
        return function(own, *laws)
    if first._is_opaque:
        return first
    columns = zip(first._own_axes(), *(split(law)[0] for law in laws), strict=True)
    parts = [map_arrays(function, *like, own=own + more) for more, *like in columns]
    return joined(first, split(first)[1], parts)


def stacked(laws: Sequence[_Node]) -> _Node:
    """Return one law whose last batch axis runs over these, which have one structure."""

    def stack(own: int, *arrays: Numbers) -> Numbers:
        given = [x if is_traced(x) else on_host(as_array("", x)) for x in arrays]
        xp = namespace(*given)
        with standard_promotion():
            padded = [x.reshape((1,) * (own - x.ndim) + x.shape) for x in given]
            return xp.stack(xp.broadcast_arrays(*padded), axis=-1 - own)

    return map_arrays(stack, *laws)


def member(law: _Node, index: Numbers) -> _Node:
    """Pick along the last batch axis. An array of indices broadcasts against the other axes."""

    def pick(own: int, x: Numbers) -> Numbers:
        axis, xp = np.ndim(x) - own - 1, namespace(x, index)
        if axis < 0:
            return x
        if x.shape[axis] == 1:
            return x.squeeze(axis)
        if axis == 0 or not np.ndim(index):
            return xp.take(x, index, axis, mode="clip")
        rank = max(axis, index.ndim) + 1 + own
        places = lax.broadcast_to_rank(index.reshape(index.shape + (1,) * (1 + own)), rank)
        x = lax.broadcast_to_rank(x, rank)
        return jnp.take_along_axis(x, places, -1 - own, mode="clip").squeeze(-1 - own)

    return map_arrays(pick, law)


def grouped(laws: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Stack the laws of each structure into a *group*. Return the groups, and their places.

    The places of a group are a tuple. A law that stands alone is not stacked, and has a number.
    """
    alike: dict[Any, list[int]] = {}
    for i, law in enumerate(laws):
        is_alone = any(x._is_opaque for x in nodes(law))
        alike.setdefault(i if is_alone else jax.tree.structure(law), []).append(i)
    places = tuple(tuple(x) if len(x) > 1 else x[0] for x in alike.values())
    groups = (stacked([laws[i] for i in x]) if isinstance(x, tuple) else laws[x] for x in places)
    return tuple(groups), places


def ungrouped(groups: Sequence[Any], places: Sequence[Any]) -> list[Any]:
    """Return the distributions that `grouped` was given."""
    laws: dict[int, Any] = {}
    for group, own in zip(groups, places, strict=True):
        if isinstance(own, tuple):
            laws |= {place: member(group, i) for i, place in enumerate(own)}
        else:
            laws[own] = group._public
    return [laws[i] for i in range(len(laws))]


def in_order(results: Sequence[PyTree], places: Sequence[Any], own: int = 0) -> PyTree:
    """Join a result of each group along a last axis, in the order of the laws.

    `own` counts the last axes of a result that belong to one law.
    """
    order = np.argsort(np.hstack(places))

    def columns(x: Array, at: Any) -> Array:
        if not isinstance(at, tuple):
            return x[..., None]
        x = jnp.moveaxis(lax.broadcast_to_rank(x, max(jnp.ndim(x), own + 1)), -1 - own, -1)
        return jnp.broadcast_to(x, (*x.shape[:-1], len(at)))

    def join(*arrays: Array) -> Array:
        each = [*map(columns, arrays, places)]
        rows = jnp.broadcast_shapes(*(x.shape[:-1] for x in each))
        whole = jnp.concatenate([jnp.broadcast_to(x, (*rows, x.shape[-1])) for x in each], -1)
        return whole if (np.diff(order) > 0).all() else whole[..., order]

    return jax.tree.map(join, *results)


def in_chunks(function: Callable[..., PyTree], shape: Shape, length: int, *arguments: Any) -> Any:
    """Compute function(*arguments), which has this shape, in chunks of `length` elements.

    The arguments are laws and arrays that broadcast to the shape. On a mesh the work is left whole,
    for the compiler to partition.
    """
    count = math.prod(shape)
    is_on_a_mesh = bool(jax.sharding.get_abstract_mesh().axis_names)
    if is_symbolic(count) or count <= 4 * length or is_on_a_mesh or not is_transparent(arguments):
        return function(*arguments)

    def flat(own: int, x: Numbers) -> Numbers:
        tail = np.shape(x)[max(np.ndim(x) - own, 0) :]
        if np.size(x) == math.prod(tail):
            return jnp.reshape(x, tail)
        return jnp.broadcast_to(x, shape + tail).reshape(count, *tail)

    rows = [map_arrays(flat, x) for x in arguments]

    @jax.jit
    @jax.checkpoint
    def chunk(start: Array) -> PyTree:
        def cut(own: int, x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, start, length) if x.ndim > own else x

        results = function(*(map_arrays(cut, x) for x in rows))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (length,)), results)

    def piece(i: Array) -> PyTree:
        return chunk(jnp.minimum(i * length, count - length).astype(np.int32))

    results = in_pieces(functools.partial(_joined, count, length), piece, -(-count // length))
    return jax.tree.map(lambda x: x.reshape(shape), results)


def _joined(count: int, length: int, chunk: Piece, together: int) -> PyTree:
    """Join chunks of this length into `count` elements. The last chunk ends at the last element."""
    chunks = -(-count // length)
    if together > 1:

        def flat(x: Array) -> Array:
            return jnp.concatenate([x[:-1].ravel(), x[-1, chunks * length - count :]])

        return jax.tree.map(flat, mapped(chunk, together, lax.iota(np.uint32, chunks)))

    def fill(i: Array, results: PyTree) -> PyTree:
        start = jnp.minimum(i * length, count - length).astype(np.int32)
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(store, results, chunk(i.astype(np.uint32)))

    empty = zeros_like_output(jax.jit(chunk), jnp.zeros((), np.uint32), length=count)
    return lax.fori_loop(0, chunks, fill, empty)


@dataclasses.dataclass(frozen=True)
class _Ranks:
    """The batch ranks that the parts had when a law was flattened. No comparison sees them."""

    of_parts: Sequence[int | None] = dataclasses.field(compare=False)


def _ranks(law: Node) -> list[int | None]:
    """A part has None if it holds no array that a transformation could give an axis."""

    def rank(part: Any, own: int) -> int | None:
        if not isinstance(part, Node):
            return getattr(part, "ndim", 0) - own
        inner = [] if part._is_opaque else [x for x in _ranks(part) if x is not None]
        return max(inner) - own if inner else None

    return [rank(*pair) for pair in _parts(law)]


def _realigned(law: _Node, before: Sequence[int | None]) -> _Node:
    """Keep the parts lined up after `vmap` or `scan` has put new axes in front of all of them.

    Parts of the shapes () and (4,) come out as (3,) and (3, 4). The first must become (3, 1).
    """
    known = [x for x in before if x is not None]
    if len(set(known)) < 2:
        return law
    pairs = zip(before, _ranks(law), strict=True)
    gained, *others = {new - old for old, new in pairs if old is not None and new is not None} or {
        0
    }
    is_arrays = all(isinstance(x, jax.Array | np.ndarray) for x in jax.tree.leaves(law))
    if others or gained <= 0 or not is_arrays:
        return law

    def pad(count: int, _: int, x: Numbers) -> Numbers:
        return x.reshape(x.shape[:gained] + (1,) * count + x.shape[gained:])

    parts, structure = split(law)
    padded = [
        part if old is None else map_arrays(functools.partial(pad, max(known) - old), part)
        for part, old in zip(parts, before, strict=True)
    ]
    return joined(law, structure, padded)


def registered(cls: _Class) -> _Class:
    """Make a dataclass of a law into a pytree of its parts."""
    names, fixed = _field_names(cls, False), _field_names(cls, True)

    def flatten(law: Any) -> tuple[list[Any], Any]:
        static = tuple([getattr(law, name) for name in fixed])
        return [getattr(law, name) for name in names], (static, _Ranks(_ranks(law)))

    def with_keys(law: Any) -> tuple[list[Any], Any]:
        children, structure = flatten(law)
        return [*zip(map(GetAttrKey, names), children, strict=True)], structure

    def unflatten(structure: Any, children: Any) -> Any:
        law = cls(**dict(zip(names + fixed, (*children, *structure[0]), strict=True)))
        return _realigned(law, structure[1].of_parts)

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls
