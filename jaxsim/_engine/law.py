"""A law is a kernel and the domains of its parameters. Its arguments are read here, once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from .._arguments.arrays import is_traced
from .._arguments.checks import checked, is_checkified
from .._arguments.domains import Domain, Relation
from .._arguments.dtypes import is_kind, working_dtype
from .._arguments.keys import as_key, one_key
from .._arguments.labels import co_aligned
from .._arguments.marks import as_counts, spoil, stand_in
from .._arguments.shapes import as_lengths, as_shape, check_looped_size, check_size
from .._arguments.shardings import as_named, as_sharding, block_shape
from .._bits import variate
from .._bits.stream import Stream, key_words
from .._math.gradients import no_gradient
from .._math.modes import has_x64, most
from .._types import Array, ArrayLike, DType, Numbers, PyTree, Shape, ShapeLike, Sharding
from . import devices
from .count import Count
from .job import Job, Operands, Trait
from .primitive import run_job


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """A kernel, called as kernel(stream, *parameters, *shared, **options), and how to call it.

    The kernel is elementwise, sees valid parameters only, and returns arrays or a `Count`.
    """

    kernel: Callable[..., PyTree]
    name: str
    domains: dict[str, Domain]
    relations: tuple[Relation, ...]
    traits: Trait

    def __call__(
        self,
        key: Array,
        shape: ShapeLike | None,
        dtype: Any,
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
        This is all the Python that an eager draw runs, so whatever is static is cached.
        """
        key, x64 = one_key(key), has_x64()
        if all(type(value) in (int, float, bool) for value in values):
            arrays = _read_numbers(self, dtype, x64, *values)  # type: ignore[arg-type]
        else:
            arrays = self.read(values, dtype)
        shape = None if shape is None else as_lengths(shape)
        shapes = tuple([x.shape for x in arrays])
        kernel = (self, dtype, cast, len(time), tuple(options.items()))
        sample = _sampler(
            kernel, shape, shapes, time, event, as_named(out_sharding), is_checkified()
        )
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            # Uncompiled, the loops would take hours.
            sample = jax.disable_jit(False)(sample)
        if jax.transfer_guard_host_to_device.value:  # Checked values may be on the host.
            sample = jax.transfer_guard_host_to_device("allow")(sample)
        return sample(key, arrays, tuple(shared))

    def read(
        self, values: Sequence[ArrayLike], dtype: DType, *, tracers: bool = False
    ) -> tuple[Numbers, ...]:
        """The parameters as arrays, converted and checked; the traced ones only with `tracers`."""
        named, working, values = {}, working_dtype(dtype), co_aligned(self.domains, values)
        for (name, domain), value in zip(self.domains.items(), values, strict=True):
            named[name] = x = domain.shaped(self.name, name, value)
            if tracers or not is_traced(x):
                named[name] = domain.read(self.name, name, x, working)
        if self.relations:
            self.batch_shape(None, [x.shape for x in named.values()])
        for names, holds, message in self.relations:
            related = [named[name] for name in names]
            if tracers or not any(map(is_traced, related)):
                named[names[0]] = checked(related[0], holds, f"{self.name}: {message}", *related)
        return tuple(named.values())

    def batch_shape(self, shape: Shape | None, shapes: Sequence[Shape]) -> Shape:
        pairs = zip(self.domains.items(), shapes, strict=True)
        return as_shape(shape, **{name: s[: len(s) - domain.rank] for (name, domain), s in pairs})


def law(
    name: str, *facts: Trait | Relation, **domains: Domain
) -> Callable[[Callable[..., PyTree]], Law]:
    """Make a kernel into a `Law` with these traits, relations and parameters, in order."""
    traits = next((fact for fact in facts if isinstance(fact, Trait)), Trait.NONE)
    relations = tuple(fact for fact in facts if isinstance(fact, Relation))
    return lambda kernel: Law(kernel, name, domains, relations, traits)


unit_uniform = law("uniform", Trait.PAIRED)(variate.uniform)


@functools.lru_cache(maxsize=1024, typed=True)
def _read_numbers(law: Law, dtype: DType, _x64: bool, *values: float) -> tuple[Numbers, ...]:
    """Checking Python numbers takes longer than a small draw, and loops repeat their numbers."""
    return law.read(values, dtype)


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """A law's kernel, given stand-ins for bad parameters, whose elements are then marked."""

    law: Law
    dtype: Any
    cast: bool
    leading: int
    options: tuple[tuple[str, Any], ...]

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree:
        valid, parameters = self._made_safe(parameters)
        result = self.law.kernel(stream, *parameters, *shared, **dict(self.options))
        if isinstance(result, Count):
            result = result.astype(self.dtype)
        elif self.cast:
            result = jax.tree.map(lambda x: x.astype(self.dtype), result)
        if valid is True:
            return result
        if valid.ndim:
            valid = lax.broadcast_to_rank(valid, self.leading + len(stream.shape))
        return jax.tree.map(functools.partial(spoil, valid), result)

    def _made_safe(self, parameters: Sequence[Array]) -> tuple[Numbers, list[Array]]:
        """Which elements have valid parameters, and the parameters with bad ones replaced."""
        domains = self.law.domains
        named = dict(zip(domains, parameters, strict=True))
        valid: Numbers = True

        def replace(good: Array, name: str) -> None:
            good = lax.expand_dims(good, range(good.ndim, good.ndim + domains[name].rank))
            named[name] = stand_in(good, named[name], domains[name].safe)

        for name, domain in domains.items():
            if domain.guarded:
                good = jnp.all(domain.holds(named[name]), axis=tuple(range(-domain.rank, 0)))
                replace(good, name)
                valid &= good
        for names, holds, _ in self.law.relations:
            if all(domains[name].guarded for name in names):
                good = holds(*(named[name] for name in names))
                for name in names:
                    replace(good, name)
                valid &= good
        return valid, list(named.values())

    def __repr__(self) -> str:
        return self.law.name


@functools.lru_cache(maxsize=4096)
def _sampler(
    fields: tuple[Any, ...],
    shape: Shape | None,
    shapes: Sequence[Shape],
    time: Shape,
    event: Shape,
    out_sharding: NamedSharding | None,
    _checkified: bool,
) -> Callable[..., PyTree]:
    """The compiled function for one law at one shape."""
    kernel = _Guarded(*fields)
    law, batch = kernel.law, kernel.law.batch_shape(shape, shapes)
    check_size(batch + event)
    whole = as_sharding(out_sharding, time + batch + event)
    sharding = whole and devices.part(whole, len(time), len(batch))
    if Trait.LOOPS in law.traits:
        check_looped_size(block_shape(sharding, batch) if sharding else batch)
    ranks, width = tuple(domain.rank for domain in law.domains.values()), math.prod(event)

    def sample(key: Array, values: Sequence[Array], shared: PyTree) -> PyTree:
        values = law.read(values, kernel.dtype, tracers=True)
        if Trait.DISCRETE in law.traits and is_kind(kernel.dtype, "float"):
            values = no_gradient(f"The parameters of {law.name}, a discrete law,", values)
        elif Trait.DISCRETE in law.traits:
            values = lax.stop_gradient(values)
        values = [
            lax.broadcast_to_rank(x, len(batch) + rank)
            for x, rank in zip(values, ranks, strict=True)
        ]
        dtype, x64 = working_dtype(kernel.dtype), has_x64()
        job = Job(
            kernel,
            law.traits,
            batch,
            ranks,
            dtype,
            sharding,
            width if most(width) else 1,
            len(time),
            x64,
            scalar=np.dtype(kernel.dtype) if Trait.SCALAR in law.traits else None,
        )
        result = run_job(
            job, Operands(key_words(as_key(key)), tuple(values), devices.replicated(shared))
        )
        result = jax.tree.map(lambda x: devices.place(x, whole), result)
        return jax.tree.map(as_counts, result) if Trait.COUNTS in law.traits else result

    sample.__name__ = law.name
    return jax.jit(sample)
