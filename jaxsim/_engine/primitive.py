"""A draw is one primitive. Its rules for shapes, derivatives, vmap and lowering stand here.

A kernel is traced for its plan only when the program is lowered, because by then the platform and
the devices are known. Three cases trace it earlier, for an unknown target: learning the type of one
element's result, a derivative in a vector or a table, and a kernel with `Trait.CLOSURE`.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from .._backend import internals
from .._backend.modes import size_bound, varying_like
from .._backend.target import UNKNOWN_TARGET, Target
from .._bits.stream import Stream
from .._math import gradients
from .._math.gradients import finite
from .._types import Array, PyTree
from . import devices, schedule
from .job import Job, Kernel, Operands, Trait
from .plan import FEW

draw_p = Primitive("draw")
draw_p.multiple_results = True


def run_job(job: Job, operands: Operands) -> PyTree:
    """Draw the elements of a job, as one equation of the program being traced."""
    job = job.placed(operands)
    operands = operands._replace(key=varying_like(operands.key, operands))
    if Trait.CLOSURE in job.traits:
        return _draw_now(job, operands)
    arrays, tree = jax.tree.flatten(operands)
    results = draw_p.bind(*arrays, job=job, tree=tree)
    return jax.tree.unflatten(jax.tree.structure(_one_result(job, operands)), results)


def _one_result(job: Job, operands: Operands) -> PyTree:
    """The shapes and types of one element's result."""
    if job.scalar is not None:
        return jax.tree.map(functools.partial(jax.ShapeDtypeStruct, ()), job.scalar)
    arrays, tree = jax.tree.flatten(operands)
    ranks = jax.tree.leaves(job.batch_ranks(operands))
    types = [(x.shape[rank:], x.dtype) for x, rank in zip(arrays, ranks, strict=True)]
    alone = dataclasses.replace(job, shape=(), sharding=None, vmap_axes=0)
    return _trace_one(alone, tree, tuple(types))


@functools.lru_cache(maxsize=1024)
def _trace_one(job: Job, tree: Any, types: Sequence[Any]) -> PyTree:
    operands = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*x) for x in types])
    return jax.eval_shape(functools.partial(schedule.run, job, UNKNOWN_TARGET), operands)


@draw_p.def_abstract_eval
def _abstract(*arrays: Any, job: Job, tree: Any) -> list[jax.core.ShapedArray]:
    key, lead = arrays[0], job.leading
    sharding = devices.with_spec(key.sharding, ())
    if job.sharding:
        sharding = NamedSharding(
            job.sharding.mesh.abstract_mesh, P(*[None] * lead, *job.sharding.spec)
        )
    return [
        key.update(
            (*x.shape[:lead], *job.shape, *x.shape[lead:]), x.dtype, False, sharding=sharding
        )
        for x in jax.tree.leaves(_one_result(job, jax.tree.unflatten(tree, arrays)))
    ]


@draw_p.def_impl
def _evaluate(*arrays: Array, **parameters: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(*arrays, **parameters)


_compiled = jax.jit(draw_p.bind, static_argnames=("job", "tree"))


def _lower(context: Any, *arrays: Any, job: Job, tree: Any, cpu: bool) -> Any:
    where = Target(cpu, not cpu, internals.lowers_for_one_device(context))

    def scheduled(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(schedule.run(job, where, jax.tree.unflatten(tree, arrays)))

    return mlir.lower_fun(scheduled)(context, *arrays)


mlir.register_lowering(draw_p, functools.partial(_lower, cpu=True), platform="cpu")
mlir.register_lowering(draw_p, functools.partial(_lower, cpu=False))


def _batch(arrays: Any, axes: Any, *, job: Job, tree: Any) -> tuple[list[Array], list[int]]:
    """The vmap rule: the mapped axis becomes more elements, so that retries stay selective."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    lifted = [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs
    ]
    sharding = job.sharding and devices.with_spec(job.sharding, (None, *job.sharding.spec))
    job = dataclasses.replace(
        job, shape=(size, *job.shape), sharding=sharding, vmap_axes=job.vmap_axes + 1
    )
    results = jax.tree.leaves(run_job(job, jax.tree.unflatten(tree, lifted)))
    return results, [job.leading] * len(results)


batching.primitive_batchers[draw_p] = _batch


@dataclasses.dataclass(frozen=True)
class _WithDerivatives:
    """A kernel that also gives its partial derivatives in the `moving` parameters."""

    kernel: Kernel
    moving: tuple[int, ...]
    #: Whether one mapped pass takes all the derivatives. A long kernel then compiles much faster.
    is_mapped: bool = False

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree:
        def vary(*moved: Array) -> PyTree:
            return self.kernel(stream, _replaced(parameters, self.moving, moved), shared)

        point = [parameters[i] for i in self.moving]
        if self.is_mapped:

            def along(unit: Array) -> PyTree:
                tangents = [jnp.full_like(x, unit[k]) for k, x in enumerate(point)]
                return jax.jvp(vary, point, tangents)

            value, stacked = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))
            picks = map(operator.itemgetter, range(len(point)))
            return value, tuple(jax.tree.map(pick, stacked) for pick in picks)
        value, linear = jax.linearize(vary, *point)
        units = ([jnp.full_like(x, j == k) for k, x in enumerate(point)] for j in range(len(point)))
        return value, tuple(linear(*unit) for unit in units)


def _replaced(items: Sequence[Array], places: Sequence[int], new: Sequence[Array]) -> list[Array]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, x) for i, x in enumerate(items)]


def _differentiate(primals: Any, tangents: Any, *, job: Job, tree: Any) -> tuple[Any, Any]:
    """Take the elementwise partial derivatives in forward mode, inside the schedule.

    What remains is a product with the tangents, which reverse mode can transpose. A vector or a
    table has no elementwise derivative, so there JAX differentiates the plainest plan itself.
    """
    moving = gradients.moving(tangents)
    moved_tangents = [tangents[i] for i in moving]
    operands = jax.tree.unflatten(tree, primals)
    scalars = {
        i: k
        for k, i in enumerate(jax.tree.unflatten(tree, range(len(primals))).parameters)
        if not job.ranks[k]
    }
    if not set(moving) <= set(scalars):

        def plainly(*arrays: Array) -> list[Array]:
            return jax.tree.leaves(
                schedule.run(job, UNKNOWN_TARGET, jax.tree.unflatten(tree, arrays))
            )

        return gradients.jvp_in(moving, plainly, primals, tangents)

    def chain_rule(value: Array, *derivatives: Array) -> Array | ad.Zero:
        if not (derivatives and jnp.issubdtype(value.dtype, jnp.inexact)):
            return ad.Zero(jax.typeof(value).to_tangent_aval())
        terms = []
        for derivative, tangent in zip(derivatives, moved_tangents, strict=True):
            # A draw that overflowed or underflowed does not move. Underflow shows as a value of 0
            # with a NaN derivative: a gamma draw at shape 0 has the derivative 0 times infinity.
            derivative = jnp.where(
                jnp.isinf(value) | ((value == 0) & jnp.isnan(derivative)), 0, finite(derivative)
            )
            new_axes = [*range(job.leading), *range(job.leading + tangent.ndim, derivative.ndim)]
            terms.append(derivative.astype(tangent.dtype) * lax.expand_dims(tangent, new_axes))
        return functools.reduce(operator.add, terms).astype(value.dtype)

    is_mapped = Trait.KEYLESS | Trait.LOOPS in job.traits
    kernel = _WithDerivatives(job.kernel, tuple(scalars[i] for i in moving), is_mapped)
    # The derivatives of floats have their types, so the new kernel need not be traced for those.
    dtypes = jax.tree.leaves(job.scalar)
    is_known = bool(dtypes) and all(jnp.issubdtype(x, jnp.inexact) for x in dtypes)
    types = (job.scalar, (job.scalar,) * len(moving)) if is_known else None
    value, derivatives = run_job(dataclasses.replace(job, kernel=kernel, scalar=types), operands)
    value, *derivatives = map(jax.tree.leaves, (value, *derivatives))
    return value, list(map(chain_rule, value, *derivatives))


ad.primitive_jvps[draw_p] = _differentiate


#: A constant that only the lowering knows.
_is_local_p = Primitive("is_local")
_is_local_p.def_impl(lambda: np.True_)
_is_local_p.def_abstract_eval(lambda: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(
    _is_local_p,
    lambda context: [mlir.ir_constant(np.bool_(internals.lowers_for_one_device(context)))],
)


def _draw_now(job: Job, operands: Operands) -> PyTree:
    """The user's functions may close over tracers, so trace each target, and choose one later."""

    def on(**where: bool) -> Callable[[], PyTree]:
        return lambda: schedule.run(job, Target(**where), operands)

    def tuned() -> PyTree:
        return lax.platform_dependent(
            cpu=on(cpu=True, local=True), default=on(accelerator=True, local=True)
        )

    if Trait.LOOPS not in job.traits or size_bound(math.prod(job.shape)) < FEW:
        return on()()
    return tuned() if job.sharding else lax.cond(_is_local_p.bind(), tuned, on())
