"""Telling an estimate the density of a law's continuous draws, and where its functions jump."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._algorithms import by_normals
from .._arguments.arrays import as_array, is_traced
from .._arguments.failures import flag_nans
from .._backend.modes import standard_promotion
from .._engine import marks
from .._engine.marks import Kind, Score
from .._types import Array, ArrayLike, PyTree
from .law import Law


def of_draws(law: Law, key: Array, draw: Callable[[], Any]) -> Any:
    """Return draw(), which gives draws and maybe their log density, marked in case they jump."""
    if law.is_discrete or not marks.wanted():
        return draw()
    opened, results = marks.opening(key), draw()
    x, log = results if isinstance(results, tuple) else (results, None)
    named = _family_behind(law)
    if named is not None and log is None:  # This serves only if its sampler has no inverse.
        x = marks.invertible(x, key, marks.Inverse(_quantiles, x.shape), named)
    try:
        with standard_promotion():
            log_density = law._log_density(lax.stop_gradient(x))
            ends, is_jump = law._edges()
    except (NotImplementedError, TypeError):  # It has no density.
        x = marks.marked(x, Score(kind=Kind.CONTINUOUS), opened)
        return x if log is None else (x, log)
    score = Score(log_density, edges=jnp.where(is_jump, ends, 0), kind=Kind.CONTINUOUS)
    if log is not None:
        x = marks.marked(x, score, opened)
        return x, marks.marked(log, Score(log_density, kind=Kind.LOG_DENSITY))
    if named is None:
        return marks.marked(x, score, opened)
    return marks.marked(x, score, opened, family=named._name, parameters=named._named())


def _quantiles(z: Array, law: Any) -> marks.Inverted:
    return marks.Inverted(flag_nans(law._quantile(*by_normals.levels(z))))


def _family_behind(law: Law) -> Any:
    """Return the named family that a law is, or that `stats.independent` has joined; or None."""
    if not law._compiles_itself:
        return None
    return _family_behind(law._named()["law"]) if law._event_shape else law


def of_function(law: Law, member: str, x: ArrayLike, results: PyTree) -> PyTree:
    """Return a density or the tails at x, marked with where they jump or have a corner."""
    if not (marks.wanted() and any(map(is_traced, jax.tree.leaves((law, x))))):
        return results
    with standard_promotion():
        scores = _breaks(law, "tails" in member, jnp.asarray(as_array("x", x)))
    for score in scores:
        results = jax.tree.map(lambda y, score=score: marks.marked(y, score), results)
    return results


def _breaks(law: Any, are_tails: bool, x: Array) -> list[Score]:
    if law.is_discrete:
        return [Score(edges=x, kind=Kind.STEP)] if are_tails else []
    ends, is_jump = law._edges()
    found = []
    if len(ends):
        low, high = lax.stop_gradient(law._bounds())
        ends, is_jump = jnp.moveaxis(ends, 0, -1), jnp.moveaxis(is_jump, 0, -1)
        # Points that all stay inside the support never cross its ends.
        is_inner = (ends > low[..., None]) & (ends < high[..., None])
        is_crossed = is_jump & (is_inner | ((x < low) | (x > high))[..., None])
        gaps = jnp.where(is_crossed, x[..., None] - ends, 0)
        found.append(Score(edges=gaps, kind=Kind.CORNER if are_tails else Kind.BOUNDARY))
    named = _family_behind(law)
    if named is not None and not are_tails and len(corners := named._landmarks()):
        found.append(Score(edges=x - corners[0], kind=Kind.CORNER))
    return found
