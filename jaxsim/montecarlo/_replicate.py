"""Independent replicates of an experiment, each with a key that depends on its number alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._arguments.keys import as_key
from .._arguments.options import as_callable
from .._arguments.shapes import as_size
from .._engine.closures import call_compiled, opened
from .._types import Array, PyTree
from ._mesh import as_mesh, brought_to
from ._runs import Runs
from ._stages import UPDATES, finished, progress_bar

_DEFAULT_CHUNK = 256


def _replicates(runs: Runs, experiment: Any, *, n: int, chunk: int | None, **where: Any) -> PyTree:
    return runs.stacked(experiment, n, chunk or _DEFAULT_CHUNK, is_exact=bool(chunk), **where)


def _arrays_of(experiment: Callable[[Array], PyTree], key: Array) -> PyTree:
    return jax.tree.map(jnp.asarray, experiment(key))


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

    A replicate can therefore be rerun alone, and an experiment resumed, however the work was cut.
    If you need only the mean of the results, use `mean`, which does not hold them all.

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
    function = opened(as_callable("experiment", experiment), key, call=_arrays_of)
    mesh = as_mesh(mesh)
    key, function = brought_to(mesh, (key, function))

    def run(first: int, count: int) -> PyTree:
        options = {"n": count, "chunk": chunk, "mesh": mesh, "gather": progress}
        return call_compiled(_replicates, Runs(key, np.uint32(first)), function, **options)

    if not progress or not n:
        return run(start, n)
    together = (chunk or _DEFAULT_CHUNK) * (mesh.size if mesh else 1)
    stride, pieces = together * -(-n // (together * UPDATES)), []
    with progress_bar(n, "replicate", is_shown=True) as show:
        for first in range(0, n, stride):
            count = min(stride, n - first)
            pieces.append(finished(run(start + first, count), "progress=True"))
            show(first + count, n)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
