"""Running a function that needs no key as a draw is run.

It is then lowered late, computed in chunks, and differentiated by its elementwise derivatives.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import has_x64, varying_like
from .._bits.stream import Stream
from .._types import Array, PyTree
from .job import Job, Operands, Trait
from .primitive import run_job


@dataclasses.dataclass(frozen=True)
class _Keyless:
    function: Callable[..., Array]

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> Array:
        arrays = [jnp.broadcast_to(x, stream.shape) for x in parameters]
        return self.function(*varying_like(arrays))


def evaluate(
    function: Callable[..., Array], arrays: Sequence[Array], *, values_per_element: int
) -> Array:
    """Compute function(*arrays) for floats of one type. The function is hashable and elementwise.

    `values_per_element` is about how many temporaries it holds at once, which shortens its chunks.
    """
    shape, dtype = jnp.broadcast_shapes(*(x.shape for x in arrays)), arrays[0].dtype
    ranks, zero = (0,) * len(arrays), jnp.zeros((), np.uint32)
    job = Job(
        kernel=_Keyless(function),
        traits=Trait.LOOPS,
        shape=shape,
        ranks=ranks,
        dtype=dtype,
        x64=has_x64(),
        width=values_per_element,
        scalar=dtype,
    )
    parameters = tuple(lax.broadcast_to_rank(x, len(shape)) for x in arrays)
    return run_job(job, Operands((zero, zero), parameters, ()))
