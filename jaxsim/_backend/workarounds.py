"""Workarounds for XLA's optimiser and for faults of JAX. `_engine/packing.py` has two more.

Each says on which versions of JAX it was seen. `python tools/check_workarounds.py` reproduces
each cause without its workaround, and reports whether it is still there. A workaround can go once
that says "gone" on the oldest supported JAX. Where the cure depends on the version, `releases.py`
has the fact that decides it.

A *fusion* is a group of operations that XLA compiles into one loop.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, DType, Numbers, PyTree
from . import internals
from .modes import size_bound, zeros_like_output
from .releases import FACTS
from .target import target

_MOST_OPAQUE_ZEROS = 8
#: Fewer words than this are hashed sooner than another kernel would start.
_STORED_KEYS_FROM = 16
#: Integers are divided one at a time, and floats in vectors.
_MOST_DIVIDED = {"uint32": 16, "float32": 256}


@jax.custom_jvp
def opaque(x: Array) -> Array:
    """Return the finite float x behind a cheap operation that XLA does not see through.

    XLA ends a fusion at a division or a root that has several uses. Behind this maximum, the
    division has one use, and the maximum is copied freely. This is for speed alone.

    Seen on JAX 0.10.2.
    """
    return x if jnp.iscomplexobj(x) else lax.max(x, jnp.finfo(x.dtype).min)


opaque.defjvps(lambda tangent, *_: tangent)


def rounded(x: Array) -> Array:
    """Keep the rounding of the finite float x, where a result depends on it.

    XLA regroups sums with constants, and chains of divisions, as if nothing rounded. Unlike
    `opaque`, this is needed for correctness.

    Seen on JAX 0.10.2.
    """
    return opaque(x)


def rounded_to(x: Array, dtype: DType) -> Array:
    """Return x.astype(dtype).astype(x.dtype), for floats.

    XLA's GPU backend deletes a cast to a narrower float and back, and with it the rounding.

    Seen on JAX 0.11.2 and 0.12.1.
    """
    narrow, own = jnp.finfo(dtype), jnp.finfo(x.dtype)
    if narrow.bits >= own.bits:
        return x
    near = lax.reduce_precision(x, own.nexp, narrow.nmant)
    if narrow.minexp > own.minexp:  # Its subnormal floats are evenly spaced.
        spacing = float(narrow.smallest_subnormal)
        near = jnp.where(abs(x) < float(narrow.tiny), jnp.round(x / spacing) * spacing, near)
    return jnp.where(abs(near) > float(narrow.max), near * np.inf, near)


def materialize(function: Callable[[], PyTree]) -> PyTree:
    """Compute function() once, in its own shape, and store the result.

    XLA's CPU backend copies a producer into each of its consumers, hash and all. An optimisation
    barrier should prevent that, but it drops those before it fuses. It never fuses out of a
    conditional, and it never copies a division, which serves for a tiny array.

    Seen on JAX 0.10.2. From JAX 0.12.0 the barrier is enough.
    """
    if target().accelerator:
        return function()
    if target().cpu and FACTS.prefers_barriers:
        return lax.optimization_barrier(function())
    function = jax.jit(function)
    if target().cpu and _is_tiny(like := jax.eval_shape(function)):
        return lax.div(function(), lax.optimization_barrier(like.dtype.type(1)))

    def fenced() -> PyTree:
        always = lax.optimization_barrier(np.True_)
        return lax.cond(always, function, lambda: zeros_like_output(function))

    return fenced() if target().cpu else lax.platform_dependent(cpu=fenced, default=function)


def kept_apart(inputs: PyTree) -> PyTree:
    """Return the inputs of a long formula, whose own formulas a GPU then does not fuse into it.

    XLA's GPU backend took minutes to weigh the fusions of two unrolled categories of a multinomial
    draw with weights for each row.

    Seen on JAX 0.11.2 and 0.12.1. `make gpu-compile` has that job.
    """
    return lax.optimization_barrier(inputs) if target().accelerator else inputs


def stored_keys(words: Array) -> Array:
    """Return the words of many keys, which a CPU then stores before it hashes them.

    A `scan` cuts each step's keys out of a larger array. If that cut is fused into the hash, the
    loop is not vectorised.

    Seen on JAX 0.12.1.
    """
    is_many = size_bound(words.size) >= _STORED_KEYS_FROM
    return lax.optimization_barrier(words) if FACTS.prefers_barriers and is_many else words


@jax.custom_jvp
def with_stored_gradient(x: Array) -> Array:
    """Return x. In reverse mode, its gradient is stored before anything uses it.

    A model cuts parameters out of one array, so their gradients are padded and added. XLA's CPU
    backend fuses all that leads to them into that padding, which it does not vectorise.

    Seen on JAX 0.12.1.
    """
    return x


with_stored_gradient.defjvps(lambda tangent, *_: lax.optimization_barrier(tangent))


def stored(x: Array) -> Array:
    """Return the float x, which a CPU then computes once, however many fusions read it.

    This is `materialize` for the result of a long formula, beside which a division costs nothing.

    Seen on JAX 0.10.2. From JAX 0.12.0 the barrier is enough.
    """
    if not target().cpu:
        return x
    if FACTS.prefers_barriers:
        return lax.optimization_barrier(x)
    return x / lax.optimization_barrier(x.dtype.type(1))


def _is_tiny(like: Any) -> bool:
    """Whether this is one array so small that dividing it costs less than a conditional."""
    limit = _MOST_DIVIDED.get(str(getattr(like, "dtype", None)))
    return limit is not None and size_bound(like.size) <= limit


def opaque_zeros() -> Iterator[Array]:
    """Yield uint32 zeros that XLA cannot tell are equal.

    XLA's GPU backend stores a value that feeds both a lookup and anything else. Copies of the
    value that each depend on one of these zeros go into one fusion, where LLVM merges them again.

    Seen on JAX 0.12.1, by `make gpu-compile`, which fails if a table draw stores anything.
    """
    while True:
        yield from lax.optimization_barrier((np.uint32(0),) * _MOST_OPAQUE_ZEROS)


@functools.cache
def has_avx512() -> bool:
    """Whether this CPU has AVX-512, and so wide registers and a fast vector gather.

    Without such a gather, LLVM computes all that leads to an index one element at a time, and that
    includes the hash behind a lookup.

    Seen on JAX 0.10.2 to 0.12.1, with AVX2.
    """
    features = np.show_config("dicts").get("SIMD Extensions", {})
    found = {*features.get("baseline", ()), *features.get("found", ())}
    return bool(found & {"X86_V4", "AVX512_SKX"})


def reduce_in_one_kernel(
    x: Array, operation: Callable[[Array, Array], Array], axes: Sequence[int]
) -> Array:
    """Reduce non-negative terms by one fusion that also computes them. The identity must be 0.

    XLA's CPU backend stores the terms of a long reduction, and adds a fusion for each factor of
    32 in its length. It does neither for a reduction of two arrays at once. So this adds a dummy
    minimum, which is always 0.

    Seen on JAX 0.10.2 to 0.12.1.
    """

    def combine(a: Any, b: Any) -> Any:
        return operation(a[0], b[0]), lax.select(a[1] < b[1], a[1], b[1])

    total, zero = lax.reduce((x, x), (x.dtype.type(0),) * 2, combine, axes)
    return total + zero


def largest_size(x: Array) -> Array:
    """Return the largest absolute value of floats along the first axis, with no derivative.

    XLA's CPU backend hands a maximum of floats to a library, which takes ten times as long over a
    column. Their bits are in the same order, with NaN on top.

    Seen on JAX 0.10.2 and 0.12.1.
    """
    return abs(lax.stop_gradient(x)).view(f"u{x.dtype.itemsize}").max(axis=0).view(x.dtype)


def minimum_by_sorting(a: Array, b: Numbers) -> Array:
    """Return the smaller of two scalars, for the start of a chunk.

    If the start is plain arithmetic, XLA fuses the chunk into the update of the result, and runs
    that fusion on one thread. It never fuses a sort.

    Seen on JAX 0.12.1.
    """
    return lax.sort(jnp.array([a, b]))[0]


def on_one_thread(function: Callable[[], PyTree]) -> PyTree:
    """Compute function() as one kernel, as XLA does with a loop if it `FACTS.merges_loops`.

    XLA shares a fusion of a few hundred hashes out among its threads, and waking one takes longer
    than the work. It also pays for each small fusion that it starts.

    Seen on JAX 0.12.1.
    """
    return internals.with_attributes(function, xla_cpu_small_call="true", inlineable="false")


def keep_threads(words: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return two arrays of words unchanged, but keep any loop around them from running serially.

    XLA's CPU backend compiles a whole loop into one function for one thread, however large its
    body, unless the body holds an operation such as a sort. This adds a sort of two numbers.

    Seen on JAX 0.12.1. JAX 0.10.2 does so only to small loops.
    """
    if not FACTS.merges_loops:
        return words
    first = words[0].ravel()[0]  # A sort of constants would be moved out of the loop.
    zero = minimum_by_sorting(first, np.uint32(0))
    return words[0] | zero, words[1]


def loop_variant_zero(key_word: Array) -> Array:
    """Return a uint32 zero that, for all XLA knows, changes whenever the key does.

    XLA may move the numbers of the elements out of a loop around the draw, and store them. LLVM
    then cannot see that the two elements of a pair need the same hash. Pass the very array that is
    hashed, since XLA drops an operand of a barrier that nothing else reads.

    Seen on JAX 0.12.1.
    """
    zero = jnp.zeros((), np.uint32)
    return lax.optimization_barrier((key_word, zero))[1] if FACTS.prefers_barriers else zero


def slice_rows(x: Array, start: Array, length: int) -> Array:
    """Return x[start : start + length].

    XLA's CPU backend widens all of a 16-bit float array to cut a part from it. It cuts integers
    as they are.

    Seen on JAX 0.10.2.
    """
    raw = x.view(np.uint16) if x.dtype.itemsize == 2 else x
    return lax.dynamic_slice_in_dim(raw, start, length).view(x.dtype)


def high_product(a: Numbers, b: Numbers) -> Array:
    """Return the upper word of an unsigned product. `lax.mulhi` can fail to lower on a mesh.

    Seen on JAX 0.10.2 and 0.12.1.
    """
    half = 4 * a.dtype.itemsize
    mask = a.dtype.type((1 << half) - 1)
    (a_high, a_low), (b_high, b_low) = ((x >> half, x & mask) for x in (a, b))
    middle = a_high * b_low + (a_low * b_low >> half)
    return a_high * b_high + (middle >> half) + (a_low * b_high + (middle & mask) >> half)


def accurate_log1p(x: Array) -> Array:
    """Return log(1 + x). In float64, JAX's own is up to 128 units in the last place off near -0.4.

    Seen on JAX 0.10.2.
    """
    if x.dtype != np.float64:
        return jnp.log1p(x)
    return jnp.where(x < -0.25, jnp.log(1 + x), jnp.log1p(x))


def exp_or_nan(x: Array) -> Array:
    """Return exp(x). XLA's CPU backend may give a number for a NaN that it knows as it compiles.

    Seen on JAX 0.10.2.
    """
    return jnp.where(jnp.isnan(x), x, jnp.exp(x))
