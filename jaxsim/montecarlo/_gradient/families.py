"""The distributions of the continuous draws that an estimate can follow across a jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import stats
from ..._backend import primitives
from ..._engine.interpret import Step
from ..._types import Array, Numbers
from .authors import Author, function_of_jax


class _Uniform(NamedTuple):
    """Unlike `stats.uniform`, its CDF has a slope at both ends, which shows a moving edge."""

    minval: Numbers = 0.0
    maxval: Numbers = 1.0

    def logpdf(self, x: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(self.maxval - self.minval)

    def cdf(self, x: Array) -> Array:
        level = (x - self.minval) / (self.maxval - self.minval)
        return jnp.where(level < 0, 0, jnp.where(level > 1, 1, level))

    def support(self) -> tuple[Numbers, Numbers]:
        return self.minval, self.maxval


#: For each sampler of `random`, its distribution as a function of its parameters.
LAWS: dict[str, Callable[..., Any]] = {
    "beta": stats.beta,
    "cauchy": stats.cauchy,
    "chisquare": stats.chi2,
    "exponential": stats.expon,
    "f": lambda dfnum, dfden: stats.f(dfnum, dfden),
    "gamma": stats.gamma,
    "gumbel": stats.gumbel_r,
    "half_normal": stats.halfnorm,
    "laplace": stats.laplace,
    "logistic": stats.logistic,
    "lognormal": lambda sigma: stats.lognorm(sigma),
    "normal": stats.norm,
    "pareto": stats.pareto,
    "power": stats.powerlaw,
    "rayleigh": stats.rayleigh,
    "t": stats.t,
    "triangular": lambda left, mode, right: stats.triang(
        (mode - left) / (right - left), left, right - left
    ),
    "truncated_normal": lambda lower, upper: stats.truncnorm(lower, upper),
    "uniform": _Uniform,
    "unit_uniform": _Uniform,
    "wald": lambda mean: stats.invgauss(mean),
    "weibull_min": lambda scale, concentration: stats.weibull_min(concentration, scale=scale),
}
_WHOLE_LINE = "cauchy gennorm gumbel gumbel_r laplace logistic norm normal t".split()
#: The number of finite ends at which the density is known to jump.
_HARD_ENDS = {"unit_uniform": 2, "uniform": 2, "exponential": 1, "expon": 1, "half_normal": 1}
#: The jitted functions inside `jax.random` that are draws of these families, with their operands.
_OF_JAX = {
    **{f"_{x}": () for x in ("cauchy", "exponential", "gumbel", "laplace", "logistic", "normal")},
    "_uniform": ("minval", "maxval"),
}


class Family(NamedTuple):
    """A family, by the name that its marks give it."""

    name: str

    @property
    def _short(self) -> str:
        return self.name.removeprefix("stats.")

    @property
    def is_unbounded(self) -> bool:
        return self._short in _WHOLE_LINE

    @property
    def is_normal(self) -> bool:
        return self._short in ("norm", "normal")

    @property
    def hard_ends(self) -> int:
        return _HARD_ENDS.get(self._short, 0)

    @property
    def has_corner(self) -> bool:
        """Whether its log density has a kink, so that its ratio gives no second derivative."""
        return self._short in ("gennorm", "laplace", "triang", "triangular")

    @property
    def has_pole(self) -> bool:
        """Whether its density may be so high at an end that many draws round to that end."""
        return self._short in "beta chi2 chisquare f gamma power powerlaw weibull_min".split()

    def law(self, parameters: dict[str, Array]) -> Any:
        """Return an object with `logpdf`, `cdf` and `support`."""
        wide = {x: y.astype(jnp.promote_types(y.dtype, np.float32)) for x, y in parameters.items()}
        return (LAWS.get(self.name) or getattr(stats, self._short))(**wide)


def parameters_of_jax(step: Step) -> tuple[str, ...]:
    """Return the names of the operands that follow the key of a draw of `jax.random`."""
    return _OF_JAX[str(function_of_jax(step))]


def draw_of_jax(steps: tuple[Step, ...]) -> Family | None:
    """If the last step is a standard draw of `jax.random`, return its family.

    Its first operand is then the key. A draw inside another sampler of JAX's does not count.
    """
    step = steps[-1]
    if (name := function_of_jax(step)) not in _OF_JAX:
        return None
    names, (result, *others) = _OF_JAX[name], step.equation.outvars
    is_plain = len(step.equation.invars) == 1 + len(names) and not others
    is_real = primitives.is_float(result) and result.aval.dtype in (np.float32, np.float64)
    # Under vmap, bounds may have gained axes that the key lacks.
    has_own_keys = all(x.aval.size == 1 for x in step.equation.invars[1:])
    if is_plain and is_real and has_own_keys and Author.of(steps).sampler_of_jax == name[1:]:
        return Family(name[1:])
    return None
