"""Walks with uniform increments spread as the heat kernel does."""

from functools import partial

import matplotlib.pyplot as plt
from common import options, save

from jaxsim import plot, random, walks

args = options(__doc__)
increment = partial(random.uniform, minval=-1.0, maxval=1.0)
paths = walks.iid(random.key(0), increment, 200, 500 if args.quick else 100_000)
print(f"Diffusivity {walks.diffusivity(paths, 1.0):.4f}, theory {1 / 6:.4f}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, t in zip(axes, (2, 10, 200), strict=True):
    kernel = partial(walks.heat_kernel, t=t, diffusivity=1 / 6)
    plot.histogram(paths[t], kernel, ax=ax).set(title=f"After {t} steps", xlabel="position")
save(figure, args.out, "diffusion.png")
