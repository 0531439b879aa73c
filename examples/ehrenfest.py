"""The Ehrenfest urn: 100 molecules start on one side and approach equilibrium."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, save

from jaxsim import markov, plot, random

args = options(__doc__)
urn = markov.ehrenfest(100)
paths = urn.simulate(random.key(0), 400, 500 if args.quick else 50_000, start=100)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.paths(paths, most=6, ax=left).set(
    title="Approach to equilibrium", ylabel="molecules on the left"
)
left.plot(50 + 50 * 0.98 ** np.arange(401), "k--", label="exact mean")
left.legend()
# The chain has period 2, so it takes two consecutive times to show the stationary law.
plot.histogram(paths[-2:], urn.stationary(), ax=right).set(title="Steps 399 and 400", xlim=(30, 70))
print(f"Period {urn.period()}; mean steps to reach 50: {urn.hitting_times([50])[100]:.1f}")
save(figure, args.out, "ehrenfest.png")
