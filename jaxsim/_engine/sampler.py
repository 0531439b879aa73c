"""Making a sampler out of a kernel and the domains of its parameters."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from .._arguments.arrays import on_device
from .._arguments.checks import Strictness, check_p, strictness
from .._arguments.domains import Domain, Relation
from .._arguments.dtypes import is_kind, needs_x64, working_dtype
from .._arguments.failures import as_counts, fail_quietly, fail_unless, flag_nans, flag_p, flagged
from .._arguments.keys import as_key, one_key
from .._arguments.parameters import Parameters
from .._arguments.shapes import as_lengths, check_looped_size, check_size
from .._arguments.shardings import as_named, as_sharding, block_shape
from .._backend import internals
from .._backend.modes import has_x64, size_bound, standard_promotion
from .._bits import variate
from .._bits.stream import Stream, key_words
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, DType, Numbers, PyTree, Shape, ShapeLike, Sharding
from . import devices, marks
from .closures import afresh
from .count import ExactCount
from .job import Job, Operands, Trait
from .primitive import draw_p, run_job

#: Putting a number on a device to stay costs as much as sending it along with this many calls.
_KEPT_AFTER = 32
#: The types of numbers that can be the key of a cache.
_PLAIN = frozenset({int, float, bool, np.bool_, np.int32, np.int64, np.float32, np.float64})
_NO_PALLAS = (
    "jaxsim cannot draw inside a Pallas kernel. Draw outside it and pass the draws in, or call "
    "jax.random there, which jaxsim.patch() leaves to JAX."
)


@dataclasses.dataclass(frozen=True, eq=False)
class KernelSampler:
    """A kernel with all that it takes to call it. Make one with `kernel_sampler`.

    The kernel is called as kernel(stream, *parameters, *shared, **options). It is elementwise, sees
    valid parameters only, and returns arrays or an `ExactCount`.
    """

    kernel: Callable[..., PyTree]
    parameters: Parameters
    traits: Trait
    score: Callable[..., marks.Score] | None = None
    results: int = 1
    family: Callable[..., str | None] | str | None = None
    inverse: Callable[..., Any] | str | None = None

    def __call__(
        self,
        key: Array,
        *values: ArrayLike,
        shape: ShapeLike | None = None,
        dtype: Any = np.float32,
        out_sharding: Sharding = None,
        shared: Sequence[PyTree] = (),
        event: Shape = (),
        leading: Shape = (),
        cast: bool = True,
        **options: Hashable,
    ) -> Any:
        """Check the arguments and draw. An eager draw runs only this, so static work is cached.

        Args:
            key: the user's key.
            *values: the user's parameters, one for each domain. Each element may have its own.
            shape: the shape of the elements; by default, that of the parameters.
            dtype: the type of the draws, which also sets the precision of the arithmetic.
            out_sharding: where the whole result lives.
            shared: pytrees that all elements read alike, such as a table. They are not checked.
            event: the axes that the kernel puts after `shape`, such as that of a vector.
            leading: the axes that the kernel puts before `shape`, such as time.
            cast: whether to convert the kernel's results to `dtype`.
            **options: static keywords for the kernel. Each combination is compiled on its own.

        Returns:
            What the kernel returns, in which each array has the shape (*leading, *shape, *event).
        """
        if needs_x64(dtype):
            with jax.enable_x64():
                named: Any = dict(options, shape=shape, dtype=dtype, out_sharding=out_sharding)
                named.update(cast=cast, shared=shared, event=event, leading=leading)
                return self(key, *values, **named)
        if internals.is_tracing_pallas():
            internals.refuse_in_pallas([draw_p, check_p, flag_p], _NO_PALLAS)
        key, settings = one_key(key), (has_x64(), strictness())
        is_tracer = isinstance(key, jax.core.Tracer)
        if all([type(value) in _PLAIN for value in values]):
            numbers = _read_numbers(self.parameters, dtype, settings, *values)  # type: ignore[arg-type]
            arrays = numbers.on_host if is_tracer else numbers.for_eager_call()
        else:
            arrays = self.parameters.read(values, dtype)
        sample = _compiled(
            _GuardedKernel(self, dtype, cast, leading, tuple(options.items()), strictness()),
            None if shape is None else as_lengths(shape),
            tuple([x.shape for x in arrays]),
            event,
            as_named(out_sharding),
            is_tracer and internals.is_tracing_loop(),
        )
        if shared and is_tracer:
            sample = functools.partial(afresh, sample)
        if internals.setting("jax_disable_jit"):  # Uncompiled, the loops would take hours.
            sample = jax.disable_jit(False)(sample)
        if internals.guards_transfers():  # Checked values may be on the host.
            sample = jax.transfer_guard_host_to_device("allow")(sample)
        return sample(key, arrays, tuple(shared))


def kernel_sampler(
    name: str,
    *,
    traits: Trait = Trait.NONE,
    relations: Sequence[Relation] = (),
    score: Callable[..., marks.Score] | None = None,
    results: int = 1,
    family: Callable[..., str | None] | str | None = None,
    inverse: Callable[..., Any] | str | None = None,
    **domains: Domain,
) -> Callable[[Callable[..., PyTree]], KernelSampler]:
    """Return a decorator that makes a kernel into a sampler.

    Args:
        name: the public name, for error messages and profiles.
        traits: all the kernel's traits, joined by `|`.
        relations: conditions on several parameters together.
        score: for a discrete draw, score(x, *parameters, **options) lets an estimate
            differentiate it. Without one, that raises.
        results: with `Trait.SCALAR`, how many numbers the kernel returns, in a tuple if several.
        family: for continuous numbers, their name in `montecarlo/_gradient/families.py`, or a
            function of the options that gives it. An estimate can then follow them across a jump.
        inverse: the kernel again, but of standard normals in the shape of the draws, in place of
            the stream; or its name in `montecarlo/_normals/quantiles.py`. It defaults to `family`.
            Sobol points and rare events can then choose the draws.
        **domains: the domain of each parameter, in the kernel's order.
    """
    if not isinstance(traits, Trait) or not all(isinstance(x, Domain) for x in domains.values()):
        raise TypeError(f"{name}: join traits with |, and give each parameter a Domain.")
    return lambda kernel: KernelSampler(
        kernel, Parameters(name, domains, tuple(relations)), traits, score, results, family, inverse
    )


unit_uniform = kernel_sampler("uniform", traits=Trait.PAIRED, family="unit_uniform")(
    variate.uniform
)


@dataclasses.dataclass
class _Numbers:
    """Checked parameters that were given as Python numbers."""

    on_host: tuple[Numbers, ...]
    uses: int = 0

    @functools.cached_property
    def _on_device(self) -> tuple[Numbers, ...]:
        return on_device(self.on_host)

    def for_eager_call(self) -> tuple[Numbers, ...]:
        """Return the numbers, from the device once they have come up often enough to keep there."""
        self.uses += 1
        is_kept = self.uses > _KEPT_AFTER and not jax.sharding.get_abstract_mesh().axis_names
        return self._on_device if is_kept else self.on_host


@functools.lru_cache(maxsize=1024, typed=True)
def _read_numbers(
    parameters: Parameters, dtype: DType, _settings: Hashable, *values: float
) -> _Numbers:
    """Checking Python numbers takes longer than a small draw, and loops repeat their numbers."""
    return _Numbers(parameters.read(values, dtype))


class _GuardedKernel(NamedTuple):
    """A sampler's kernel that gets placeholders for bad parameters, whose elements then fail."""

    sampler: KernelSampler
    dtype: Any
    cast: bool
    leading: Shape
    options: tuple[tuple[str, Any], ...]
    strictness: Strictness

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree:
        valid, parameters = self.sampler.parameters.guard(parameters)
        result = self.sampler.kernel(stream, *parameters, *shared, **dict(self.options))
        return self.finished(result, valid, len(stream.shape))

    def finished(self, result: PyTree, valid: Numbers, rank: int) -> PyTree:
        """Cast a result whose elements have so many axes, and fail those that are not valid."""
        if isinstance(result, ExactCount):
            result = result.astype(self.dtype)
        elif self.cast:
            result = jax.tree.map(lambda x: x.astype(self.dtype), result)
        if valid is True:
            return result
        if valid.ndim:
            valid = lax.broadcast_to_rank(valid, len(self.leading) + rank)
        fail = fail_quietly if self.strictness is Strictness.TOLERANT else fail_unless
        return jax.tree.map(functools.partial(fail, valid), result)

    @property
    def family(self) -> str | None:
        family = self.sampler.family
        return family(**dict(self.options)) if callable(family) else family

    def __repr__(self) -> str:
        return self.sampler.parameters.owner


class _ByNormals(NamedTuple):
    """A sampler's inverse, which is guarded and flagged as its kernel is."""

    kernel: _GuardedKernel
    rank: int

    def __call__(self, z: Array, values: Sequence[Array], shared: PyTree) -> marks.Inverted:
        kernel, z = self.kernel, z.astype(working_dtype(self.kernel.dtype))
        inverse = kernel.sampler.inverse or kernel.family
        function: Any = marks.QUANTILES[inverse] if isinstance(inverse, str) else inverse
        valid, parameters = kernel.sampler.parameters.guard(values)
        found = function(z, *parameters, *shared, **dict(kernel.options))
        x, smooth = found if isinstance(found, marks.Inverted) else (found, None)
        x = lax.stop_gradient(x) if Trait.DISCRETE in kernel.sampler.traits else x
        x = kernel.finished(x, valid, self.rank)
        return marks.Inverted(_flag(kernel, values, x) if values or shared else x, smooth)


@functools.lru_cache(maxsize=4096)
def _compiled(
    kernel: _GuardedKernel,
    shape: Shape | None,
    parameter_shapes: Sequence[Shape],
    event: Shape,
    out_sharding: NamedSharding | None,
    in_loop: bool,
) -> Callable[..., PyTree]:
    """Return the jitted function of (key, parameters, shared) for one kernel at one shape."""
    parameters, traits, leading = kernel.sampler.parameters, kernel.sampler.traits, kernel.leading
    batch = parameters.batch_shape(shape, parameter_shapes)
    check_size(batch + event)
    whole = as_sharding(out_sharding, leading + batch + event)
    sharding = whole and devices.part(whole, len(leading), len(batch))
    if Trait.LOOPS in traits:
        check_looped_size(block_shape(sharding, batch) if sharding else batch)
    ranks = tuple(domain.rank for domain in parameters.domains.values())
    width = math.prod(event)

    count, dtype = kernel.sampler.results, np.dtype(kernel.dtype)
    types = dtype if count == 1 else (dtype,) * count

    def sample(key: Array, values: Sequence[Array], shared: PyTree) -> PyTree:
        values = parameters.read(values, kernel.dtype, tracers=True)
        values = [
            devices.with_whole_rows(lax.broadcast_to_rank(x, len(batch) + rank), rank)
            for x, rank in zip(values, ranks, strict=True)
        ]

        def draw(*own: Array) -> PyTree:
            x = drawn(key, shared, *own)
            if not (kernel.sampler.inverse or kernel.family):
                return x
            inverse = marks.Inverse(_ByNormals(kernel, len(batch)), leading + batch + event)
            return marks.invertible(x, key, inverse, values, shared)

        if score := kernel.sampler.score:
            own = functools.partial(score, **dict(kernel.options))
            return marks.scored(key, draw, own, *values)
        if family := kernel.family:
            named = dict(zip(parameters.domains, values, strict=True))
            return marks.continuous(key, lambda: draw(*values), family, **named)
        return draw(*values)

    def drawn(key: Array, shared: PyTree, *values: Array) -> PyTree:
        if Trait.DISCRETE in traits:
            is_loud = (
                is_kind(kernel.dtype, "float") and kernel.strictness is not Strictness.TOLERANT
            )
            what = f"The parameters of {parameters.owner}, a discrete law,"
            values = (no_gradient if is_loud else marks.constant)(what, values)
        job = Job(
            kernel=kernel,
            traits=traits,
            shape=batch,
            ranks=ranks,
            dtype=working_dtype(kernel.dtype),
            x64=has_x64(),
            sharding=sharding,
            width=width if size_bound(width) else 1,
            leading=len(leading),
            scalar=types if Trait.SCALAR in traits else None,
            in_loop=in_loop,
        )
        result = run_job(
            job, Operands(key_words(as_key(key)), tuple(values), devices.replicated(shared))
        )
        result = jax.tree.map(lambda x: devices.place(x, whole), result)
        can_fail = bool(values or shared) and Trait.CLOSURE not in traits
        return jax.tree.map(lambda x: _flag(kernel, values, x), result) if can_fail else result

    sample.__name__ = parameters.owner
    return jax.jit(sample)


def _flag(kernel: _GuardedKernel, values: Sequence[Array], x: Array) -> Array:
    """Record which draws have failed: by their value where that tells, else by their parameters."""
    if Trait.COUNTS in kernel.sampler.traits and is_kind(x.dtype, "integer"):
        return as_counts(x)
    if not is_kind(x.dtype, "integer or bool"):
        return flag_nans(x)
    with standard_promotion():
        valid = kernel.sampler.parameters.guard(lax.stop_gradient(values), everything=True)[0]
    if valid is True:
        return x
    first = len(kernel.leading)
    return flagged(x, ~lax.expand_dims(valid, [*range(first), *range(first + valid.ndim, x.ndim)]))
