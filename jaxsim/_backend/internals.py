"""All that leans on parts of JAX which its authors may move without notice.

No other module imports `jax._src`, reads a lowering context or a configuration state, or names one
of JAX's primitives. Each use here has a fallback or a clear error, and a test in
`tests/backend/test_internals.py`.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive


def setting(name: str, default: Any = None) -> Any:
    """Return the value of a JAX option in this thread, or `default` if JAX has no such option."""
    return getattr(jax.config, name, default)


def guards_transfers() -> bool:
    """Whether `jax.transfer_guard` watches transfers from the host."""
    return bool(setting("jax_transfer_guard_host_to_device"))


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


def add_checkify_rule(primitive: Primitive, report: Callable[..., None]) -> bool:
    """Make checkify run report(*operands[1:], **parameters) for an identity primitive.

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
        error, enabled, x, *values = arguments[contexts:]
        jaxpr = jax.make_jaxpr(lambda *values: report(*values, **parameters))(*values)
        run: Any = checkify_jaxpr
        return run(*arguments[:contexts], jaxpr, enabled, error, *values)[0], x

    error_checks[primitive] = rule
    return True


def may_drop_derivatives(equation: JaxprEqn) -> bool:
    """Whether an equation with a float result may turn a derivative into 0, as rounding does."""
    return equation.primitive.name in ("jit", "floor", "ceil", "round", "sign")


def with_outputs(jaxpr: Jaxpr, outputs: list[Any]) -> Jaxpr:
    """Return a jaxpr that computes the same, and returns these variables."""
    return jaxpr.replace(outvars=outputs, debug_info=jaxpr.debug_info.with_unknown_names())
