"""Compiling the user's functions once, while every call sees what they close over now.

`jax.jit` knows a function by its identity. So it misses a change to a model's weights, compiles
again for each new lambda, and keeps a function that is a static argument alive. Here each call
traces the function, which is cheap beside compiling it. What the trace has captured becomes its
arguments, and traces with one fingerprint share their compiled programs.
"""

import collections
import contextlib
import contextvars
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.tree_util import Partial

from .._backend import internals
from .._backend.primitives import Form
from .._types import Array, PyTree
from . import devices, fingerprint, marks
from .interpret import Interpreter, Plain, Step, loop_parts

#: The programs of the last calls are kept for a loop that makes a new function in each turn. Older
#: ones are kept while their functions live, up to the second number.
_RECENT_PROGRAMS, _MOST_PROGRAMS = 8, 128

_is_opening = contextvars.ContextVar("is_opening", default=False)
#: Return whether a function is being traced by `opened`.
is_opening = _is_opening.get


class Traced:
    """A function that takes the values which its trace captured, and then its own arguments."""

    def __init__(self, closed: Any, results: Any) -> None:
        self.closed, self.results = closed, results
        #: The user's functions that have given this trace and are still alive.
        self.owners: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        #: What its users have worked out about it, and need not work out again.
        self.notes: dict[Hashable, Any] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(arguments), self.closed.in_avals, strict=True)
        arrays = [devices.as_type(*pair) for pair in pairs]
        results = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *arrays)
        return jax.tree.unflatten(self.results, results)


_traces: weakref.WeakValueDictionary[Hashable, Traced] = weakref.WeakValueDictionary()
_programs: collections.OrderedDict[Hashable, tuple[Any, list[Any]]] = collections.OrderedDict()
_lock = threading.Lock()


def opened(
    function: Callable[..., PyTree],
    *arguments: PyTree,
    call: Callable[..., PyTree],
    has_marks: bool = False,
    edit: Callable[[Any], tuple[Any, Hashable]] | None = None,
    is_differentiated: bool = False,
) -> Partial:
    """Return call(function, *x) as a pytree, for arguments x of the types of these.

    Its leaves are all that the function reads, and its structure stands for what it computes.

    Args:
        has_marks: whether its draws are to be marked.
        edit: if it may be differentiated, this gets its trace before any float is taken out. It
            returns the trace to use, and a record of its changes.
        is_differentiated: whether it will be, even outside any transformation.
    """
    own, structure = jax.tree.flatten(function) if isinstance(function, Partial) else ([], None)

    def run(own: Sequence[Array], *arguments: PyTree) -> PyTree:
        return call(function if structure is None else structure.unflatten(own), *arguments)

    token = _is_opening.set(True)
    try:
        closed, like = marks.traced_with_marks(has_marks, run, own, *arguments)
    finally:
        _is_opening.reset(token)
    is_differentiated |= internals.is_transforming()
    closed, edits = edit(closed) if edit and is_differentiated else (closed, None)
    reading, results = fingerprint.read(closed, is_differentiated), jax.tree.structure(like)
    owner = function.func if isinstance(function, Partial) else function
    # The warnings of a derivative name the lines of the first trace, so other lines get their own.
    code = is_differentiated and getattr(owner, "__code__", None)
    name = reading.fingerprint, results, edits, code
    if (traced := _traces.get(name)) is None:
        traced = _traces[name] = Traced(_rebuilt(closed, reading), results)
    with contextlib.suppress(TypeError):  # It takes no weak reference.
        owner = getattr(owner, "__self__", owner)
        traced.owners[id(owner)] = owner
    return Partial(traced, *reading.captured, *own)


def _rebuilt(closed: Any, reading: fingerprint.Reading) -> Any:
    """Trace a program again, with arguments in place of its captured values."""

    def run(captured: list[Array], *arguments: Array) -> list[Array]:
        given = dict(zip(map(id, reading.captured), captured, strict=True))
        return [
            x.value
            for x in _Rebuilder(given, reading.holders).run(closed, [*map(Plain, arguments)])
        ]

    return jax.make_jaxpr(run)([*map(jax.typeof, reading.captured)], *closed.in_avals)


class _Rebuilder(Interpreter):
    """Runs a program with other constants. Both they and their equations are known by identity."""

    def __init__(self, given: dict[int, Array], holders: frozenset[int]) -> None:
        super().__init__()
        self.given, self.holders = given, holders

    def constant(self, x: Any) -> Plain:
        return Plain(self.given.get(id(x), x))

    def is_involved(self, step: Step, operands: list[Plain]) -> bool:
        return id(step.equation) in self.holders

    def _apply(self, step: Step, operands: list[Plain]) -> Sequence[Plain]:
        with internals.at_source_of(step.equation):
            if step.form is Form.JIT and internals.source_of(step.bodies[0]).is_ours:
                # Only this call's frames tell which function of ours the user has called.
                return jax.jit(functools.partial(super()._apply, step))(operands)
            return super()._apply(step, operands)

    def while_loop(self, step: Step, operands: list[Plain]) -> list[Plain]:
        """The test is traced once, or a draw in it would look like two draws from one key."""
        for_test, for_body, start = loop_parts(step, operands)
        return lax.while_loop(
            lambda carry: self.run(step.bodies[0], for_test + carry)[0].value,
            lambda carry: self.run(step.bodies[1], for_body + carry),
            start,
        )


def _functions(tree: PyTree) -> Iterator[Any]:
    """Yield the functions that stand in the structure of a tree, and are not ours or JAX's."""
    for x in jax.tree.leaves(tree, lambda x: isinstance(x, Partial) or _has_closures(x)):
        if _has_closures(x):
            yield x
        elif isinstance(x, Partial):
            package = (getattr(x.func, "__module__", None) or "").partition(".")[0]
            if isinstance(x.func, Traced) or package not in ("jax", "jaxsim"):
                yield x.func
            yield from _functions((x.args, x.keywords))


def _has_closures(x: Any) -> bool:
    """Whether this is a distribution that runs the user's code."""
    return getattr(x, "_has_closures", False)


def with_varying_key(key: Array, opening: Callable[[Array], PyTree]) -> tuple[Array, PyTree]:
    """Return a key and opening(key), which opens functions for that key.

    Under `shard_map` the key is typed as varying wherever anything that they read or return does.
    An estimate feeds what their results show back into their draws, whose types must not change.
    """
    found = opening(key)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return key, found
    types = [*map(jax.typeof, jax.tree.leaves(found))]
    types += [y for x in _functions(found) if isinstance(x, Traced) for y in x.closed.out_avals]
    axes = frozenset().union(*map(internals.varying_axes, types))
    if axes := axes - internals.varying_axes(jax.typeof(key)):
        key = lax.pcast(key, tuple(axes), to="varying")
        found = opening(key)
    return key, found


def call_compiled(function: Callable[..., PyTree], *arguments: PyTree, **static: Hashable) -> Any:
    """Return function(*arguments, **static) under jit, for arguments that are `opened`."""
    name = function, jax.tree.structure(arguments), *static.items()
    with _lock:
        if name not in _programs:
            program = functools.update_wrapper(functools.partial(function, **static), function)
            _programs[name] = jax.jit(program), [*_functions(arguments)]
        _programs.move_to_end(name)
        compiled, _ = _programs[name]
        for age, (old, (_, functions)) in enumerate([*_programs.items()][::-1]):
            is_alive = all(isinstance(x, Traced) and x.owners for x in functions)
            if age >= (_MOST_PROGRAMS if is_alive else _RECENT_PROGRAMS):
                del _programs[old]
    # What was captured may be on the host. Uncompiled, the loops over runs would take hours.
    with jax.transfer_guard_host_to_device("allow"), jax.disable_jit(False):
        return compiled(*arguments)


def afresh(jitted: Any, *arguments: PyTree, static: int = 0) -> Any:
    """Call a jitted function of ours, whose first `static` arguments are static.

    Inside a function that is being opened, it is traced anew if it gets a function of the user's.
    Its cache would otherwise keep that function alive, and hide a change to what it closes over.
    """
    if not (is_opening() and any(True for _ in _functions(arguments[static:]))):
        return jitted(*arguments)

    # JAX would keep the structure of the arguments in a cache, and with it the function.
    leaves, structure = jax.tree.flatten(arguments[static:])

    def once(*leaves: Array) -> PyTree:
        return jitted.__wrapped__(*arguments[:static], *jax.tree.unflatten(structure, leaves))

    once.__name__ = once.__qualname__ = fingerprint.AFRESH
    return jax.jit(once)(*leaves)
