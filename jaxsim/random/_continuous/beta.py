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
    """The law with density in proportion to x^(a - 1) (1 - x)^(b - 1) on [0, 1].

    Args:
        a, b: non-negative, and not both 0. At tiny shapes most draws round to 0 or 1.
        method: "gamma_ratio", the default: G1 / (G1 + G2), with the scales kept as logarithms.
            The methods of `jax.random` give it too.

    >>> round(float(random.beta(key, 2, 3, (100_000,)).mean()), 1)
    0.4
    """
    as_option("method", method, BetaMethod)
    return _beta(key, a, b, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
