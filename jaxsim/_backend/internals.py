"""All that leans on parts of JAX which its authors may move without notice.

No other module imports `jax._src`, or reads a lowering context or a configuration state. The names
of primitives are in `primitives.py`. Each use here has a fallback or a clear error, and a test in
`tests/backend/test_internals.py`.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import itertools
import os
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core.primitives
import jax.extend.source_info_util
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var


def setting(name: str, default: Any = None) -> Any:
    """Return the value of a JAX option in this thread, or `default` if JAX has no such option."""
    return getattr(jax.config, name, default)


def guards_transfers() -> bool:
    """Whether `jax.transfer_guard` watches transfers from the host."""
    return bool(setting("jax_transfer_guard_host_to_device"))


def is_threefry_partitionable() -> bool:
    """Whether JAX uses the newer of its two layouts of Threefry counters."""
    return setting("jax_threefry_partitionable", True)


def legacy_key_policy() -> str:
    """Return "allow", "warn" or "error": what JAX does with a raw uint32 key."""
    policy = setting("jax_legacy_prng_key", "allow")
    return getattr(policy, "value", policy)


def is_tracing_pallas() -> bool:
    """Whether the body of a Pallas kernel is being traced. If JAX cannot tell us, it is not."""
    core = sys.modules.get("jax._src.pallas.core")
    if hasattr(core, "_grid_context"):  # JAX 0.12.
        return core._grid_context.value is not None  # type: ignore[union-attr]
    return getattr(getattr(core, "_pallas_tracing_env", None), "grid_context", None) is not None


def _traces() -> Iterator[Any]:
    """Yield the traces in force, from the innermost out. If JAX cannot tell us, there are none."""
    trace = getattr(getattr(sys.modules.get("jax._src.core"), "trace_ctx", None), "trace", None)
    while trace is not None:
        yield trace
        trace = getattr(trace, "parent_trace", None)


def is_transforming() -> bool:
    """Whether any transformation of JAX's is in force. If JAX cannot tell us, one is."""
    context = getattr(sys.modules.get("jax._src.core"), "trace_ctx", None)
    return not getattr(context, "is_top_level", lambda: False)()


def _is_loop(trace: Any) -> bool:
    about = getattr(getattr(trace, "frame", None), "debug_info", None)
    return getattr(about, "traced_for", None) in ("scan", "while_body", "fori_loop")


def is_tracing_loop() -> bool:
    """Whether the body of a `scan` or a `while_loop` is being traced, at any depth.

    Only speed depends on the answer.
    """
    return any(map(_is_loop, _traces()))


def before_the_loop(x: Any) -> contextlib.AbstractContextManager[None] | None:
    """If x was traced outside the loop being traced, return a context that traces where it was.

    What is computed from x alone in that context is computed once, before the loop. Only speed
    depends on the answer.
    """
    home = getattr(x, "_trace", None)
    enter = getattr(jax.extend.core, "set_current_trace", None)
    if enter is None or not hasattr(home, "frame") or jax.sharding.get_abstract_mesh().axis_names:
        return None
    inner = list(itertools.takewhile(lambda trace: trace is not home, _traces()))
    is_outside = any(trace is home for trace in _traces()) and any(map(_is_loop, inner))
    return enter(home) if is_outside else None


def with_attributes(function: Callable[[], Any], **attributes: str) -> Any:
    """Return function(), as a call that has these hints for XLA. Only speed depends on them."""
    try:
        call = importlib.import_module("jax.experimental.xla_metadata").xla_metadata_call
    except (ImportError, AttributeError):  # JAX 0.10.2 has none.
        return function()
    return call(function, **attributes)()


def concrete_value(x: Any) -> Any:
    """Return the value that a tracer of an eager derivative carries, or None for any other tracer.

    Anything else is returned as it is. If JAX cannot tell us, no tracer has a value.
    """
    if not isinstance(x, jax.core.Tracer):
        return x
    return getattr(x, "to_concrete_value", lambda: None)()


def varying_axes(like: Any) -> frozenset[str]:
    """Return the shard_map axes over which a value of this abstract type varies."""
    try:
        return like.manual_axis_type.varying
    except AttributeError:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return frozenset()
        raise RuntimeError(
            f"jaxsim cannot read shard_map's types in JAX {jax.__version__}. Upgrade jaxsim, or "
            "pass out_sharding in place of using shard_map."
        ) from None


def lowers_for_one_device(context: Any) -> bool:
    """Whether the program being lowered, or this body of a shard_map, runs on one device.

    If the context cannot be read, the answer is no, which selects a plan that is right anywhere.
    """
    try:
        axes = context.module_context.axis_context
        if hasattr(axes, "num_devices"):
            return axes.num_devices == 1
        return all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    except AttributeError:
        return False


def add_checkify_rule(primitive: Primitive, function: Callable[..., Any]) -> bool:
    """Make checkify run function(*operands, **parameters) in place of a primitive.

    Returns whether that worked. checkify's table of rules is private.
    """
    try:
        from jax._src.checkify import checkify_jaxpr, error_checks
    except ImportError:
        return False
    names = list(inspect.signature(checkify_jaxpr).parameters)
    contexts = len(names) - 4  # JAX 0.12 passes a context first, and JAX 0.10 none.
    if names[contexts:] != ["jaxpr", "enabled_errors", "error", "args"]:
        return False

    def rule(*arguments: Any, **parameters: Any) -> tuple[Any, Any]:
        error, enabled, *values = arguments[contexts:]
        jaxpr = jax.make_jaxpr(lambda *values: function(*values, **parameters))(*values)
        run: Any = checkify_jaxpr
        error, results = run(*arguments[:contexts], jaxpr, enabled, error, *values)
        return error, results if primitive.multiple_results else results[0]

    error_checks[primitive] = rule
    return True


def with_outputs(jaxpr: Jaxpr, outputs: list[Any]) -> Jaxpr:
    """Return a jaxpr that computes the same, and returns these variables."""
    return jaxpr.replace(outvars=outputs, debug_info=jaxpr.debug_info.with_unknown_names())


def with_tracers_as_arguments(closed: Any) -> tuple[Any, list[Any]]:
    """Return a closed jaxpr that takes the tracers among its constants first, and those."""
    places = [i for i, x in enumerate(closed.consts) if isinstance(x, jax.core.Tracer)]
    constants = [None if i in places else x for i, x in enumerate(closed.consts)]
    tracers = [closed.consts[i] for i in places]
    jaxpr = closed.jaxpr

    def run(*arguments: Any) -> Any:
        given = iter(arguments)
        return jax.core.eval_jaxpr(
            jaxpr, [next(given) if x is None else x for x in constants], *given
        )

    return jax.make_jaxpr(run)(*map(jax.typeof, tracers), *closed.in_avals), tracers


class CannotPatch(RuntimeError):
    """This JAX is built in a way that `jaxsim.patch` does not know."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"jaxsim cannot patch JAX {jax.__version__}: {reason}. Nothing was changed. Upgrade "
            "jaxsim, or use `from jaxsim import random`, which needs no patch."
        )


class Replacement(NamedTuple):
    """A change to JAX that is prepared, but not yet made."""

    install: Callable[[], None]
    remove: Callable[[], None]


def cache_key_switch() -> Callable[[Any], None]:
    """Return a setter of a value that is part of the key of every JAX cache, in every thread."""
    setter = getattr(getattr(jax, "make_user_context", lambda: None)(), "set_global", None)
    if setter is None:
        raise CannotPatch("it has no way to keep patched and unpatched programs apart")
    return setter


def cpu_lowering_replacement(name: str, wrap: Callable[[Any], Any]) -> Replacement:
    """Prepare to lower one of JAX's primitives for a CPU by wrap(its present rule)."""
    try:
        from jax._src.interpreters.mlir import _lowerings, _platform_specific_lowerings

        primitive = getattr(jax.extend.core.primitives, name)
        table = _platform_specific_lowerings["cpu"]
        own = table.get(primitive)
        entry = own or _lowerings[primitive]
        ours = dataclasses.replace(entry, rule=wrap(entry.rule))
    except (ImportError, AttributeError, KeyError, TypeError) as error:
        raise CannotPatch(f"the lowering rule of {name} is not where it was") from error

    def remove() -> None:
        if own is None:
            del table[primitive]
        else:
            table[primitive] = own

    return Replacement(lambda: table.__setitem__(primitive, ours), remove)


def _trampoline(*args: Any, _jaxsim_replacement: Any, **kwargs: Any) -> Any:
    return _jaxsim_replacement(*args, **kwargs)


def function_replacement(name: str, wrap: Callable[[Any], Any]) -> Replacement:
    """Prepare to make `jax.random.<name>` run wrap(a copy of its present self).

    The function object stays the same and gets other code, so every name bound to it follows.
    """

    def is_jax_own(function: Any) -> bool:
        is_plain = isinstance(function, types.FunctionType) and not function.__closure__
        return is_plain and Frame("", function.__code__.co_filename, 0).is_jax

    # Another library may have wrapped it. The wrapper then stays, and calls what we change.
    function = inspect.unwrap(getattr(jax.random, name, None), stop=is_jax_own)  # type: ignore[arg-type]
    if not is_jax_own(function):
        raise CannotPatch(f"jax.random.{name} is not a plain function")
    code, defaults = function.__code__, function.__kwdefaults__
    original = types.FunctionType(code, function.__globals__, name, function.__defaults__)
    original.__kwdefaults__, original.__annotations__ = defaults, function.__annotations__
    ours = {**(defaults or {}), "_jaxsim_replacement": wrap(original)}

    # In this order, a call from another thread finds the defaults that its code needs.
    def install() -> None:
        function.__kwdefaults__ = ours
        vars(function)["__signature__"] = inspect.signature(original)
        function.__code__ = _trampoline.__code__

    def remove() -> None:
        function.__code__ = code
        function.__kwdefaults__ = defaults
        del vars(function)["__signature__"]

    return Replacement(install, remove)


def initializer_replacements() -> list[Replacement]:
    """Prepare to make JAX's normal initialisers call `jax.random.normal`, where they do not.

    In JAX 0.12 they go through a helper that inverts a uniform by itself.
    """
    module: Any = sys.modules.get("jax._src.nn.initializers")
    helper = getattr(module, "_scaled_normal", None)
    expected = ["key", "shape", "dtype", "scale", "out_sharding"]
    if helper is None or [*inspect.signature(helper).parameters] != expected:
        return []

    def scaled(key: Any, shape: Any, dtype: Any, scale: Any, out_sharding: Any = None) -> Any:
        return jax.random.normal(key, shape, dtype, out_sharding=out_sharding) * scale

    assign = functools.partial(setattr, module, "_scaled_normal")
    return [Replacement(lambda: assign(scaled), lambda: assign(helper))]


def is_program(x: Any) -> bool:
    """Whether a parameter of an equation is a jaxpr, with or without its constants."""
    return isinstance(getattr(x, "jaxpr", x), Jaxpr)


def in_plain_primitives(function: Callable[..., Any], *types: Any) -> Any:
    """Trace a function, with each high-level equation replaced by the program that it hides."""
    return jax.jit(function).trace(*types).lojax.jaxpr


class Frame(NamedTuple):
    """A place in Python code: a function, its file, and a line."""

    name: str
    file: str
    line: int

    def is_in(self, package: Any) -> bool:
        return self.file.startswith(os.path.dirname(package.__file__) + os.sep)

    @property
    def is_ours(self) -> bool:
        return self.is_in(sys.modules[__name__.partition(".")[0]])

    @property
    def is_jax(self) -> bool:
        return self.is_in(jax)


def name_of(equation: JaxprEqn) -> str:
    """Return the name of an equation's primitive. A caller must be safe with a name it lacks."""
    return equation.primitive.name


def source_of(closed: Any) -> Frame:
    """Return the function that a jaxpr was traced from. If JAX cannot tell us, it has no name."""
    about = getattr(getattr(closed, "jaxpr", closed), "debug_info", None)
    names = ("func_name", "func_filename", "func_lineno")
    name, file, line = (getattr(about, x, None) for x in names)
    return Frame(name or "", file or "", line or 0)


def frames_of(equation: JaxprEqn) -> list[Frame]:
    """Return the calls that led to an equation, from the innermost out, if JAX has kept them."""
    traceback = getattr(getattr(equation, "source_info", None), "traceback", None)
    frames = getattr(traceback, "frames", ())
    return [Frame(x.function_name, x.file_name, x.line_num) for x in frames]


def with_scope(equation: JaxprEqn, scope: str) -> JaxprEqn:
    """Return the equation as if it had been traced inside `jax.named_scope(scope)`."""
    info = equation.source_info
    return equation.replace(source_info=info.replace(name_stack=info.name_stack.extend(scope)))


def is_in_scope(equation: JaxprEqn, scope: str) -> bool:
    """Whether an equation stands in this named scope. If JAX cannot tell us, it does not."""
    return scope in str(getattr(getattr(equation, "source_info", None), "name_stack", ""))


def with_equations(closed: Any, equations: list[JaxprEqn]) -> Any:
    """Return a program, with or without constants, that has other equations of the same types."""
    jaxpr = getattr(closed, "jaxpr", closed)
    changed = jaxpr.replace(eqns=equations)
    return changed if jaxpr is closed else closed.replace(jaxpr=changed)


def run_equation(within: Jaxpr, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Apply one equation of a jaxpr to these operands, in the context in which it was traced."""
    variables: Any = [Var(x.aval) for x in equation.invars]
    results = [Var(x.aval) for x in equation.outvars]
    alone = Jaxpr(
        [],
        variables,
        results,
        [equation.replace(invars=variables, outvars=results)],
        equation.effects,
        within.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *operands)


def bind_equation(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Apply an equation's primitive, with its parameters, in the context that is in force."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def settings_of(equation: JaxprEqn) -> Any:
    """Return the mesh and the settings under which an equation was traced. They can be compared."""
    return getattr(equation, "ctx", None)


@contextlib.contextmanager
def context_of(equation: JaxprEqn, mesh: Any = None) -> Iterator[None]:
    """Bring back the settings under which an equation was traced, and its mesh or else this one."""
    with getattr(settings_of(equation), "manager", contextlib.nullcontext()):
        if mesh is None:
            yield
        else:
            with jax.sharding.use_abstract_mesh(mesh):
                yield


def at_source_of(equation: JaxprEqn) -> contextlib.AbstractContextManager[Any]:
    """Give what is traced in this block the lines of an equation. Only messages depend on it."""
    enter = getattr(getattr(jax.extend, "source_info_util", None), "user_context", None)
    traceback = getattr(getattr(equation, "source_info", None), "traceback", None)
    return enter(traceback) if enter else contextlib.nullcontext()


def scan_sizes(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many are its carry."""
    parameters = equation.params
    if "num_carry" in parameters:  # JAX 0.10.
        return parameters["num_consts"], parameters["num_carry"]
    constants, carry, _ = parameters["ft_in"].unpack()
    return len(constants), len(carry)


def refuse_in_pallas(primitives: list[Primitive], message: str) -> None:
    """Make Pallas raise this message for a TPU or a GPU. If we cannot, its own error stands."""

    def refuse(*_: Any, **__: Any) -> None:
        raise NotImplementedError(message)

    backends = {"mosaic": "register_lowering_rule", "triton": "register_lowering"}
    for backend, register in backends.items():
        with contextlib.suppress(ImportError, AttributeError, TypeError):
            module = importlib.import_module(f"jax._src.pallas.{backend}.lowering")
            for primitive in primitives:
                getattr(module, register)(primitive)(refuse)


def explicit_x64_policy() -> str:
    """Return "warn", "allow" or "error": what JAX does with a 64-bit dtype while x64 is off."""
    policy = setting("jax_explicit_x64_dtypes", "warn")
    return getattr(policy, "name", policy).lower()
