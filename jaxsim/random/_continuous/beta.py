"""The beta law."""

from typing import Literal, TypeAlias

from ..._algorithms.gamma import draw_shares
from ..._arguments.domains import GAMMA_SHAPE, GAMMA_SHAPE_OR_ZERO, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding
from .._modes import JaxMethod

BetaMethod: TypeAlias = Literal["gamma_ratio", JaxMethod]


_SOME_SHAPE = Relation(
    ("a", "b"),
    lambda a, b: GAMMA_SHAPE.holds(a) | GAMMA_SHAPE.holds(b),
    f"a or b must be {GAMMA_SHAPE.text}, got {{}} and {{}}. Raise one of them.",
)


@kernel_sampler(
    "beta",
    traits=Trait.LOOPS,
    family="beta",
    relations=[_SOME_SHAPE],
    a=GAMMA_SHAPE_OR_ZERO,
    b=GAMMA_SHAPE_OR_ZERO,
)
def _beta(stream: Stream, a: Array, b: Array) -> Array:
    return draw_shares(stream, a, b)[0]


def beta(
    key: Array,
    a: ArrayLike,
    b: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: BetaMethod = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the beta distribution.

    Its density is in proportion to x^(a - 1) (1 - x)^(b - 1) on [0, 1].

    Args:
        key: a PRNG key.
        a, b: non-negative, and not both 0. At tiny shapes most draws round to 0 or 1.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: "gamma_ratio", the default: G1 / (G1 + G2), with the scales kept as logarithms. The
            methods of `jax.random` give it too.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> click_rates = random.beta(key, a=[13, 40], b=[87, 160])
    >>> print(click_rates)
    [0.11 0.21]
    """
    as_option("method", method, BetaMethod)
    return _beta(key, a, b, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
