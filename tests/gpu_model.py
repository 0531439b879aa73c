"""A GPU's plans, and the ways in which its arithmetic differs, on a CPU.

Inside `as_accelerator()`, jaxsim takes the plans of an accelerator. Inside `as_gpu()`, float32
arithmetic also errs as XLA's does on an H100:

- A quotient is a product with a rounded reciprocal.
- Roots, exponentials and logarithms are off by up to the bounds on JAX's page "Numerical accuracy".
- A product of matrices with no `precision` has its operands rounded to TF32.
- A cast to a narrower float and back is deleted.
- Eigenvectors have other signs.

A GPU also never fuses a product into a sum. Only a flag for the whole process keeps a CPU from
that, and `pytest --as-gpu` sets it. This is a model: it shows what depends on the last digit, and
it does not give a GPU's digits.
"""

import contextlib
import functools
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.interpreters import mlir

from jaxsim._engine import schedule
from tests.support import apart

_platform_dependent = lax.platform_dependent
#: The largest errors of an H100, in units in the last place.
_ULPS = {"sqrt": 1, "log": 1, "log1p": 1, "expm1": 1.5, "rsqrt": 2, "exp": 2}


def _in_float64(function):
    def run(*arrays):
        with jax.enable_x64():
            return function(*(x.astype(np.float64) for x in arrays)).astype(np.float32)

    return run


def _single(x):
    return lax.reduce_precision(x, 11, 23)


@_in_float64
def _quotient(a, b):
    return a * _single(1 / b)


def _inexact(function, ulps):
    """An argument always gets the same error, and a result that is a float32 gets none."""

    @_in_float64
    def run(x):
        mixed = x.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(41)) * np.uint64(0xD1342543DE82EF95)
        y, share = function(x), mixed.view(np.int64).astype(np.float64) * 2.0**-63
        return jnp.where(_single(y) == y, y, y * (1 + share * (ulps - 0.5) * 2.0**-24))

    return run


def _product(a, b, *, dimension_numbers, precision, **_):
    """Tensor cores take any product that is not of a vector."""
    (summed, _), (batch, _) = dimension_numbers
    shared = math.prod(a.shape[axis] for axis in (*summed, *batch))
    if precision is not None or min(a.size, b.size) <= shared:
        return None
    tf32 = functools.partial(lax.reduce_precision, exponent_bits=8, mantissa_bits=10)
    return lambda a, b: lax.dot_general(tf32(a), tf32(b), dimension_numbers, "highest")


def _override(primitive, rule):
    """While the arithmetic is modelled, lower by rule(own rule, context, *operands, **params)."""
    table = mlir._platform_specific_lowerings["cpu"]
    entry = table.get(primitive) or mlir._lowerings[primitive]

    def either(*args, **parameters):
        if apart.value == "arithmetic":
            return rule(entry.rule, *args, **parameters)
        return entry.rule(*args, **parameters)

    mlir.register_lowering(primitive, either, "cpu", inline=entry.inline, cacheable=False)


def _replace(primitive, make):
    """make(*types, **parameters) gives a function to lower in its place, or None."""

    def rule(own, context, *operands, **parameters):
        is_single = all(x.dtype == np.float32 for x in context.avals_in)
        if function := is_single and make(*context.avals_in, **parameters):
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return mlir.lower_fun(function, multiple_results=False)(context, *operands)
        return own(context, *operands, **parameters)

    _override(primitive, rule)


def _cast(own, context, operand, **parameters):
    (given,), (wanted,), source = context.avals_in, context.avals_out, operand.owner
    are_floats = all(jnp.issubdtype(x.dtype, jnp.floating) for x in (given, wanted))
    is_widened = are_floats and given.dtype.itemsize < wanted.dtype.itemsize
    if is_widened and getattr(source, "name", None) == "stablehlo.convert":
        (results,) = own(context, operand, **parameters)
        return [source.operands[0] if source.operands[0].type == results.type else results]
    return own(context, operand, **parameters)


def _with_other_signs(eigh, svd):
    def signs(vectors):
        return np.where(np.arange(vectors.shape[-1]) % 3, 1, -1).astype(vectors.dtype)

    def other_eigh(a):
        values, vectors = eigh(a)
        return values, vectors * signs(vectors)

    def other_svd(a, **options):
        left, values, right = svd(a, **options)
        return left * signs(left), values, right * signs(left)[:, None]

    return mock.patch.multiple(jnp.linalg, eigh=other_eigh, svd=other_svd)


@functools.cache
def _install_arithmetic():
    _replace(lax.div_p, lambda *_, **__: _quotient)
    _replace(lax.dot_general_p, _product)
    for name, ulps in _ULPS.items():
        function = _inexact(getattr(lax, name), ulps)
        _replace(getattr(lax, f"{name}_p"), lambda *_, function=function, **__: function)
    _override(lax.convert_element_type_p, _cast)


@contextlib.contextmanager
def as_accelerator(mode="plans"):
    """Take the plans of an accelerator, and run them on this device."""
    run = schedule.run

    def elsewhere(job, where, operands):
        where = where._replace(cpu=False, accelerator=where.cpu or where.accelerator)
        return run(job, where, operands)

    def not_for_a_cpu(*args, cpu, default):
        return _platform_dependent(*args, tpu=cpu, default=default)

    with (
        apart(mode),
        mock.patch.object(schedule, "run", elsewhere),
        mock.patch.object(lax, "platform_dependent", not_for_a_cpu),
    ):
        yield


@contextlib.contextmanager
def as_gpu():
    """Take the plans and the arithmetic of a GPU. On a real one, this changes nothing."""
    if jax.default_backend() != "cpu":
        yield
        return
    _install_arithmetic()
    with as_accelerator("arithmetic"), _with_other_signs(jnp.linalg.eigh, jnp.linalg.svd):
        yield
