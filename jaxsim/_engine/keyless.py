"""Running a function that needs no key as a draw is run.

It is then lowered late, computed in chunks, and differentiated by its elementwise derivatives.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import has_x64, varying_like
from .._bits.stream import Stream
from .._types import Array, Numbers, PyTree
from .job import Job, Operands, Trait
from .primitive import run_job

#: About how many values a function with loops holds at once for each element.
_TEMPORARIES = 32


@dataclasses.dataclass(frozen=True)
class _Keyless:
    function: Callable[..., PyTree]
    has_loops: bool

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree:
        def whole(x: Numbers) -> Array:
            return jnp.broadcast_to(jnp.asarray(x, stream.dtype), stream.shape)

        # A loop's state has one shape throughout. Otherwise a scalar is best left as one.
        arrays = [*map(whole, parameters)] if self.has_loops else parameters
        return jax.tree.map(whole, self.function(*varying_like(arrays)))


def evaluate(
    function: Callable[..., PyTree], arrays: Sequence[Array], *, has_loops: bool, results: int
) -> PyTree:
    """Compute function(*arrays), for floats of one type.

    Args:
        function: hashable and elementwise. It is differentiated in forward mode only, so a NaN in
            a branch that `where` does not select does no harm.
        has_loops: whether it has loops, and so many temporaries that it needs short chunks.
        results: how many arrays it returns, in a tuple if they are several. With this, it need
            not be traced to learn its type.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    dtype = arrays[0].dtype
    job = Job(
        kernel=_Keyless(function, has_loops),
        traits=Trait.KEYLESS | (Trait.LOOPS if has_loops else Trait.NONE),
        shape=shape,
        ranks=(0,) * len(arrays),
        dtype=dtype,
        x64=has_x64(),
        width=_TEMPORARIES if has_loops else 1,
        scalar=dtype if results == 1 else (dtype,) * results,
    )
    zero = jnp.zeros((), np.uint32)
    parameters = tuple(lax.broadcast_to_rank(x, len(shape)) for x in arrays)
    return run_job(job, Operands((zero, zero), parameters, ()))
