"""Pooling the estimates of separate runs, and the record that shows whether they are separate.

An estimate's *origins* have a row for each call behind it: its `Kind`, two words of its key, and
the numbers of its first and its last run.
"""

import dataclasses
import enum
import functools
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.failures import fail_unless
from .._arguments.keys import unconsumed
from .._backend.modes import namespace, standard_promotion
from .._math.wide import scaled
from .._types import Array, Numbers, PyTree
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, map_estimates, with_doubt
from ._moments import Moments, exponent_of, pooled
from ._runs import MOST_RUNS, Runs

#: Parts that lie more standard errors than this from the others do not estimate one number. A part
#: of fewer runs than the second number has too rough an error bar to tell.
_MOST_DISCORD, _LEAST_RUNS = 8, 200


class Kind(enum.IntEnum):
    MEAN = 0
    GRADIENT = 1
    #: A quantile or a shortfall, which is no mean of independent terms.
    LEVEL = 2


def with_origin(estimates: PyTree, kind: Kind, runs: Runs, count: Numbers = MOST_RUNS) -> PyTree:
    """Record the runs behind these estimates. By default they use all that the key gives."""
    words = jax.random.key_data(unconsumed(runs.key))
    words = jnp.pad(words, (0, words.size % 2)).reshape(-1, 2)
    # An rbg key may repeat its first two words, so that their plain difference would be 0.
    name = (words * (2 * jnp.arange(len(words), dtype=np.uint32)[:, None] + 1)).sum(0, np.uint32)
    first = jnp.asarray(runs.start, np.uint32)
    row = jnp.stack([np.uint32(kind), *name, first, first + jnp.asarray(count, np.uint32) - 1])
    return map_estimates(lambda x: dataclasses.replace(x, _origins=row[None]), estimates)


def _are_apart(origins: Numbers) -> Numbers:
    """Whether no two rows share a run. In order of key and first run, two neighbours then would."""
    xp = namespace(origins)
    order = xp.lexsort([origins[..., i] for i in (3, 2, 1)])
    rows = xp.take_along_axis(origins, order[..., None], axis=-2)
    a, b = rows[..., :-1, :], rows[..., 1:, :]
    return ((a[..., 1:3] != b[..., 1:3]).any(-1) | (a[..., 4] < b[..., 3])).all(-1)


def _are_of_one_kind(origins: Numbers) -> Numbers:
    return (origins[..., 0] == origins[..., :1, 0]).all(-1)


def _are_means(origins: Numbers) -> Numbers:
    return (origins[..., 0] != Kind.LEVEL.value).all(-1)


_CONDITIONS = {
    _are_means: "Quantiles and shortfalls cannot be pooled, since each needs all draws at once. "
    "Make one call with a larger n.",
    _are_of_one_kind: "The estimates must all be means or all be gradients. Pool each kind apart.",
    _are_apart: "Two of the estimates share runs, which would be counted twice. Give each its own "
    "key, or a start that lies behind the runs of the others.",
}


def _joined(join: str, arrays: Sequence[Numbers], **options: int) -> Numbers:
    """Concrete parts are joined on the host, since they may be thousands, on any devices."""
    if any(isinstance(x, jax.core.Tracer) for x in arrays):
        return getattr(jnp, join)(arrays, **options)
    return getattr(np, join)([*map(np.asarray, arrays)], **options)


def _checked_origins(parts: Sequence[Estimate]) -> tuple[Array | None, Numbers]:
    """Return the origins of all the parts, and whether they fit. Released estimates have none."""
    if not (known := [x._origins for x in parts if x._origins is not None]):
        return None, True
    origins = _joined("concatenate", known, axis=-2)
    fits = [condition(origins) for condition in _CONDITIONS]
    for holds, message in zip(fits, _CONDITIONS.values(), strict=True):
        if not (isinstance(holds, jax.core.Tracer) or holds.all()):
            raise ValueError(message)
    return jnp.asarray(origins), functools.reduce(operator.and_, fits)


@jax.jit(static_argnames="has_designs")
@standard_promotion()
def _combined(parts: Estimate, sizes: Array, fits: Array, *, has_designs: bool) -> Estimate:
    """Pool estimates that are stacked along a first axis, and have these numbers of runs."""

    def lined_up(like: Array) -> Array:
        return jnp.expand_dims(sizes, range(1, like.ndim)).astype(like.dtype)

    n = lined_up(parts.value)
    exponent = exponent_of(jnp.maximum(abs(parts.value), parts.stderr * jnp.sqrt(n)))
    mean, stderr = scaled(parts.value, -exponent), scaled(parts.stderr, -exponent)
    total = pooled(Moments(n + 0 * exponent, exponent, mean, stderr * n * stderr * (n - 1)))
    # This is the error of a weighted sum of independent estimates, in the units of the total.
    own = scaled(stderr, exponent - total.exponent)
    error = jnp.sqrt(((own * n / total.size) ** 2).sum(0))
    gaps = abs(scaled(mean, exponent - total.exponent) - total.mean)
    allowed = _MOST_DISCORD * (own + error) + 4 * jnp.finfo(mean.dtype).eps * abs(total.mean)
    runs = lined_up(parts.ess)
    found = Estimate(
        fail_unless(fits, total.value),
        scaled(error, total.exponent) if has_designs else total.stderr,
        runs.sum(0) / (runs / runs.sum(0) * (runs / parts.ess)).sum(0),
        0,
        _doubt=parts._doubt.max(0),  # type: ignore[union-attr]
    )
    is_far = (gaps > allowed) & (n >= _LEAST_RUNS) & (not has_designs)
    found = with_doubt(found, is_far.any(0) & (own > 0).all(0), Doubt.DISCORDANT)
    return dataclasses.replace(found, _is_proportion=parts._is_proportion.all(0))  # type: ignore[union-attr]


def _pooled(*parts: Estimate) -> Estimate:
    if not all(isinstance(x, Estimate) for x in parts):
        raise TypeError(f"pool takes estimates, got {parts!r}. Pass what montecarlo.mean returns.")
    if len(shapes := {np.shape(x.value) for x in parts}) > 1:
        raise ValueError(f"The estimates must have one shape, got {shapes}. Pool like with like.")
    has_designs = parts[0].df is not None
    if any((x.df is not None) != has_designs for x in parts):
        raise ValueError(
            "Some of the estimates come from independent runs, and some from designs or groups of "
            "runs, which give them a df. Pool only estimates that were made in one way."
        )
    origins, fits = _checked_origins(parts)

    def arrays(x: Estimate) -> Estimate:
        """Those of the first releases have no diagnosis."""
        flags = np.zeros(np.shape(x.value), bool)
        doubt = flags.astype(np.int8) if x._doubt is None else x._doubt
        is_proportion = flags if x._is_proportion is None else x._is_proportion
        return Estimate(x.value, x.stderr, x.ess, 0, None, doubt, is_proportion)  # type: ignore[arg-type]

    stacked = jax.tree.map(lambda *x: _joined("stack", x), *map(arrays, parts))
    sizes = np.array([x.n for x in parts], float)
    found = _combined(stacked, sizes, fits, has_designs=has_designs)
    # These are Satterthwaite's degrees of freedom, if every run has the same variance.
    df = (
        round(sizes.sum() ** 2 / sum(x.n**2 / x.df for x in parts if x.df)) if has_designs else None
    )
    return dataclasses.replace(found, n=sum(x.n for x in parts), df=df, _origins=origins)


def pool(estimates: Iterable[PyTree]) -> PyTree:
    """Return one estimate from those of separate runs of one simulation.

    For means, it is what a single call over all those runs would give. If the parts disagree by
    far more than their error bars, it warns and is not reliable.

    Args:
        estimates: results of `mean`, `gradient`, `expectation`, `integrate` or `probability`, which
            may have been pickled or pooled before. Each needs its own key, or its own range of runs
            by `start`.

    Returns:
        An `Estimate`, or a tree of them like each of the parts.

    Raises:
        ValueError: if two parts share runs, if they differ in tree, shape or kind, or if they are
            quantiles or shortfalls. Under `jit`, parts that share runs give NaN instead.

    >>> first = montecarlo.mean(key, random.exponential, 3000)
    >>> second = montecarlo.mean(key, random.exponential, 7000, start=first.n)
    >>> montecarlo.pool([first, second]).n
    10000
    """
    if not (parts := [*estimates]):
        raise ValueError("pool got no estimates. Pass a list of at least one.")
    trees = {jax.tree.structure(map_estimates(lambda _: 0, x)) for x in parts}
    if len(trees) > 1:
        raise ValueError(f"The estimates must have one tree, got {trees}. Pool like with like.")
    with jax.transfer_guard("allow"), standard_promotion():  # The host checks the origins.
        found = map_estimates(_pooled, *parts)
    return with_warning(found)
