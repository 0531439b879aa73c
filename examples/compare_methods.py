"""One distribution, the half-normal, by six methods: the cost and the fit of each."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import options, save, timed
from jax.scipy.special import erf, ndtri
from scipy import stats

from jaxsim import diagnostics, methods, plot, random

args = options(__doc__)
n = 1 << (12 if args.quick else 20)


def density(x):
    return jnp.exp(-x * x / 2)


table = methods.invert_pdf(density, low=0)
bisection = methods.invert_cdf(lambda x: erf(x / 2**0.5), low=0.0)
samplers = {
    "random.half_normal": lambda key: random.half_normal(key, n),
    "inverse_transform": lambda key: methods.inverse_transform(key, lambda u: -ndtri(u / 2), n),
    "invert_pdf": lambda key: table.sample(key, n),
    "invert_cdf": lambda key: methods.inverse_transform(key, bisection, n),
    "rejection": lambda key: (
        methods.rejection(key, random.exponential, lambda y: -((y - 1) ** 2) / 2, n).value
    ),
    "rejection_box": lambda key: methods.rejection_box(key, density, 0, 8, 1, n).value,
}

figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
print(f"{'method':20s}{'ns a draw':>10s}{'p-value':>10s}")
for (name, sampler), key, ax in zip(
    samplers.items(), random.split(random.key(0), 6), axes.flat, strict=True
):
    draws, seconds = timed(sampler, key)
    fit = diagnostics.goodness_of_fit(draws, stats.halfnorm())
    print(f"{name:20s}{seconds / n * 1e9:10.1f}{fit.pvalue:10.2f}")
    plot.histogram(draws, stats.halfnorm(), ax=ax).set_title(f"{name}: {seconds / n * 1e9:.0f} ns")
save(figure, args.out, "compare_methods.png")
