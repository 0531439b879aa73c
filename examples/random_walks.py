"""Simple walks of 100 and 1,000 steps, on the line and in the plane."""

import matplotlib.pyplot as plt
from common import options, save

from jaxsim import plot, random, walks

args = options(__doc__)
line_key, plane_key = random.split(random.key(0))
figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
for column, steps in zip(axes.T, (100, 1000), strict=True):
    # One key for both lengths: the longer walks begin with the shorter ones.
    plot.paths(walks.simple(line_key, steps, 8), ax=column[0]).set_title(
        f"{steps:,} steps on the line"
    )
    plot.paths(walks.simple(plane_key, steps, 3, dim=2), ax=column[1]).set_title(
        f"{steps:,} steps in the plane"
    )
save(figure, args.out, "random_walks.png")
