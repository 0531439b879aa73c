"""The exponential law."""

from typing import Literal, NamedTuple

import jax.numpy as jnp

from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.loops import iterate
from ..._engine.retry import accept, retry
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, Numbers, ShapeLike, Sharding

#: A run of falling uniforms is longer than this with probability 1 / 32!, or 4e-36.
_LONGEST_RUN = 32


@kernel_sampler("exponential", traits=Trait.PAIRED, family="exponential")
def _inversion(stream: Stream) -> Array:
    return variate.exponential(stream)


class _Run(NamedTuple):
    last: Array
    falling: Array
    even: Array


def _von_neumann_trial(stream: Stream, failed_runs: Array) -> Array:
    """Draw U1, U2, ... up to the first rise, at N, and keep U1 if N is even."""

    branch = stream.branches(_LONGEST_RUN)

    def draw(n: Numbers) -> Array:
        return variate.uniforms(branch(n))[0]

    def extend(n: Array, run: _Run) -> _Run:
        u = draw(n)
        return _Run(u, u <= run.last, ~run.even)

    first, falling = draw(0), jnp.ones(stream.shape, bool)
    run = iterate(
        extend, _Run(first, falling, ~falling), lambda run: run.falling, _LONGEST_RUN, start=1
    )
    return accept(run.even, first + failed_runs.astype(stream.dtype))


@kernel_sampler("exponential", traits=Trait.LOOPS, family="exponential")
def _von_neumann(stream: Stream) -> Array:
    return retry(_von_neumann_trial, stream, pass_attempt=True)


_METHODS = {None: _inversion, "inversion": _inversion, "von_neumann": _von_neumann}


def exponential(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    method: Literal["inversion", "von_neumann"] | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the exponential distribution, with density exp(-x) on x > 0.

    Draws range from 2^-65 to 45. Divide them by a rate to scale them.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        method: "inversion", the default, or "von_neumann", which takes no logarithm and compares
            4.30 uniforms a draw.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> rate = 0.5
    >>> waits = random.exponential(key, (4,)) / rate
    >>> print(waits)
    [1.08 1.84 0.49 3.26]
    """
    return _METHODS[as_option("method", method, _METHODS)](
        key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
