"""The one way to validate the parameters of a distribution, for samplers and for `stats`.

`read` converts the arguments and raises for a bad concrete one. `guard` runs in the compiled
program, where it finds the elements whose traced parameters are bad.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from .._types import Array, ArrayLike, DType, Numbers, Shape
from .arrays import is_traced
from .checks import checked
from .domains import Conversion, Domain, Relation
from .dtypes import working_dtype
from .failures import with_placeholder
from .labels import co_aligned
from .shapes import as_shape


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The declared parameters of one function, in order."""

    #: The function's name, for error messages.
    owner: str
    domains: dict[str, Domain]
    relations: Sequence[Relation] = ()

    def read(
        self, values: Sequence[ArrayLike], dtype: DType, *, tracers: bool = False
    ) -> tuple[Numbers, ...]:
        """Convert and check the arguments, for arithmetic in the precision of `dtype`.

        Traced arguments pass untouched unless `tracers` is set. A caller that is about to enter
        a `jit` sets it inside, so that their checks are traced once and not at every call.
        """
        named = {}
        working = working_dtype(dtype)
        values = co_aligned(self.domains, values)
        for (name, domain), value in zip(self.domains.items(), values, strict=True):
            named[name] = x = domain.shaped(self.owner, name, value)
            if tracers or not is_traced(x):
                named[name] = domain.read(self.owner, name, x, working)
        if self.relations and len(named) > 1:
            self.batch_shape(None, [x.shape for x in named.values()])
        for names, holds, message in self.relations:
            related = [named[name] for name in names]
            if tracers or not any(map(is_traced, related)):
                message = f"{self.owner}: {message}"
                named[names[0]] = checked(holds, message, *related, result=related[0])
        return tuple(named.values())

    def batch_shape(self, shape: Shape | None, shapes: Sequence[Shape]) -> Shape:
        """Return the shape of the elements: `shape`, or else that which the arguments imply."""
        pairs = zip(self.domains.items(), shapes, strict=True)
        return as_shape(shape, **{name: s[: len(s) - domain.rank] for (name, domain), s in pairs})

    def guard(
        self, values: Sequence[Array], everything: bool = False
    ) -> tuple[Numbers, list[Array]]:
        """Return which elements have valid parameters, and the values with placeholders for others.

        The mask is the plain `True` if there is nothing to check. A domain that leaves its check to
        the kernel counts only with `everything`.
        """
        domains = self.domains
        named = dict(zip(domains, values, strict=True))
        valid: Numbers = True

        def replace(good: Array, name: str) -> None:
            good = lax.expand_dims(good, range(good.ndim, good.ndim + domains[name].rank))
            named[name] = with_placeholder(good, named[name], domains[name].placeholder)

        for name, domain in domains.items():
            if domain.engine_checks or (everything and domain.conversion is not Conversion.NONE):
                good = jnp.all(domain.holds(named[name]), axis=tuple(range(-domain.rank, 0)))
                replace(good, name)
                valid &= good
        for names, holds, _ in self.relations:
            if all(domains[name].engine_checks for name in names):
                good = holds(*(named[name] for name in names))
                for name in names:
                    replace(good, name)
                valid &= good
        return valid, list(named.values())
