"""An insurer's worst year in 200: the quantile and the shortfall of dependent compound claims."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

from jaxsim import compose, montecarlo, random, stats

args = options(__doc__)
years, levels = 20_000 if args.quick else 200_000, np.array([0.9, 0.95, 0.98, 0.99, 0.995])
#: Two lines of business have these uncertain rates of claims, and these sizes of a claim.
rates = [stats.gamma(4.0, scale=3.0), stats.gamma(2.0, scale=1.5)]
sizes = [stats.lognorm(0.6), stats.lognorm(1.0, scale=3.0)]


def losses(correlation, df):
    joint = stats.copula(jnp.array([[1, correlation], [correlation, 1]]), rates, df)

    def sample(key, shape):
        rate_key, count_key, *size_keys = random.split(key, 4)
        counts = random.poisson(count_key, joint.sample(rate_key, shape))
        lines = enumerate(zip(size_keys, sizes, strict=True))
        return sum(compose.convolution(key, size, counts[..., i]) for i, (key, size) in lines)

    return sample


figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
for name, sampler in {"independent": losses(0.0, None), "t copula": losses(0.7, 4.0)}.items():
    for ax, measure in zip(axes, (montecarlo.quantile, montecarlo.shortfall), strict=True):
        found, title = measure(random.key(0), sampler, levels, years), measure.__name__
        print(f"{name:12} 99.5% {title:10}{found.value[-1]:6.1f} +- {found.stderr[-1]:.1f}")
        ax.errorbar(1 / (1 - levels), found.value, 1.96 * found.stderr, marker=".", label=name)
        ax.set(title=title.capitalize(), xscale="log", xlabel="once in so many years")
axes[0].set_ylabel("loss")
axes[0].legend()
save(figure, args.out, "risk.png")
