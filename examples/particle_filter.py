"""A particle filter with systematic resampling, checked against the Kalman filter."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import options, save
from jax import lax

from jaxsim import markov, methods, random

args = options(__doc__)
STEPS, PARTICLES, PULL, NOISE = 100, 4096 if args.quick else 1 << 16, 0.9, 1.5


def move(key, x):
    return PULL * x + random.normal(key, np.shape(x))


def kalman(observations):
    mean = variance = 0.0
    for y in observations.tolist():
        mean, variance = PULL * mean, PULL**2 * variance + 1
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        yield mean, variance**0.5


@jax.jit
def particle_filter(key, observations):
    def step(particles, inputs):
        (moving, picking), y = random.split(inputs[0]), inputs[1]
        particles = move(moving, particles)
        particles = particles[
            methods.resample(picking, -(((y - particles) / NOISE) ** 2) / 2, log=True)
        ]
        return particles, (particles.mean(), particles.std())

    return lax.scan(step, np.zeros(PARTICLES, "f"), (random.split(key, STEPS), observations))[1]


first, second, third = random.split(random.key(0), 3)
states = markov.simulate(first, move, 0.0, STEPS)[1:]
observations = states + NOISE * random.normal(second, STEPS)
(mean, sd), (exact, exact_sd) = (
    particle_filter(third, observations),
    np.transpose([*kalman(observations)]),
)
error = np.sqrt(np.mean([(mean - exact) ** 2, (sd - exact_sd) ** 2]))
print(f"{PARTICLES:,} particles miss Kalman's mean and deviation by {error:.4f}")
assert error < 4 / PARTICLES**0.5

figure, ax = plt.subplots(figsize=(11, 4), layout="constrained")
ax.fill_between(
    range(STEPS), exact - 2 * exact_sd, exact + 2 * exact_sd, alpha=0.25, label="Kalman, 2 sd"
)
ax.plot(mean, label="particles")
ax.plot(states, "k:", label="hidden state")
ax.plot(observations, ".", color="grey", label="observed")
ax.set(xlabel="time")
ax.legend(ncols=4)
save(figure, args.out, "particle_filter.png")
