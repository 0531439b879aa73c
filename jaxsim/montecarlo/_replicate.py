"""Independent replicates of an experiment, each with a key that depends on its number alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .._arguments.arrays import is_traced
from .._arguments.keys import as_key
from .._arguments.options import as_function
from .._arguments.shapes import as_size
from .._backend.modes import varying_like
from .._engine.keys import fold_in
from .._engine.pieces import in_batches, in_pieces
from .._types import Array, PyTree
from ._mesh import as_mesh, share_out

_DEFAULT_CHUNK = 256
#: The progress bar moves about this many times.
_UPDATES = 100


@functools.partial(jax.jit, static_argnames=("n", "chunk", "mesh", "gather"))
def _run(
    key: Array,
    experiment: Any,
    start: Array,
    *,
    n: int,
    chunk: int | None,
    mesh: Mesh | None,
    gather: bool,
) -> PyTree:
    def work(numbers: Array, shared: Any) -> PyTree:
        key, experiment, start = shared

        def one(i: Array) -> PyTree:
            return jax.tree.map(jnp.asarray, experiment(fold_in(varying_like(key, i), start + i)))

        if "rbg" in str(key.dtype):  # Under vmap those generators make all bits from the first key.
            return lax.map(one, numbers)
        if chunk:
            return in_batches(one, chunk, numbers)
        return in_pieces(in_batches, jax.jit(one), numbers.size, numbers, least=_DEFAULT_CHUNK)

    return share_out(work, n, (key, experiment, start), mesh, gather)


def replicate(
    key: Array,
    experiment: Callable[[Array], PyTree],
    n: int,
    *,
    start: int = 0,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Stack experiment(random.fold_in(key, i)) for i from `start` to start + n - 1.

    So a replicate can be rerun alone, and a run resumed, however the work was cut.

    Args:
        key: a PRNG key.
        experiment: takes a key and returns any pytree of arrays.
        start, n: with start + n at most 2^32.
        chunk: how many replicates a device computes at once, which bounds the memory. By default
            it is 256 on a CPU, and on an accelerator as many as take about a gigabyte.
        mesh: share the replicates out over these devices. The results stay sharded if the devices
            divide n and there is no progress bar; otherwise every device gets them all.
        progress: show a bar, which needs tqdm and cannot be traced.

    Returns:
        What `experiment` returns, with a first axis of length n on every leaf.

    >>> largest = lambda key: random.normal(key, (100,)).max()
    >>> print(montecarlo.replicate(key, largest, 4))
    [2.44 2.35 2.54 2.97]
    """
    key, start = as_key(key), as_size("start", start, 0, 2**32 - 1)
    n = as_size("n", n, 0, min(2**32 - start, 2**32 - 1))
    chunk = None if chunk is None else as_size("chunk", chunk, 1)
    function, mesh = as_function("experiment", experiment), as_mesh(mesh)

    def run(first: int, count: int) -> PyTree:
        return _run(
            key, function, np.uint32(first), n=count, chunk=chunk, mesh=mesh, gather=progress
        )

    if not progress or not n:
        return run(start, n)
    if is_traced(key):
        raise TypeError("progress=True cannot report from inside jit or vmap. Pass progress=False.")
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install jaxsim-sampling[progress].") from error
    together = (chunk or _DEFAULT_CHUNK) * (mesh.size if mesh else 1)
    stride, pieces = together * -(-n // (together * _UPDATES)), []
    with tqdm(total=n, unit="replicate") as bar:
        for first in range(0, n, stride):
            count = min(stride, n - first)
            pieces.append(jax.block_until_ready(run(start + first, count)))
            bar.update(count)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
