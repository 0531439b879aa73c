"""Loops over numbered pieces of work, of which an accelerator computes many at a time.

The blocks of an estimate and the chunks of a quantile function are sized for a CPU's cache, and
some of them decide the values. So an accelerator keeps the pieces, and maps over as many at once as
`plan.piece_length` allows.

These loops are traced before the platform is known. A CPU gets an ordinary JAX loop. Any other
platform gets one `pieces` equation, which is not traced until it is lowered, and so costs a CPU
next to nothing. By then any `vmap` or derivative has been applied, so the memory that is measured
is that of the program that will run.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._backend import internals
from .._backend.modes import has_x64, is_symbolic, standard_promotion, varying_like
from .._backend.target import Target
from .._math import gradients
from .._types import Array, PyTree
from . import closures, devices, marks
from .footprint import peak_bytes
from .plan import piece_length

Piece: TypeAlias = Callable[[Array], PyTree]
#: No more pieces than this are computed at once, however small they are.
_MOST_TOGETHER = 1 << 24


def in_pieces(
    loop: Callable[..., PyTree],
    piece: Piece,
    count: int,
    *operands: PyTree,
    least: int = 1,
    on_cpu: Callable[[], PyTree] | None = None,
) -> PyTree:
    """Return loop(piece, together, *operands), with as many pieces together as suit the target.

    Args:
        loop: calls `piece` for `together` numbers at a time, under `jax.vmap` if they are several.
            It may not close over a tracer.
        piece: takes a uint32 number, and may close over anything. It is called a second time for
            the accelerator, so a long one should be jitted.
        count: more pieces together than this would gain nothing.
        least: how many a CPU takes together.
        on_cpu: a function with the same results, for a CPU to run in place of the loop.
    """
    on_cpu = on_cpu or (lambda: loop(piece, least, *operands))
    # Inside an estimate, the runs that are computed together make the pieces large already.
    if is_symbolic(count) or count <= least or marks.wanted() or closures.is_opening():
        return on_cpu()
    plain, like = jax.make_jaxpr(on_cpu, return_shape=True)()

    def plainly() -> list[Array]:
        return jax.core.eval_jaxpr(plain.jaxpr, plain.consts)

    def lazily() -> list[Array]:
        run, arrays = _opened(loop, piece, operands)
        program = Program(run, tuple(plain.out_avals), least, min(count, _MOST_TOGETHER))
        return pieces_p.bind(*arrays, program=program)

    # Under vmap, callbacks lose their order.
    is_serial = plain.effects or not all(map(can_be_mapped, plain.consts))
    results = plainly() if is_serial else lax.platform_dependent(cpu=plainly, default=lazily)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def can_be_mapped(x: Array) -> bool:
    """Whether this is no rbg key. Under vmap, those generators take all bits from the first key."""
    return "rbg" not in str(jax.typeof(x).dtype)


def each_piece(piece: Piece, numbers: Array) -> PyTree:
    """Stack piece(i) for these numbers."""
    return in_pieces(mapped, piece, len(numbers), numbers)


def in_batches(piece: Piece, together: int, numbers: Array) -> PyTree:
    """Stack piece(i) for these numbers, exactly `together` at a time, and then the rest."""
    return lax.map(piece, numbers, batch_size=min(together, max(len(numbers), 1)))


def mapped(piece: Piece, together: int, numbers: Array) -> PyTree:
    """Stack piece(i) for these numbers, in turns of one length, which is at most `together`."""
    if together == 1:
        return lax.map(piece, numbers)
    count = len(numbers)
    turns = -(-count // together)
    rows = jnp.pad(numbers, (0, -count % turns), "edge").reshape(turns, -1)
    results = lax.map(jax.vmap(piece), rows)
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], results)


def _opened(
    loop: Callable[..., PyTree], piece: Piece, operands: PyTree
) -> tuple[Callable[..., list[Array]], list[Array]]:
    """Return the loop as a function of `together` and of all the tracers it reads, and those."""
    number = varying_like(jnp.zeros((), np.uint32), operands)
    closed, like = jax.make_jaxpr(piece, return_shape=True)(number)
    own, tracers = internals.with_tracers_as_arguments(closed)
    given, tree = jax.tree.flatten(operands)
    kinds = [*map(_key_kind, tracers)]
    results, x64, split = jax.tree.structure(like), has_x64(), len(tracers)

    def run(together: int, *arrays: Array) -> list[Array]:
        closure = [
            jax.random.wrap_key_data(x, impl=kind) if kind else x
            for x, kind in zip(arrays, kinds, strict=False)
        ]

        def piece(i: Array) -> PyTree:
            i = varying_like(i, arrays[split:])
            found = jax.core.eval_jaxpr(own.jaxpr, own.consts, *closure, i)
            return jax.tree.unflatten(results, found)

        with jax.enable_x64(x64), jax.disable_jit(False), standard_promotion():
            return jax.tree.leaves(loop(piece, together, *jax.tree.unflatten(tree, arrays[split:])))

    # The keys pass as their data, or jax.debug_key_reuse would count them as consumed.
    data = [jax.random.key_data(x) if kind else x for x, kind in zip(tracers, kinds, strict=True)]
    return run, [*data, *given]


def _key_kind(x: Array) -> Any:
    """Return the implementation of a key, or None for any other array."""
    return jax.random.key_impl(x) if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else None


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function run(together, *arrays) that is yet to be traced, and the types of its results."""

    run: Callable[..., Sequence[Array]]
    results: tuple[Any, ...]
    #: The bounds of `together`.
    least: int
    most: int

    def __repr__(self) -> str:
        return f"{self.least} to {self.most} at a time"

    def bind(self, run: Callable[..., Any], results: Any, *arrays: Array) -> list[Array]:
        """Apply a transformation of this program."""
        changed = dataclasses.replace(self, run=run, results=tuple(results))
        return pieces_p.bind(*arrays, program=changed)

    def on_accelerator(self, *arrays: Array) -> Sequence[Array]:
        def memory(together: int) -> int:
            return peak_bytes(jax.make_jaxpr(functools.partial(self.run, together))(*arrays))

        try:
            growth = memory(self.most) - memory(self.least)
        except NotImplementedError:  # Something in the piece, such as a callback, has no vmap.
            return self.run(self.least, *arrays)
        each = -(-growth // (self.most - self.least))
        together = piece_length(Target(accelerator=True), self.least, each)
        return self.run(min(together, self.most), *arrays)


def _batch(arrays: Any, axes: Any, *, program: Program) -> tuple[list[Array], list[int]]:
    x, axis = next(pair for pair in zip(arrays, axes, strict=True) if pair[1] is not None)
    size, entry = x.shape[axis], devices.spec_of(jax.typeof(x).sharding, x.ndim)[axis]

    def run(together: int, *arrays: Array) -> Any:
        return jax.vmap(functools.partial(program.run, together), tuple(axes))(*arrays)

    def lifted(like: Any) -> Any:
        sharding = devices.with_spec(like.sharding, (entry, *like.sharding.spec))
        return like.update(shape=(size, *like.shape), sharding=sharding)

    return program.bind(run, map(lifted, program.results), *arrays), [0] * len(program.results)


def _differentiate(primals: Any, tangents: Any, *, program: Program) -> tuple[Any, Any]:
    """The tangents are a program of their own, so that reverse mode can transpose it."""
    places, count = gradients.moving(tangents), len(primals)
    moved = gradients.moving_results(functools.partial(program.run, program.least), primals, places)

    def run(together: int, *arrays: Array) -> list[Array]:
        given = dict(zip(places, arrays[count:], strict=True))
        function = functools.partial(program.run, together)
        changes = gradients.jvp_in(places, function, arrays[:count], given)[1]
        return [changes[i] for i in moved]

    types = [like.to_tangent_aval() for like in program.results]
    changes = program.bind(run, [types[i] for i in moved], *primals, *(tangents[i] for i in places))
    found = dict(zip(moved, changes, strict=True))
    values = pieces_p.bind(*primals, program=program)
    return values, [found.get(i, ad.Zero(like)) for i, like in enumerate(types)]


def _transpose(cotangents: Any, *arrays: Any, program: Program) -> list[Array | None]:
    linear = [i for i, x in enumerate(arrays) if ad.is_undefined_primal(x)]
    known = [i for i in range(len(arrays)) if i not in linear]
    used = [i for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)]
    types = [arrays[i].aval for i in linear]

    def run(together: int, *given: Array) -> Any:
        def function(*changes: Array) -> list[Array]:
            both = dict(zip([*linear, *known], [*changes, *given], strict=False))
            results = program.run(together, *(both[i] for i in range(len(both))))
            return [results[i] for i in used]

        transposed = jax.linear_transpose(function, *map(ad.zeros_like_aval, types))
        return transposed(list(given[len(known) :]))

    given = [*(arrays[i] for i in known), *(cotangents[i] for i in used)]
    found = dict(zip(linear, program.bind(run, types, *given), strict=True))
    return [found.get(i) for i in range(len(arrays))]


def _lower(context: Any, *arrays: Any, program: Program) -> Any:
    return mlir.lower_fun(program.on_accelerator)(context, *arrays)


def _plainly(*arrays: Array, program: Program) -> Sequence[Array]:
    return program.run(program.least, *arrays)


pieces_p = Primitive("pieces")
pieces_p.multiple_results = True
pieces_p.def_impl(_plainly)
pieces_p.def_abstract_eval(lambda *_, program: program.results)
mlir.register_lowering(pieces_p, _lower)
batching.primitive_batchers[pieces_p] = _batch
ad.primitive_jvps[pieces_p] = _differentiate
ad.primitive_transposes[pieces_p] = _transpose
internals.add_checkify_rule(pieces_p, _plainly)
