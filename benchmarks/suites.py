"""The suites: the headline jobs, every sampler, small batches, and building tables."""

import jax
from jax import lax

from jaxsim import methods, random

from . import catalogue, errors, estimates, extras, headline, heads, loops, models, programs, sweep
from .peers import values
from .timing import Job, Program


def small(name, parameters, batch):
    """`batch` draws at each step of a scan; or, if it is None, one draw for each of many keys."""

    def build(module):
        def draw(keys, *parameters):
            def one(key):
                return getattr(module, name)(
                    key, *parameters, shape=() if batch in (1, None) else (batch,)
                )

            return lax.map(one, keys) if batch else jax.vmap(one)(keys)

        def program(size, dtype):
            keys = jax.random.split(jax.random.key(0), max(size // (batch or 1), 1))
            return Program(draw, keys, *values(parameters, size, dtype))

        return program

    label = f"{name}, {batch:,} in scan" if batch else f"{name}, vmap over keys"
    contenders = {"jaxsim": build(random), "jax.random": build(jax.random)}
    target = 5 if parameters and batch != 1 else 1
    return Job(label, contenders, {"jax.random": target}, {1: 14, 1000: 18, None: 16}[batch])


def building(kind, scipy_name):
    def on_host(make):
        def build(size, dtype):
            weights = headline.weights(size).astype(dtype)
            return lambda: make(weights)

        return build

    def scipy(weights):
        from scipy.stats import sampling

        return getattr(sampling, scipy_name)(weights)

    ours = getattr(methods, f"{kind}_table")
    contenders = {
        "jaxsim": on_host(ours),
        "jaxsim, traced": lambda size, dtype: Program(ours, headline.weights(size).astype(dtype)),
        "SciPy": on_host(scipy),
    }
    return Job(f"building the {kind} table", contenders, {"SciPy": 0.5}, 20)


def tabulating():
    def scipy(size, dtype):
        from scipy.stats import sampling

        return lambda: sampling.NumericalInversePolynomial(headline.Quartic)

    ours = lambda size, dtype: lambda: methods.invert_pdf(headline.Quartic.pdf)  # noqa: E731
    return Job("tabulating a density", {"jaxsim": ours, "SciPy": scipy}, {"SciPy": 0.33}, 0)


LAWS = {
    "uniform": [],
    "normal": [],
    "exponential": [],
    "gamma": [2.5],
    "beta": [2.5, 3.5],
    "poisson": [100.0],
    "binomial": [100, 0.3],
}
SUITES = {
    "programs": programs.JOBS,
    "models": models.JOBS,
    "headline": headline.JOBS,
    "extras": extras.JOBS,
    "catalogue": catalogue.JOBS,
    "sweep": sweep.JOBS,
    "loops": loops.JOBS,
    "heads": heads.JOBS,
    "estimates": estimates.JOBS,
    "errors": errors.JOBS,
    "small": [small(*law, batch) for law in LAWS.items() for batch in (1, 1000, None)],
    "setup": [
        building("alias", "DiscreteAliasUrn"),
        building("guide", "DiscreteGuideTable"),
        tabulating(),
    ],
}
