"""Pricing a basket under a t copula: Sobol points against independent ones."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import options, save

from jaxsim import montecarlo, qmc, random, stats

args = options(__doc__)
ASSETS, DF, VOLATILITY, STRIKE = 4, 5.0, 0.3, 1.0
ROOT = np.linalg.cholesky(0.5 + 0.5 * np.eye(ASSETS))


def prices(normals, chi2):
    """Lognormal prices of mean 1, which one shared chi-square makes crash together."""
    t = normals @ ROOT.T / jnp.sqrt(chi2 / DF)[..., None]
    z = -jnp.sign(t) * stats.norm.ppf(stats.t.cdf(-abs(t), DF))  # From the nearer tail.
    return jnp.exp(VOLATILITY * z - VOLATILITY**2 / 2)


def from_cube(u):
    return prices(stats.norm.ppf(u[..., 1:]), stats.chi2.ppf(u[..., 0], DF))


def put(prices):
    return jnp.maximum(STRIKE - prices.mean(-1), 0)


def payoff(u):
    return put(from_cube(u))


key = random.key(0)
sizes = [1 << 10] if args.quick else [1 << k for k in (8, 11, 14, 17)]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
for method in ("plain", "sobol"):
    estimates = [
        montecarlo.integrate(key, payoff, np.zeros(ASSETS + 1), 1, n, method=method) for n in sizes
    ]
    print(f"{method}: the put is worth {estimates[-1].value:.5f} +- {estimates[-1].stderr:.5f}")
    left.loglog(sizes, [estimate.stderr for estimate in estimates], "o-", label=method)
left.set(title="The error of the price", xlabel="points", ylabel="standard error")
left.legend()

# A stress test: the one day in a million on which the shared chi-square is smallest.
first, second, third = random.split(key, 3)
chi2 = stats.truncate(stats.chi2(DF), high=stats.chi2.ppf(1e-6, DF)).sample(first, 512)
stressed = jax.jit(prices)(stats.norm.ppf(qmc.sobol(second, 512, ASSETS)), chi2)
ordinary = jax.jit(from_cube)(qmc.sobol(third, 512, ASSETS + 1))
print(f"Under stress it pays {put(stressed).mean():.3f}")
for label, x in {"ordinary": ordinary, "stressed": stressed}.items():
    right.plot(*np.log(x[:, :2]).T, ".", label=label)
right.set(title="Two of the assets", xlabel="first log price", ylabel="second log price")
right.legend()
save(figure, args.out, "copula.png")
