"""Integrals and expectations, in blocks of bounded memory."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from .. import random
from .._arguments.arrays import as_float
from .._arguments.domains import read_box
from .._arguments.dtypes import as_dtype
from .._arguments.keys import as_key
from .._arguments.options import as_function
from .._arguments.shapes import as_size
from .._bits.stream import threefry_key
from .._math.elementary import clip_inside
from .._math.modes import lenient, varying_like
from .._types import Array, ArrayLike, Numbers, PyTree, Sampler, Shape
from . import _moments
from ._mesh import as_mesh, share_out

#: Numbers in one block of points.
_BLOCK = 1 << 17
#: Blocks are summed into at most this many partial results, which are then pooled. The cut does
#: not depend on the mesh, so neither does the rounding.
_SLOTS = 512


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A Monte Carlo estimate, with the shape of what was averaged.

    >>> estimate = montecarlo.expectation(key, jnp.square, random.normal, 100_000)
    >>> low, high = estimate.interval(0.999)
    >>> bool(low < 1 < high)
    True
    """

    value: Array
    #: The estimated standard deviation of `value`.
    stderr: Array
    #: The effective sample size: (sum w)^2 / sum w^2 for importance weights w, else n.
    ess: Array
    #: The number of evaluations.
    n: int = dataclasses.field(metadata={"static": True})

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The confidence interval from the central limit theorem, as (low, high)."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, got {level}. Pass 0.95 for 95%.")
        margin = -statistics.NormalDist().inv_cdf((1 - level) / 2) * self.stderr
        return self.value - margin, self.value + margin


def _size(tree: PyTree) -> int:
    return sum(math.prod(x.shape) for x in jax.tree.leaves(tree))


@functools.partial(jax.jit, static_argnames=("n", "mesh"))
def _average(
    key: Array, f: Any, sampler: Sampler, log_weight: Any, *, n: int, mesh: Mesh | None
) -> tuple[Array, Array, Array]:
    key = threefry_key(key)
    point = jax.eval_shape(functools.partial(sampler, shape=()), key)
    size = min(max(_BLOCK // max(_size(point), _size(jax.eval_shape(f, point)), 1), 16), n)
    whole_blocks, rest = divmod(n, size)
    rounds = -(-n // (size * _SLOTS))

    @jax.checkpoint
    def block(number: Array, shared: Any) -> list[_moments.Moments]:
        key, f, sampler, log_weight = shared
        points = sampler(jax.random.fold_in(key, number), shape=(size,))
        values = as_float("The values of f", jax.vmap(f)(points))
        used = jnp.arange(size) < jnp.where(
            number < whole_blocks, size, rest * (number == whole_blocks)
        )
        if log_weight is None:
            return [_moments.of_terms(values, None, used)]
        logs = jax.vmap(log_weight)(points).astype(values.dtype)
        if logs.ndim != 1:
            raise ValueError(
                f"log_weight must return one number for one point, got shape {logs.shape[1:]}. "
                "Sum over the point's axes."
            )
        return [_moments.of_terms(x, logs, used) for x in (values, jnp.ones_like(logs))]

    def slot(index: Array, shared: Any) -> list[_moments.Moments]:
        def add(total: Any, r: Array) -> tuple[Any, None]:
            both = jax.tree.map(lambda *x: jnp.stack(x), total, block(index * rounds + r, shared))
            return varying_like(list(map(_moments.pooled, both)), index), None

        like = jax.eval_shape(block, index, shared)
        empty = varying_like(
            jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like), index, shared
        )
        return lax.scan(add, empty, lax.iota(np.uint32, rounds))[0]

    def slots(indices: Array, shared: Any) -> Any:
        return lax.map(lambda index: slot(index, shared), indices)

    with lenient():
        count = -(-n // (size * rounds))
        parts = share_out(slots, count, (key, f, sampler, log_weight), mesh, gather=True)
        terms, *weights = map(_moments.pooled, parts)
        spread = sum(w.squares / w.size / w.mean**2 for w in weights)
        return terms.value, terms.stderr, jnp.asarray(float(n) / (1 + spread), terms.mean.dtype)


def expectation(
    key: Array,
    f: Callable[[Any], ArrayLike],
    sampler: Sampler,
    n: int,
    *,
    log_weight: Callable[[Any], ArrayLike] | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate E f(X) from n draws of X, in memory that does not grow with n.

    The estimate is differentiable in whatever `f`, `sampler` and `log_weight` close over. One
    NaN from `f` makes it NaN.

    Args:
        f: takes one draw, and returns a number or an array.
        n: from 2 to 2^40.
        log_weight: for importance sampling, the log of the ratio of the target's density to the
            sampler's at one draw. Both must be normalised. The weights are never formed on
            their own, so they may be beyond the range of a float.
        mesh: share the work out over these devices; the result is the same.

    >>> shifted = lambda key, shape: 6 + random.normal(key, shape)
    >>> tail = montecarlo.expectation(
    ...     key, lambda x: x > 6, shifted, 1_000_000, log_weight=lambda x: 18 - 6 * x
    ... )
    >>> f"{tail.value:.1e}"
    '9.9e-10'
    """
    n = as_size("n", n, 2, 1 << 40)
    weight = None if log_weight is None else as_function("log_weight", log_weight)
    functions = as_function("f", f), as_function("sampler", sampler), weight
    value, stderr, ess = _average(as_key(key), *functions, n=n, mesh=as_mesh(mesh))
    return Estimate(value, stderr, ess, n)


def _unit_cube(like: Array, key: Array, shape: Shape) -> Array:
    return random.uniform(key, shape + like.shape, like.dtype)


def _in_box(f: Callable[[Array], Numbers], low: Array, high: Array, u: Array) -> Array:
    """f at a point strictly inside the box, so that a pole on its edge does no harm."""
    x = clip_inside(low + (high - low) * u, low, high, low.dtype, open_low=True)
    return as_float("The values of f", jnp.asarray(f(x)))


def _with_mirror(f: Callable[[Array], Numbers], low: Array, high: Array, u: Array) -> Array:
    return jax.vmap(functools.partial(_in_box, f, low, high))(jnp.stack([u, 1 - u])).mean(axis=0)


def integrate(
    key: Array,
    f: Callable[[Array], ArrayLike],
    low: ArrayLike,
    high: ArrayLike,
    n: int,
    *,
    antithetic: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the integral of f over a box from n uniform points, as `expectation` does.

    Args:
        f: takes one point, of the shape of `low`, and returns a number or an array.
        low, high: the finite corners of the box, with low < high, in any dimension.
        antithetic: use n // 2 points and their mirror images through the centre of the box,
            which lowers the error for a monotone f.

    >>> estimate = montecarlo.integrate(key, lambda x: jnp.exp(-(x**2)), 0.0, 1.0, 1_000_000)
    >>> round(float(estimate.value), 2)
    0.75
    """
    low, high = read_box("integrate", low, high, as_dtype(None))
    points = 2 if antithetic else 1
    n = as_size("n", n, 2 * points, 1 << 40) // points
    term = Partial(_with_mirror if antithetic else _in_box, as_function("f", f), low, high)
    mean = expectation(key, term, Partial(_unit_cube, low), n, mesh=mesh)
    volume = jnp.prod(high - low).astype(mean.value.dtype)
    return Estimate(mean.value * volume, mean.stderr * volume, mean.ess * points, n * points)
