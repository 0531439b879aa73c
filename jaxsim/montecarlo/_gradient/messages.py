"""What the user is told about a derivative, with their line and a remedy."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..._backend.primitives import Continuity
from .._diagnosis import DOUBTS_OF_GRADIENTS, Doubt
from .._warnings import GradientWarning
from .authors import Author
from .jumps import Cause, Jump
from .sites import Site
from .survey import Survey

if TYPE_CHECKING:
    from .slopes import Clues

_IF_MEANT = "If that is meant, pass the operand through jax.lax.stop_gradient"
_SMOOTH_IT = "or smooth the jump"
#: What happens, and what to do about it.
_TEXTS = {
    Cause.JUMP: (
        "This comparison or rounding of a random value jumps as the parameters move",
        "Let a draw with unbounded support enter the value last and nowhere else, as in "
        "mu + sigma * random.normal(key); draw the value from a distribution of jaxsim.stats that "
        f"holds the parameters; draw the event with random.bernoulli; {_SMOOTH_IT}. {_IF_MEANT}",
    ),
    Cause.THRESHOLD: (
        "This compares a random value with a threshold that moves, and the value is used elsewhere "
        "too or is no plain function of one draw",
        "Simulate the value's distance from the threshold, and compare that with 0; draw the event "
        f"with random.bernoulli; {_SMOOTH_IT}. {_IF_MEANT}",
    ),
    Cause.UNKNOWN: (
        "This operation is not known to be continuous, and gets a random value that moves",
        f"If it is continuous, wrap it in a jax.custom_jvp that gives its derivative. {_IF_MEANT}",
    ),
    Cause.SEALED: (
        "This draw has a parameter that moves, but stands in a function with a custom derivative",
        "Draw outside that function, or use jax.lax.scan in place of a checkpointed loop",
    ),
    Cause.FIXED_KEY: (
        "This draw has the same key in every run, so it jumps as its random parameters move",
        "Derive its key from the one that the simulation is given",
    ),
    Cause.REFERENCE: (
        "A value that moves is written to a mutable reference here, where jaxsim cannot follow it",
        "Keep the value in an array, or in the carry of a loop",
    ),
    Cause.STOP: (
        "This stop_gradient hides how a result or a draw depends on the parameters",
        'Pass stop_gradient="ignore" for the derivative of the mean, or "keep" if this is meant',
    ),
}
_OF_JAX = (
    "This draw of jax.random has a parameter that moves, but jaxsim cannot see it",
    f"Draw with jaxsim.random, or call jaxsim.patch(). {_IF_MEANT}",
)
_OF_KINKS = (
    "This has a kink, which is a jump for a second derivative",
    "Let a draw with unbounded support enter its operand last and nowhere else, draw the operand "
    "from a distribution of jaxsim.stats, or use a smooth function such as softplus",
)
_OF_INTEGRALS = (
    "The integrand is not smooth here, at a point that moves with the parameters",
    "Split the integral at that point, so that it becomes a limit",
)


def _warn(message: str, author: Author) -> None:
    line = author.line
    warnings.warn_explicit(message, GradientWarning, *(line[1:] if line else ("<simulation>", 0)))


def _text(survey: Survey, jump: Jump, author: Author) -> tuple[str, str]:
    if not survey.request.method.estimator.scores:
        return _OF_INTEGRALS
    if author.sampler_of_jax:
        return _OF_JAX
    return _OF_KINKS if jump.order is Continuity.KINK else _TEXTS[jump.cause]


def warn_of_jumps(survey: Survey) -> None:
    """Warn once for each line at which the derivative leaves something out."""
    found = {}
    for jump in survey.left_out:
        author = survey.authors[jump.place]
        what, remedy = _text(survey, jump, author)
        found[f"{what}, so the gradient leaves its effect out ({author.where}). {remedy}."] = author
    for message, author in found.items():
        _warn(message, author)


def warn_of_fixed_scores(site: Site, most: int) -> None:
    author = Author.of(site.steps)
    _warn(
        "This derivative of a derivative needs a draw to be scored that the first one did not, so "
        f"it leaves that draw's effect out ({author.where}). Take the inner derivative in at most "
        f'{most} numbers at a time, or draw from jaxsim.stats and pass estimator="score".',
        author,
    )


def _shared_key(where: str) -> ValueError:
    return ValueError(f"At {where}: {DOUBTS_OF_GRADIENTS[Doubt.SHARED_KEY]}.")


def refuse_shared_key(survey: Survey) -> Survey:
    """Return the survey, or raise if a draw whose probability moves surely shares its key."""
    moving = [x for x in survey.sites.values() if x.is_scored and x.moves]
    reused = survey.reused() if moving and survey.request.method.estimator.is_unbiased else ()
    for site in moving:
        if site.use in reused:
            raise _shared_key(Author.of(site.steps).where)
    return survey


def explain_nan(doubt: Doubt, clues: "Clues") -> None:
    """Say why a gradient is NaN, at the caller of `gradient`."""
    if doubt > Doubt.NOT_FINITE and not (doubt <= Doubt.NO_DENSITY and clues.has_bad_result):
        where, reason = clues.sites[int(np.asarray(clues.site))], DOUBTS_OF_GRADIENTS[doubt]
        if doubt is Doubt.SHARED_KEY:
            raise _shared_key(where)
        message = f"The gradient is NaN. At {where}: {reason}."
    elif clues.has_bad_result:
        message = (
            "The gradient is NaN, since a result is not finite or a draw has a bad parameter. "
            "montecarlo.replicate shows the runs, and checkify names the parameter."
        )
    else:
        lines = "".join(f" See {x}." for x in clues.singular[:3])
        message = f"The gradient is NaN: {DOUBTS_OF_GRADIENTS[Doubt.NOT_FINITE]}.{lines}"
    warnings.warn(message, GradientWarning, stacklevel=4)
