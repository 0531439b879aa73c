"""A named distribution, a density, a chain and a program beside jax.random, and estimates."""

import timeit

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save, timed
from scipy import stats

from jaxsim import markov, methods, montecarlo, plot, random

args = options(__doc__)
n = 1 << (12 if args.quick else 20)
gamma_key, density_key, chain_key, program_key = random.split(random.key(0), 4)
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")


def show(title, draws, law, seconds, **peers):
    x = np.asarray(draws, float)
    print(f"\n{title}")
    print(f"  mean      {x.mean():8.4f}   theory {law.mean():8.4f}")
    print(f"  variance  {x.var():8.4f}   theory {law.var():8.4f}")
    print(f"  jaxsim     {seconds / n * 1e9:7.1f} ns a draw")
    for name, theirs in peers.items():
        print(
            f"  {name:11s}{theirs / n * 1e9:7.1f} ns a draw: "
            f"jaxsim is {theirs / seconds:.1f} times as fast"
        )


# 1. A named distribution.
draws, ours = timed(lambda key, a: random.gamma(key, a, (n,)), gamma_key, 2.5)
_, theirs = timed(lambda key, a: jax.random.gamma(key, a, (n,)), gamma_key, 2.5)
numpy = min(
    timeit.repeat(lambda: np.random.default_rng(0).standard_gamma(2.5, n, "f"), number=1, repeat=3)
)
show("Gamma(2.5)", draws, stats.gamma(2.5), ours, **{"jax.random": theirs, "NumPy": numpy})
plot.histogram(draws, stats.gamma(2.5), ax=axes[0]).set_title("random.gamma(2.5)")


# 2. A density of your own: the semicircle, from uniform proposals.
def propose(key):
    return random.uniform(key, minval=-1.0)


def log_accept(x):
    return jnp.log1p(-x * x) / 2


def by_hand(key):
    """The loop that one writes with jax.random: redraw until no element is pending."""

    def again(state):
        key, x = state
        key, first, second = jax.random.split(key, 3)
        y = jax.random.uniform(first, (n,), minval=-1.0)
        keep = jnp.log(jax.random.uniform(second, (n,))) < log_accept(y)
        return key, jnp.where(jnp.isnan(x) & keep, y, x)

    return jax.lax.while_loop(lambda s: jnp.isnan(s[1]).any(), again, (key, jnp.full(n, jnp.nan)))[
        1
    ]


result, ours = timed(lambda key: methods.rejection(key, propose, log_accept, (n,)), density_key)
show(
    "sqrt(1 - x^2), by rejection",
    result.value,
    stats.semicircular(),
    ours,
    **{"jax.random": timed(by_hand, density_key)[1]},
)
print(f"  trials    {result.trials.mean():8.4f}   theory {4 / np.pi:8.4f}")
plot.histogram(result.value, stats.semicircular(), ax=axes[1]).set_title(
    "methods.rejection: a semicircle"
)

# 3. A chain: each of 20 switches is on after a step with probability 0.3 if it was off, else 0.6.
steps, states = 64, np.arange(21)
matrix = [
    np.convolve(
        stats.binom.pmf(states[: k + 1], k, 0.6), stats.binom.pmf(states[: 21 - k], 20 - k, 0.3)
    )
    for k in states
]
switches, stationary = markov.chain(matrix), stats.binom(20, 3 / 7)


def by_categorical(key, logits):
    def step(state, key):
        return (jax.random.categorical(key, logits[state]),) * 2

    return jax.lax.scan(step, jnp.zeros(n // steps, int), jax.random.split(key, steps))[1]


paths, ours = timed(lambda key: switches.simulate(key, steps, n // steps, start=0), chain_key)
_, theirs = timed(by_categorical, chain_key, jnp.log(switches.matrix))
show(
    "A chain of 21 states, from step 16 on", paths[16:], stationary, ours, **{"jax.random": theirs}
)
plot.histogram(paths[16:], stationary, ax=axes[2]).set_title("markov.chain: its stationary state")


# 4. A whole program, which splits keys and computes as well as it draws: Metropolis chains.
def metropolis(key, module):
    def step(x, key):
        proposing, testing = module.split(key)
        y = x + 0.7 * module.normal(proposing, x.shape)
        is_accepted = jnp.log(module.uniform(testing)) < (x @ x - y @ y) / 2
        return jnp.where(is_accepted, y, x), None

    def chain(key):
        return jax.lax.scan(step, jnp.zeros(10), module.split(key, 256))[0]

    return jax.vmap(chain)(module.split(key, n >> 10))


ends, ours = timed(lambda key: metropolis(key, random), program_key)
_, theirs = timed(lambda key: metropolis(key, jax.random), program_key)
print(f"\nA whole program: {len(ends):,} Metropolis chains of 256 steps in 10 dimensions")
print(f"  variance  {ends.var():8.4f}   theory {1:8.4f}")
print(f"  jaxsim     {ours * 1e3:7.1f} ms")
print(f"  jax.random {theirs * 1e3:7.1f} ms: jaxsim is {theirs / ours:.1f} times as fast\n")


# 5. An estimate: a call option's price by two methods, and a gradient through a count.
def call(key):
    return jnp.maximum(100 * jnp.exp(0.05 * random.normal(key, 16).sum() - 0.02) - 100, 0)


plain, even = (montecarlo.mean(program_key, call, n // 4, method=x) for x in ("plain", "sobol"))
print(f"A call option from {n // 4:,} runs   theory {100 * (2 * stats.norm.cdf(0.1) - 1):.4f}")
print(f"  plain runs   {plain.value:8.4f} +- {plain.stderr:.4f}")
print(f"  Sobol points {even.value:8.4f} +- {even.stderr:.4f}", end="")
print(f": {(plain.stderr / even.stderr) ** 2:,.0f} times less variance")
slope = montecarlo.gradient(program_key, lambda key, rate: random.poisson(key, rate) ** 2, 3.0, n)
print(
    f"\nThe slope of E Poisson(rate)^2 at 3: {slope.value:.3f} +- {slope.stderr:.3f}   theory 7\n"
)
save(figure, args.out, "tour.png")
