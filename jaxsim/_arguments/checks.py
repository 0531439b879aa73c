"""Checking values: concrete ones raise at once, and traced ones raise under `checkify`.

A traced check is an identity primitive. It has no effect and compiles to nothing, and only
`checkify`, through a rule that we give it, ever evaluates its condition.
"""

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._backend import internals
from .._backend.modes import standard_promotion, varying_like
from .._types import Array, Numbers
from .arrays import is_traced, on_host, placed_like, stays_on_device

#: values -> (where the condition holds, the values that the message shows).
_Test: TypeAlias = Callable[..., tuple[Array, Sequence[Array]]]


class Strictness(enum.Enum):
    """What a bad traced parameter does, besides giving the failure value."""

    #: It raises under checkify, and makes gradients NaN.
    LOUD = enum.auto()
    #: It makes gradients NaN.
    UNCHECKED = enum.auto()
    #: Nothing, and discrete draws have the gradient 0. This is for code that never chose jaxsim.
    TOLERANT = enum.auto()


_strictness = contextvars.ContextVar("strictness", default=Strictness.LOUD)
strictness = _strictness.get


@contextlib.contextmanager
def with_strictness(level: Strictness) -> Iterator[None]:
    """Trace samplers at this level inside the block."""
    token = _strictness.set(level)
    try:
        yield
    finally:
        _strictness.reset(token)


@contextlib.contextmanager
def without_checkify() -> Iterator[None]:
    """Trace samplers without the checks that `jax.experimental.checkify` reports.

    The checks cost nothing outside `checkify`, so this is only of use to silence them there. Bad
    traced values still give NaN or -1, and bad concrete values still raise.

    >>> from jax.experimental import checkify
    >>> with jaxsim.without_checkify():
    ...     error, x = checkify.checkify(jax.jit(lambda a: random.gamma(key, a)))(-1.0)
    >>> error.get(), float(x)
    (None, nan)
    """
    with with_strictness(Strictness.UNCHECKED):
        yield


def checked(
    holds: Callable[..., Numbers], message: str, *values: Numbers, result: Numbers
) -> Numbers:
    """Check that holds(*values) is true everywhere, and return `result` unchanged.

    Go on with the returned value, because JAX drops a traced check that nothing depends on.

    Args:
        holds: an elementwise condition, written for both NumPy and JAX arrays.
        message: the error, with a {} for each of up to three of the first `values`.
        result: the value that the check is attached to.
    """
    shown = message.count("{}")
    if not any(map(is_traced, values)):
        if any(map(stays_on_device, values)) and _holds_on_device(holds, values):
            return result
        values = tuple(map(on_host, values))
        with np.errstate(all="ignore"):
            good = holds(*values)
        if not good.all():
            first = np.argmin(good)
            culprits = (np.broadcast_to(v, good.shape).flat[first] for v in values[:shown])
            raise ValueError(message.format(*map(str, culprits)))
        return result
    if not (
        strictness() is Strictness.LOUD and any(isinstance(v, jax.core.Tracer) for v in values)
    ):
        return result

    def test(*values: Array) -> tuple[Array, Sequence[Array]]:
        good, *culprits = jnp.broadcast_arrays(holds(*values), *values[:shown])
        return good, culprits

    result, *arrays = varying_like([jnp.asarray(v) for v in (result, *values)])
    if not _HAS_RULE:
        _report(*lax.stop_gradient(arrays), test=test, message=message)
        return result
    return check_p.bind(result, *arrays, test=test, message=message)


def _holds_on_device(holds: Callable[..., Numbers], values: Sequence[Numbers]) -> bool:
    """Fetch one flag in place of the values. They are copied only to say what is wrong."""
    on_device = [x for x in values if stays_on_device(x)]
    with standard_promotion(), jax.transfer_guard_host_to_device("allow"):
        arrays = [x if stays_on_device(x) else placed_like(on_host(x), *on_device) for x in values]
        return bool(on_host(jnp.all(holds(*map(jnp.asarray, arrays)))))


def require(holds: Callable[..., Numbers], message: str, *values: Numbers) -> Numbers:
    """Check as `checked` does, and return where the condition holds.

    If the values may be traced, pass that mask to `fail_unless`, which also keeps the check alive.
    """
    if not any(map(is_traced, values)):
        return checked(holds, message, *values, result=np.True_)
    with standard_promotion():
        return checked(holds, message, *values, result=holds(*map(jnp.asarray, values)))


def _report(*values: Array, test: _Test, message: str) -> None:
    """Make one check, with a payload of fixed types: three numbers of each kind.

    checkify reports the first check to fail only among checks whose payloads have the same types.
    Otherwise it reports the one traced first, which may be a cached inner check.
    """
    kinds = {k: jax.dtypes.canonicalize_dtype(f"{k}8") for k in "iuf"}
    payload: dict[str, Any] = {f"{k}{i}": np.zeros((), kinds[k]) for k in kinds for i in range(3)}
    fields = []
    with standard_promotion():
        good, culprits = test(*values)
        for i, x in enumerate(culprits):
            kind = x.dtype.kind if x.dtype.kind in kinds else "f"
            floor = -np.inf if kind == "f" else kinds[kind].type(np.iinfo(kinds[kind]).min)
            payload[f"{kind}{i}"] = jnp.max(x.astype(kinds[kind]), where=~good, initial=floor)
            fields.append(f"{{{kind}{i}}}")
    checkify.debug_check(jnp.all(good), message.format(*fields), **payload)


def _reporting(x: Array, *values: Array, test: _Test, message: str) -> Array:
    _report(*values, test=test, message=message)
    return x


def _differentiate(primals: Any, tangents: Any, **parameters: Any) -> tuple[Array, Array]:
    return check_p.bind(*primals, **parameters), tangents[0]


def _batch(operands: Any, axes: Any, *, test: _Test, message: str) -> tuple[Array, int | None]:
    if any(axis is not None for axis in axes[1:]):
        test = jax.vmap(test, tuple(axes[1:]))
    return check_p.bind(*operands, test=test, message=message), axes[0]


check_p = Primitive("check")
check_p.def_impl(lambda x, *_, **__: x)
check_p.def_abstract_eval(lambda x, *_, **__: x)
mlir.register_lowering(check_p, lambda _, x, *__, **___: [x])
ad.primitive_jvps[check_p] = _differentiate
batching.primitive_batchers[check_p] = _batch
#: Without the rule, a check is checkify's own, which is an effect.
_HAS_RULE = internals.add_checkify_rule(check_p, _reporting)
