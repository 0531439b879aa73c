"""Estimating the memory of a traced program."""

import math
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from .._backend import primitives
from .._backend.modes import size_bound
from .._backend.primitives import Form


def peak_bytes(closed: Any) -> int:
    """Return the most bytes that a program holds at once, besides its inputs, if nothing fuses."""
    jaxpr = getattr(closed, "jaxpr", closed)
    live = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    made = {x for equation in jaxpr.eqns for x in equation.outvars}
    held = peak = sum(map(_bytes, live & made))
    for equation in reversed(jaxpr.eqns):
        results = live.intersection(equation.outvars)
        if not results:
            continue
        own = sum(map(_bytes, results))
        inner = max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0)
        # The results of a loop are held beside what one turn needs. Those of a call are its own.
        is_loop = primitives.form_of(equation) in (Form.SCAN, Form.WHILE)
        read = {x for x in equation.invars if not isinstance(x, Literal)} - live
        held += sum(map(_bytes, read & made)) - own
        peak = max(peak, held + (own + inner if is_loop else max(own, inner)))
        live |= read
    return peak


def _bytes(variable: Any) -> int:
    like = variable.aval
    return size_bound(math.prod(like.shape)) * like.dtype.itemsize if hasattr(like, "dtype") else 0
