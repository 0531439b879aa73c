"""The hand-written loops of `programs.py` as Numba's users write them: scalar, on one thread."""

import numpy as np


def build(call, _size, _dtype):
    import numba

    name, length, copies = call
    compiled, rng = numba.njit(globals()[name]), np.random.default_rng(0)
    return lambda: compiled(rng, length, copies)


def metropolis(rng, length, copies):
    x, y = np.zeros((copies, 10)), np.empty(10)
    for chain in range(copies):
        energy = 0.0
        for _ in range(length):
            proposed = 0.0
            for i in range(10):
                y[i] = x[chain, i] + 0.7 * rng.standard_normal()
                proposed += y[i] ** 2
            if 2 * np.log(rng.random()) < energy - proposed:
                x[chain], energy = y, proposed
    return x


def gillespie(rng, length, copies):
    times = np.zeros(copies)
    for copy in range(copies):
        healthy, ill = 990, 10
        for _ in range(length):
            infection = 0.003 * healthy * ill + 1e-9
            total = infection + ill + 1e-9
            times[copy] += rng.standard_exponential() / total
            if ill:
                is_infection = rng.random() * total < infection
                healthy, ill = healthy - is_infection, ill + 2 * is_infection - 1
    return times


def epidemic(rng, length, copies):
    left = np.empty(copies)
    for copy in range(copies):
        healthy, ill = 100_000, 50
        for _ in range(length):
            caught = rng.binomial(healthy, -np.expm1(-3e-6 * ill))
            healthy, ill = healthy - caught, ill + caught - rng.binomial(ill, 0.1)
        left[copy] = healthy
    return left


def gibbs(rng, length, _copies):
    scale, shapes = 1.0, np.linspace(3, 10, 10)
    for _ in range(length):
        total = 0.0
        for shape in shapes:
            total += rng.standard_gamma(shape)
        scale = rng.standard_gamma(18.1) / (1 + total / (1 + scale))
    return scale


def bootstrap(rng, length, copies):
    data, means = rng.standard_normal(length), np.empty(copies)
    for copy in range(copies):
        means[copy] = data[rng.integers(0, length, length)].mean()
    return means
