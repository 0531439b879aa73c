"""Rejection sampling with the user's own target and proposal."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._arguments.arrays import as_items
from .._arguments.domains import ANY, POSITIVE, read_box
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.options import as_function
from .._arguments.shapes import as_size, widened
from .._backend.modes import per_element
from .._bits import transforms
from .._bits.stream import DRAW_BITS, Stream
from .._distribution.base import Distribution
from .._distribution.convert import as_method
from .._engine.job import Trait
from .._engine.retry import retry
from .._engine.sampler import KernelSampler, kernel_sampler, unit_uniform
from .._math.elementary import by_precision, clip_inside
from .._math.gradients import no_gradient, refuse_gradients_within
from .._types import Array, ArrayLike, Numbers, PyTree, ShapeLike, Sharding

#: At an acceptance rate of 1e-3, an element runs out of trials with probability 2e-22.
MAX_TRIALS = 50_000
_REJECTED, _UNDEFINED, _ACCEPTED, _EXCEEDED = range(4)
_WHAT = "The draws of a rejection sampler"


class Rejection(NamedTuple):
    """The outcome of rejection sampling, for each element.

    >>> result = methods.rejection_box(key, lambda x: 2 * x, 0.0, 1.0, 2.0, (1000,))
    >>> bool(result.accepted.all()), bool(result.bound_exceeded.any())
    (True, False)
    """

    #: The accepted candidate; NaN, or -1, if there is none.
    value: PyTree
    #: Candidates drawn. Geometric with mean c, for normalised densities.
    trials: Array
    #: False if the element ran out of trials, or met a NaN.
    accepted: Array
    #: True if the candidate showed that c is too small. Then all the draws are biased.
    bound_exceeded: Array


def _kernel(stream: Stream, *inputs: Any, max_trials: int) -> Rejection:
    *parameters, propose, log_accept = inputs

    def scored(key: Array, *args: Array) -> tuple[PyTree, Array]:
        candidate = jax.tree.map(jnp.asarray, propose(key, *args))
        ratio = jnp.asarray(log_accept(candidate, *args))
        if ratio.ndim:
            raise ValueError(
                f"log_accept must return one number for one candidate, got shape {ratio.shape}. "
                "Sum over the candidate's axes, and pass per-element parameters in args."
            )
        return candidate, ratio

    one = jax.jit(functools.partial(refuse_gradients_within, _WHAT, scored))

    def trial(stream: Stream, attempt: Array, *args: Array) -> tuple[PyTree, Array]:
        proposing, testing = stream.split()
        args = tuple(jnp.broadcast_to(x, stream.shape) if x.ndim else x for x in args)
        axes = (0, *(0 if x.ndim else None for x in args))
        candidate, ratio = per_element(one, len(stream.shape), axes)(proposing.keys(), *args)
        threshold = transforms.exponential(testing.words(), stream.dtype)
        outcome = jnp.where(-threshold <= ratio, _ACCEPTED, _REJECTED)
        outcome = jnp.where(ratio > by_precision(ratio.dtype, 1e-4, 1e-9), _EXCEEDED, outcome)
        outcome = jnp.where(jnp.isnan(ratio), _UNDEFINED, outcome)
        return candidate, (attempt.astype(np.int32) + 1) * 4 + outcome.astype(np.int32)

    def pending(result: tuple[PyTree, Array]) -> Array:
        return result[1] & 3 == _REJECTED

    parameters = no_gradient(_WHAT, parameters)
    value, status = retry(
        trial, stream, *parameters, is_pending=pending, max_attempts=max_trials, pass_attempt=True
    )
    accepted = status & 3 >= _ACCEPTED
    value = jax.tree.map(functools.partial(fail_unless, accepted), value)
    return Rejection(value, status >> 2, accepted, status & 3 == _EXCEEDED)


@functools.cache
def _sampler_for(arguments: int) -> KernelSampler:
    domains: dict[str, Any] = {f"args[{i}]": ANY for i in range(arguments)}
    return kernel_sampler("rejection", traits=Trait.LOOPS | Trait.CLOSURE, **domains)(_kernel)


def _propose(law: Distribution, key: Array, *_args: Array) -> Array:
    return law.sample(key)


def rejection(
    key: Array,
    propose: Callable[..., PyTree] | Distribution,
    log_accept: Callable[..., ArrayLike],
    shape: ShapeLike = (),
    *,
    args: Sequence[ArrayLike] = (),
    max_trials: int = MAX_TRIALS,
    out_sharding: Sharding = None,
) -> Rejection:
    """Draw from f by proposing from g and keeping a candidate with probability f / (c g).

    The draws have no gradient, and asking for one raises.

    Args:
        key: a PRNG key.
        propose: propose(key, *args) draws one candidate, any pytree of arrays.
        log_accept: log_accept(x, *args) is log f(x) - log(c g(x)) for one candidate. A value above
            0, by more than rounding, is reported; NaN ends the element as not accepted.
        shape: the shape of the draws.
        args: arrays that broadcast against `shape`, so each element has its own parameters.
        max_trials: from 1 to 2^23. An element that has spent them is not accepted. It is part of a
            draw's identity: another `max_trials` gives other values.
        out_sharding: where the draws live, on several devices.

    Returns:
        A `Rejection`. Each leaf of its `value` has `shape` followed by the shape of one candidate.
        Look at its `accepted` and `bound_exceeded` before you trust the values.

    >>> log_accept = lambda x: -((x - 1) ** 2) / 2  # A half-normal, from exponentials.
    >>> result = methods.rejection(key, random.exponential, log_accept, (4,))
    >>> print(result.value, result.trials)
    [1.01 0.43 1.06 1.39] [3 2 1 1]
    """
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple of arrays, got {args!r}. Pass args=(value,).")
    named = {f"args[{i}]": as_items(f"args[{i}]", x) for i, x in enumerate(args)}
    shape = widened(shape, **{name: x.shape for name, x in named.items()})
    return _sampler_for(len(args))(
        key,
        *named.values(),
        shape=shape,
        dtype=as_dtype(None),
        out_sharding=out_sharding,
        shared=[
            Partial(_propose, propose)
            if isinstance(propose, Distribution)
            else as_function("propose", propose),
            as_function("log_accept", log_accept),
        ],
        cast=False,
        max_trials=as_size("max_trials", max_trials, 1, 1 << DRAW_BITS - 1),
    )


def _point_in_box(low: Array, high: Array, key: Array) -> Array:
    x = low + (high - low) * unit_uniform(key, shape=low.shape, dtype=low.dtype)
    return clip_inside(x, low, high, low.dtype, open_low=False)


def _log_under(pdf: Callable[[Array], Numbers], height: Numbers, x: Array) -> Array:
    defined = ~jnp.isnan(x).any() & POSITIVE.holds(jnp.asarray(height))
    return jnp.where(defined, jnp.log(pdf(x) / height), jnp.nan)


def _under(
    owner: str,
    key: Array,
    pdf: Partial,
    low: Numbers,
    high: Numbers,
    height: Numbers,
    **kw: Any,
) -> Rejection:
    box = read_box(owner, low, high, as_dtype(None))
    height = POSITIVE.read(owner, "height", height, as_dtype(None))
    return rejection(key, Partial(_point_in_box, *box), Partial(_log_under, pdf, height), **kw)


def rejection_box(
    key: Array,
    pdf: Callable[[Array], ArrayLike] | Distribution,
    low: ArrayLike,
    high: ArrayLike,
    height: ArrayLike,
    shape: ShapeLike = (),
    *,
    max_trials: int = MAX_TRIALS,
    out_sharding: Sharding = None,
) -> Rejection:
    """Draw from a bounded density, as uniform points under it in a box.

    Args:
        key: a PRNG key.
        pdf: takes one point, of the shape of `low`; it need not be normalised. A negative value
            ends the element as not accepted.
        low, high: the finite corners of the box, with low < high.
        height: at least the largest value of `pdf`.
        shape: the shape of the draws.
        max_trials: as for `rejection`.
        out_sharding: where the draws live, on several devices.

    Returns:
        A `Rejection`. Its `value` has `shape` followed by the shape of one point.

    >>> ramp = methods.rejection_box(key, lambda x: 2 * x, 0.0, 1.0, height=2.0, shape=(4,))
    >>> print(ramp.value)
    [0.97 0.35 0.65 0.75]
    """
    options = {"shape": shape, "max_trials": max_trials, "out_sharding": out_sharding}
    return _under("rejection_box", key, as_method("pdf", pdf, "pdf"), low, high, height, **options)


def _indicator(contains: Callable[[Array], Numbers], x: Array) -> Array:
    return jnp.where(contains(x), 1.0, 0.0)


def rejection_region(
    key: Array,
    contains: Callable[[Array], ArrayLike],
    low: ArrayLike,
    high: ArrayLike,
    shape: ShapeLike = (),
    *,
    max_trials: int = MAX_TRIALS,
    out_sharding: Sharding = None,
) -> Rejection:
    """Draw uniform points of a set that lies inside a box.

    Args:
        key: a PRNG key.
        contains: takes one point, of the shape of `low`, and says whether it is in the set.
        low, high: the finite corners of the box, with low < high.
        shape: the shape of the draws.
        max_trials: as for `rejection`.
        out_sharding: where the draws live, on several devices.

    Returns:
        A `Rejection`. Its `value` has `shape` followed by the shape of one point.

    >>> disc = methods.rejection_region(key, lambda x: x @ x < 1, [-1, -1], [1, 1])
    >>> print(disc.value)
    [0.27 0.69]
    """
    pdf = Partial(_indicator, as_function("contains", contains))
    options = {"shape": shape, "max_trials": max_trials, "out_sharding": out_sharding}
    return _under("rejection_region", key, pdf, low, high, 1.0, **options)
