"""The sensitivities of a digital option, whose payoff jumps, beside Black and Scholes's."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import options, save

from jaxsim import montecarlo, random, stats

args = options(__doc__)
runs, strike = 2000 if args.quick else 20_000, 100.0


def final_price(market):
    """The distribution of the price after a year, with no interest."""
    spot, volatility = market["spot"], market["volatility"]
    return stats.lognorm(volatility, scale=spot * jnp.exp(-(volatility**2) / 2))


def payoff(key, market):
    return final_price(market).sample(key) > strike


spots = jnp.linspace(60, 150, 19)
markets = {"spot": spots, "volatility": jnp.full_like(spots, 0.2)}
keys = random.split(random.key(0), len(spots))
found = jax.vmap(lambda key, market: montecarlo.gradient(key, payoff, market, runs))(keys, markets)
exact = jax.vmap(jax.grad(lambda market: final_price(market).sf(strike)))(markets)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, (name, title) in zip(axes, {"spot": "Delta", "volatility": "Vega"}.items(), strict=True):
    low, high = found[name].interval(0.95)
    hits = ((low <= exact[name]) & (exact[name] <= high)).sum()
    print(f"{title}: {hits} of {len(spots)} intervals at 95% hold the exact value")
    ax.plot(spots, exact[name], color="grey", label="exact")
    ax.errorbar(spots, found[name].value, (high - low) / 2, fmt=".", label="estimate")
    ax.set(title=title, xlabel="spot price", ylabel=f"derivative in the {name}")
    ax.legend()
save(figure, args.out, "digital_option.png")
