"""Who wrote an equation, and whether the function that they called is known to be continuous.

A function of JAX's or of ours may compare and round inside, and still be continuous. Each such
function is listed here by name. The equations of any other are judged one by one.
"""

import itertools
import os
import sysconfig
from collections.abc import Sequence
from typing import NamedTuple

from ... import compose, markov, methods, random, stats, walks
from ..._backend import internals
from ..._backend.internals import Frame
from ..._backend.primitives import Continuity, Form
from ..._engine.interpret import Step
from .._results import call_users

_SAMPLERS = """
    ball beta cauchy chisquare dirichlet double_sided_maxwell exponential f gamma generalized_normal
    gumbel laplace loggamma logistic lognormal maxwell multivariate_normal normal orthogonal pareto
    rayleigh t triangular truncated_normal uniform wald weibull_min"""
_WHOLE_LINE = "logpdf pdf cdf sf logcdf logsf ppf isf"
#: JAX's functions, by the end of the path of their module.
_OF_JAX = {
    Continuity.SMOOTH: {
        "nn/functions.py": """
            gelu log1mexp log_sigmoid log_softmax logmeanexp mish sigmoid silu softmax softplus
            squareplus standardize dot_product_attention""",
        "ops/special.py": "logsumexp",
        "lax/other.py": "logaddexp logaddexp2",
        "numpy/ufuncs.py": "hypot sinc logaddexp logaddexp2",
        "numpy/linalg.py": """
            cholesky det eigvalsh inv lstsq matrix_power pinv solve svdvals tensorinv
            tensorsolve""",
        "scipy/linalg.py": """
            cho_factor cho_solve cholesky det expm expm_frechet inv polar solve solve_triangular
            sqrtm""",
        "scipy/sparse/linalg.py": "bicgstab cg gmres",
        "control_flow/solves.py": "custom_linear_solve custom_root",
        "experimental/ode.py": "odeint",
        "scipy/special.py": """
            beta betainc betaln digamma entr erf erfc erfcx erfinv exp1 expi expit expn factorial
            gamma gammainc gammaincc gammaln hyp1f1 hyp2f1 i0 i0e i1 i1e kl_div log_ndtr log_softmax
            logit multigammaln ndtr ndtri poch polygamma rel_entr softmax spence xlog1py xlogy
            zeta""",
        **{
            f"stats/{name}.py": _WHOLE_LINE
            for name in ("cauchy", "gumbel_l", "gumbel_r", "logistic", "norm", "t")
        },
        "stats/multivariate_normal.py": "logpdf pdf",
        **dict.fromkeys(("_src/random.py", "random/core.py"), _SAMPLERS),
    },
    Continuity.KINK: {
        "nn/functions.py": """
            celu elu hard_sigmoid hard_silu hard_tanh leaky_relu relu relu6 selu soft_sign
            sparse_plus sparse_sigmoid""",
        "numpy/lax_numpy.py": "interp nan_to_num",
        "numpy/reductions.py": "median nanmedian nanpercentile nanquantile percentile quantile",
        "numpy/linalg.py": "matrix_norm norm vector_norm",
        **{
            f"stats/{name}.py": "cdf sf logcdf logsf ppf"
            for name in ("beta", "chi2", "expon", "gamma", "laplace", "pareto", "uniform")
        },
    },
}
_OUR_METHODS = """
    sample sample_and_log_prob simulate patched log_prob prob pmf logpmf support mean median var std
    cov entropy interval cross_entropy frozen stationary at_one_point _at_one_point expectation
    gradient integrate shortfall"""
#: Our own samplers, which mark what they cannot follow along a path, and our distributions, which
#: mark where their functions jump.
_OURS = {
    *(
        name
        for module in (random, methods, markov, walks, compose, stats)
        for name in module.__all__
    ),
    *_WHOLE_LINE.split(),
    *_OUR_METHODS.split(),
}
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep


class Author(NamedTuple):
    """The calls that led to an equation, each from the innermost out."""

    #: Those inside JAX and jaxsim.
    inner: tuple[Frame, ...]
    #: Those of the user, and of any other library.
    outer: tuple[Frame, ...]

    @staticmethod
    def of(steps: Sequence[Step]) -> "Author":
        """For the last of these steps, of which each holds the next."""
        frames = [x for step in reversed(steps) for x in internals.frames_of(step.equation)]
        inner = tuple(itertools.takewhile(_is_inner, frames))
        return Author(inner, tuple(x for x in frames[len(inner) :] if not _is_plumbing(x)))

    @property
    def continuity(self) -> Continuity:
        """What is known of the outermost listed function among the inner calls."""
        return next(filter(None, map(_listed, reversed(self.inner))), Continuity.JUMP)

    @property
    def is_ours(self) -> bool:
        return any(x.is_ours for x in self.inner)

    @property
    def sampler_of_jax(self) -> str | None:
        """The function of `jax.random` that the user has called, if any."""
        own = (x for x in reversed(self.inner) if x.is_jax and _is_in(x, "random.py", "core.py"))
        return next((x.name for x in own if f"{os.sep}random" in x.file), None)

    @property
    def line(self) -> Frame | None:
        """The user's line, which is outside any installed package if it can be."""
        own = (x for x in self.outer if not _is_installed(x))
        return next(itertools.chain(own, self.outer), None)

    @property
    def where(self) -> str:
        """The innermost line that is not JAX's or ours, and the user's own if that is another."""
        lines = dict.fromkeys(filter(None, [*self.outer[:1], self.line]))
        return ", called from ".join(f"{x.file}, line {x.line}" for x in lines) or "the simulation"


def function_of_jax(step: Step) -> str | None:
    """If a step calls one of JAX's own jitted functions, return its name."""
    source = internals.source_of(step.bodies[0]) if step.form is Form.JIT else None
    return source.name if source and source.is_jax else None


def _is_installed(frame: Frame) -> bool:
    return any(f"{os.sep}{x}-packages{os.sep}" in frame.file for x in ("site", "dist"))


def _is_plumbing(frame: Frame) -> bool:
    is_standard = frame.file.startswith(_STANDARD_LIBRARY) and not _is_installed(frame)
    return frame.is_jax or frame.is_ours or is_standard


def _is_inner(frame: Frame) -> bool:
    """The user's function may itself be one of JAX's, and then has no frame of the user's."""
    return _is_plumbing(frame) and frame.name != call_users.__name__


def _is_in(frame: Frame, *ends: str) -> bool:
    return frame.file.replace(os.sep, "/").endswith(ends)


def _listed(frame: Frame) -> Continuity | None:
    name = frame.name.rpartition(".")[2]
    if frame.is_ours:
        return Continuity.SMOOTH if name in _OURS else None
    for continuity, modules in _OF_JAX.items():
        if frame.is_jax and any(_is_in(frame, x) and name in y.split() for x, y in modules.items()):
            return continuity
    return None
