"""Two Monte Carlo integrals converge inside their error bands."""

import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
from common import options, save

from jaxsim import montecarlo, plot, random

args = options(__doc__)
sizes = [100, 1000] if args.quick else [4**k for k in range(3, 12)]
problems = {
    "exp(-x^2) on [0, 1]": (lambda x: jnp.exp(-(x**2)), 0, 1, math.erf(1) * math.pi**0.5 / 2),
    "y^x on the unit square": (lambda p: p[1] ** p[0], [0, 0], [1, 1], math.log(2)),
}

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, (title, (f, low, high, exact)) in zip(axes, problems.items(), strict=True):
    estimates = [montecarlo.integrate(random.key(0), f, low, high, n) for n in sizes]
    print(f"{title}: {estimates[-1].value:.6f} +- {estimates[-1].stderr:.6f}, exact {exact:.6f}")
    plot.convergence(estimates, exact, ax=ax).set_title(title)
save(figure, args.out, "integrals.png")
