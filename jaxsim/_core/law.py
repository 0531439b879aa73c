"""A law is a kernel and the domains of its parameters. Everything else is done here, once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding

from . import sharding as shardings
from .arguments import as_key, as_shape, check_size, lenient, working_dtype
from .checks import Domain, Relation, require, spoil
from .count import Count
from .gradients import no_gradient
from .schedule import Job, run
from .stream import Stream, key_words
from .types import Array, ArrayLike, DType, PyTree, Shape, ShapeLike, Sharding


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """A kernel, called as kernel(stream, *parameters, *shared, **options), and how to call it.

    The kernel is elementwise, sees valid parameters only, and returns arrays or a `Count`.
    """

    kernel: Callable[..., PyTree]
    name: str
    domains: dict[str, Domain]
    relations: tuple[Relation, ...]
    loops: bool
    closure: bool
    paired: bool
    lookup: bool
    discrete: bool

    def __call__(
        self,
        key: Array,
        shape: ShapeLike | None,
        dtype: DType,
        out_sharding: Sharding,
        *values: ArrayLike,
        shared: Sequence[PyTree] = (),
        event: Shape = (),
        time: Shape = (),
        cast: bool = True,
        **options: Any,
    ) -> Any:
        """Check the arguments and draw an array of shape (*time, *shape, *event).

        With `cast` off, `dtype` only sets the precision, and results keep the kernel's types.
        """
        key, working = as_key(key), working_dtype(dtype)
        named = {
            name: domain.read(self.name, name, value, working)
            for (name, domain), value in zip(self.domains.items(), values, strict=True)
        }
        batches = {name: x.shape[: x.ndim - self.domains[name].rank] for name, x in named.items()}
        shape = as_shape(shape, **batches)
        check_size(shape + event)
        for relation in self.relations:
            message = f"{self.name}: {relation.message}"
            require(relation.holds, message, *(named[name] for name in relation.names))
        sharding = shardings.as_sharding(out_sharding, time + shape + event)
        local = shardings.is_local((key, named, shared))
        call = _Call(self, shape, event, time, dtype, cast, sharding, local, tuple(options.items()))
        with jax.disable_jit(False):  # Under the caller's disable_jit, loops would take hours.
            return _sample(call, key, tuple(named.values()), tuple(shared))


def law(
    name: str,
    *relations: Relation,
    loops: bool = False,
    closure: bool = False,
    paired: bool = False,
    lookup: bool = False,
    discrete: bool = False,
    **domains: Domain,
) -> Callable[[Callable[..., PyTree]], Law]:
    """Make a kernel into a `Law` with these parameters, in order.

    Args:
        loops: the kernel has a data-dependent loop, so run it in chunks and fold vmap into it.
        closure: the kernel calls the user's functions.
        paired: the kernel takes one variate from shared hashes, so lay its elements out in pairs.
        lookup: the kernel reads a table at a `Stream.address`, so chunk it where that is stored.
        discrete: the draws have no derivative, even if their dtype is a float.
    """
    traits = (loops, closure, paired, lookup, discrete)
    return lambda kernel: Law(kernel, name, domains, relations, *traits)


unit_uniform = law("uniform", paired=True)(Stream.uniform)


@dataclasses.dataclass(frozen=True)
class _Call:
    law: Law
    shape: Shape
    event: Shape
    time: Shape
    dtype: DType
    cast: bool
    sharding: NamedSharding | None
    local: bool
    options: tuple[tuple[str, Any], ...]

    def kernel(self, stream: Stream, operands: Sequence[Array], shared: PyTree) -> PyTree:
        with lenient():
            valid, operands = self._made_safe(operands)
            result = self.law.kernel(stream, *operands, *shared, **dict(self.options))
            if isinstance(result, Count):
                result = result.astype(self.dtype)
            elif self.cast:
                result = jax.tree.map(lambda x: x.astype(self.dtype), result)
            if valid is True:
                return result
            if valid.ndim:
                valid = lax.broadcast_to_rank(valid, len(self.time + stream.shape))
            return jax.tree.map(functools.partial(spoil, valid), result)

    def _made_safe(self, operands: Sequence[Array]) -> tuple[ArrayLike, list[Array]]:
        """Which elements have valid parameters, and the parameters with bad ones replaced."""
        domains = self.law.domains
        named = dict(zip(domains, operands, strict=True))
        valid: ArrayLike = True

        def replace(good: Array, name: str) -> None:
            good = lax.expand_dims(good, range(good.ndim, good.ndim + domains[name].rank))
            named[name] = jnp.where(good, named[name], domains[name].safe)

        for name, domain in domains.items():
            if domain.kind == "any":
                continue
            good = jnp.all(domain.holds(named[name]), axis=tuple(range(-domain.rank, 0)))
            replace(good, name)
            valid &= good
        for relation in self.law.relations:
            good = relation.holds(*(named[name] for name in relation.names))
            for name in relation.names:
                replace(good, name)
            valid &= good
        return valid, list(named.values())


@functools.partial(jax.jit, static_argnums=0)
def _sample(call: _Call, key: Array, values: Sequence[Array], shared: PyTree) -> PyTree:
    law, shape, lead = call.law, call.shape, len(call.time)
    ranks = tuple(domain.rank for domain in law.domains.values())
    if law.discrete and jnp.issubdtype(call.dtype, jnp.floating):
        values = no_gradient(f"The parameters of {law.name}, a discrete law,", values)
    elif law.discrete:
        values = lax.stop_gradient(values)
    operands = [
        lax.broadcast_to_rank(x, len(shape) + rank) if x.ndim > rank else x
        for x, rank in zip(values, ranks, strict=True)
    ]
    sharding = call.sharding and shardings.part(call.sharding, lead, len(shape))
    width = max(math.prod(call.event), 1)
    working = working_dtype(call.dtype)
    traits = {
        "loops": law.loops,
        "closure": law.closure,
        "paired": law.paired,
        "lookup": law.lookup,
    }
    job = Job(call.kernel, shape, ranks, working, sharding, call.local, width, lead, **traits)
    result = run(job, key_words(key), operands, shared)
    return jax.tree.map(lambda x: shardings.place(x, call.sharding), result)
