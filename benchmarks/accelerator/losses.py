"""Where jaxsim costs a GPU more kernels and waits than plain JAX, and how to avoid that."""

from typing import NamedTuple


class Loss(NamedTuple):
    what: str
    #: Patterns of the labels of its jobs. The first loss that matches a job is its own.
    jobs: list[str]
    why: str
    instead: str
    #: Such a job may cost `ratio` times what plain JAX does, and `extra` launches more.
    ratio: float = 1
    extra: int = 0


LOSSES = [
    Loss(
        "a truncated normal outside the centre",
        ["truncated_normal*"],
        "it is drawn by rejection",
        '`method="inversion"`',
        extra=42,
    ),
    Loss(
        "a token with `top_k` or `top_p`",
        ["tokens, top_*"],
        "it makes three passes for each cut, where plain JAX makes one long sort",
        "`lax.top_k`, and then `random.categorical` on those logits",
        extra=85,
    ),
    Loss(
        "tokens without replacement",
        ["tokens without*"],
        "a branch ranks exactly where a mask drowns the noise",
        "`lax.top_k(logits + random.gumbel(key, logits.shape), k)`",
        extra=22,
    ),
    Loss(
        "a draw from more than 32 logits",
        ["tokens, *", "categorical*", "classes*"],
        "an exact search takes more steps than a noisy maximum, but one hash a row",
        "`(logits + random.gumbel(key, logits.shape)).argmax(-1)`; for fixed logits, "
        "`methods.alias_table`",
        extra=12,
    ),
    Loss(
        "an estimate of a simulation that has a `scan`",
        ["* of a scan*"],
        "it takes another turn for each gigabyte, and reverse mode runs each turn again",
        "`jax.vmap` over `random.split(key, n)`; for a derivative, `montecarlo.gradient`",
        ratio=4.5,
    ),
    Loss(
        "any other estimate",
        ["* of paths*", "integrate, 2*", "expectation*", "quantile*"],
        "it also computes an error bar and a diagnosis, and takes a turn for each gigabyte",
        "`montecarlo.replicate`, and then `mean` or `jnp.quantile`",
        extra=125,
    ),
    Loss(
        "a walk, or a sum of draws",
        ["brownian*", "walks.iid*", "one long walk*", "simple walks*", "convolution, 2*"],
        "floats are summed twice so as not to drift, and a simple walk loops over the digits of p",
        "draw the increments, and call `cumsum` or `sum`",
        extra=18,
    ),
    Loss(
        "`markov.simulate`",
        ["markov.simulate*"],
        "each step derives a key for each path, and writes into the result",
        "`lax.scan` over a step that draws for all paths",
        ratio=2.2,
    ),
    Loss(
        "a shuffle, or distinct items",
        ["*shuffle of*", "permutation*", "a subset*"],
        "it sorts once, but then follows pointers, so that its values are a CPU's",
        "`jax.random.permutation`, or `jax.random.choice`",
        extra=18,
    ),
    Loss(
        "a normal vector with a traced covariance",
        ["multivariate_normal*"],
        "it has branches that mend a rounded matrix, of which a sound one takes none",
        "`stats.multivariate_normal(mean, scale_tril=factor).sample`",
        extra=52,
    ),
    Loss(
        "very many Poisson counts at one rate",
        ["poisson, 2^26"],
        "two branches skip the algorithm that the rate does not need",
        '`method="table"`',
        ratio=1.25,
    ),
    Loss(
        "a small orthogonal matrix",
        ["orthogonal*"],
        "its columns are made orthogonal in turn, with no call of a solver",
        "`jax.random.orthogonal`",
        extra=10,
    ),
    Loss(
        "a few draws, by up to three small kernels",
        ["geometric*", "lognormal*", "triangular*", "wald*", "actions*"],
        "their parameters or their keys are prepared in kernels of their own",
        "the same call in `jax.random`",
        extra=3,
    ),
    Loss(
        "three patched programs, by a kernel or two a step",
        ["patched: Gillespie*", "patched: forty*", "patched: Gibbs sampler for topics*"],
        "likewise",
        "leave out `jaxsim.patch()`",
        ratio=1.4,
    ),
]

#: The most that a job may cost if plain JAX does not have it.
USUAL_CEILING = 130
CEILINGS = {
    "building an alias table*": 160,
    "mixture quantiles*": 240,
    "truncated means*": 300,
    # Most of these are in the search for a hard interval, which is a branch that is seldom taken.
    "truncated draws*": 1800,
    # This is a scan of 64 steps over 2^28 runs.
    "mean under vmap*": 1700,
}
